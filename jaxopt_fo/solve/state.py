"""The state of a solve under way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core.node import Tree
from jaxopt_fo.solve.diagnosis import Diagnosis
from jaxopt_fo.solve.goal import Tolerance
from jaxopt_fo.solve.iteration import Position

# The phases of a solve.
STEPPING = 0
START = 1  # its parameters await evaluation
ALARM, STUCK = 2, 3  # the cheap test, or a lack of progress, has called for an examination
PROBING, PROBED, JUDGING = 4, 5, 6
RESTART_HERE, RESTART_ELSEWHERE = 7, 8  # its method is to begin again
ENDED = 9
NEVER = 2**31 - 1  # as a count of steps


class Report(NamedTuple):
    """What a result says of its point."""

    x: Tree
    value: jax.Array
    residual: jax.Array
    aux: Tree


class Check(NamedTuple):
    """The count of evaluations at which progress is next checked, and where it last stood."""

    due: jax.Array
    value: jax.Array
    residual: jax.Array


class Restarts(NamedTuple):
    """Those of the present attempt, and which attempts have been made."""

    made: jax.Array
    value: jax.Array  # at the last one
    step: jax.Array  # likewise
    to_beat: jax.Array  # the value that a second attempt must reach; infinite in any other
    deadline: jax.Array  # the step by which it must
    has_gone_to_start: jax.Array
    has_gone_along: jax.Array

    @classmethod
    def none(cls, value: jax.Array) -> "Restarts":
        """For values like this one."""
        worst, no = jnp.full_like(value, jnp.inf), jnp.array(False)
        return cls(jnp.int32(0), worst, jnp.int32(0), worst, jnp.int32(NEVER), no, no)


class Solve(NamedTuple):
    """A solve under way. The inner loop changes only the first six fields."""

    position: Position
    steps: jax.Array
    phase: jax.Array
    residual: jax.Array  # at `position.tested`
    best: Report
    check: Check
    status: jax.Array
    diagnosis: Diagnosis
    tolerance: Tolerance
    restarts: Restarts
    origin: tuple[Tree, jax.Array]  # the start, and its value

    def with_carried(self, carried: Tree) -> "Solve":
        return self._replace(position=self.position._replace(carried=carried))

    def with_method_of(self, other: "Solve | None") -> "Solve":
        """With the parts that differ by method as another solve has them, or with none."""
        carried, size = (other.position.carried, other.position.size) if other else (None, None)
        return self._replace(position=self.position._replace(carried=carried, size=size))

    def charged(self, evaluations: int | jax.Array) -> "Solve":
        count = self.position.evaluations + evaluations
        return self._replace(position=self.position._replace(evaluations=count))
