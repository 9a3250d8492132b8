"""The state of a solve under way."""

from typing import NamedTuple

import jax

from jaxopt_fo.core.node import Tree
from jaxopt_fo.engine.stopping import Tolerance
from jaxopt_fo.engine.walk import Position

# The method steps; its parameters await evaluation; an alarm, or a lack of progress, awaits the
# examination; the solve has its status.
STEPPING, START, ALARM, STUCK, ENDED = range(5)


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
    made: jax.Array
    value: jax.Array  # at the last one
    attempts: jax.Array  # 1 once the solve has gone back to its start, 2 after the verdict there


class Solve(NamedTuple):
    """A solve under way. The inner loop changes only the first six fields."""

    position: Position
    steps: jax.Array
    phase: jax.Array
    residual: jax.Array  # at `position.tested`
    best: Report
    check: Check
    status: jax.Array
    tolerance: Tolerance
    restarts: Restarts
    origin: tuple[Tree, jax.Array]  # the start, and its value
