"""The point under examination, and what one probe finds near it."""

from typing import NamedTuple

import jax

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.engine.walk import Walker


class Sample(NamedTuple):
    """The differences between a probe and the point."""

    move: jax.Array  # s, as a bound or rounding has left it
    change: jax.Array  # y, of the gradient mapping
    rise: jax.Array  # of the value


class Site(NamedTuple):
    """A point, and the way by which a solve has come to it."""

    walker: Walker
    base: Point
    origin: tuple[Tree, jax.Array]  # the start of the solve, and its value
    norm: float

    @property
    def x(self) -> jax.Array:
        return tree.real(self.base.x)

    @property
    def value(self) -> jax.Array:
        return self.value_at(self.base)

    @property
    def is_level(self) -> jax.Array:
        """In which variables the objective itself, without any prox, has no slope at all."""
        return tree.real(self.base.grad) == 0

    @property
    def travel(self) -> jax.Array:
        """How far each variable has come."""
        return abs(self.x - tree.real(self.origin[0]))

    def value_at(self, point: Point) -> jax.Array:
        """The value with the penalty, in the dtype of the probes."""
        return tree.scalar(self.walker.value(point), point.x)

    def slope_at(self, point: Point, step: jax.Array) -> jax.Array:
        """The gradient, or its mapping with this step."""
        return tree.real(self.walker.mapping(point, step))

    def moved(self, move: jax.Array) -> Tree:
        """The feasible point that is nearest to x + move."""
        x, restore = tree.real_form(self.base.x)
        return self.walker.project(restore(x + move))

    def sample(self, trial: Point, step: jax.Array) -> Sample:
        return Sample(
            move=tree.real(trial.x) - self.x,
            change=self.slope_at(trial, step) - self.slope_at(self.base, step),
            rise=self.value_at(trial) - self.value,
        )
