"""The point under examination, and what one probe finds near it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.rules.abilities import Newton
from jaxopt_fo.solve.goal import slack
from jaxopt_fo.solve.iteration import Iteration

FRESH = 0.1  # the share of its size, that a variable may have moved since the model was made


class Sample(NamedTuple):
    """The differences between a probe and the point."""

    move: jax.Array  # s, as a bound or rounding has left it
    change: jax.Array  # y, of the gradient mapping
    rise: jax.Array  # of the value


class Site(NamedTuple):
    """A point, and the way by which a solve has come to it."""

    iteration: Iteration
    base: Point
    origin: tuple[Tree, jax.Array]  # the start of the solve, and its value
    norm: float
    model: Newton | None  # the method's own, if that is fit to judge by
    has_model: Any  # it has one. Where this is an array, the model of one that has none is zeros.
    is_fit: Any

    @property
    def x(self) -> jax.Array:
        return tree.real(self.base.x)

    @property
    def variables(self) -> int | jax.Array:
        """The number of variables."""
        return self.iteration.variables_in(self.base.x)

    @property
    def is_padding(self) -> bool | jax.Array:
        if self.iteration.variables is None:
            return False
        return jnp.arange(self.x.size, dtype=jnp.int32).reshape(self.x.shape) >= self.variables

    @property
    def start(self) -> jax.Array:
        return tree.real(self.origin[0])

    @property
    def value(self) -> jax.Array:
        return self.value_at(self.base)

    @property
    def diagonal(self) -> jax.Array:
        """That of the model's Hessian, or zero with no model."""
        return jnp.zeros_like(self.x) if self.model is None else tree.real(self.model.diagonal)

    @property
    def has_fresh_model(self) -> jax.Array:
        """Whether a model was made near here. One from afar may not know of a plateau."""
        if self.model is None:
            return jnp.array(False)
        return self.has_model & jnp.all(abs(tree.real(self.model.since)) <= FRESH * self.sizes)

    @property
    def is_coupled(self) -> bool:
        """Whether there is a prox that does not act entry by entry."""
        return self.iteration.prox is not None and not self.iteration.prox.exact_mapping

    @property
    def travel(self) -> jax.Array:
        """How far each variable has come."""
        return abs(self.x - self.start)

    def value_at(self, point: Point) -> jax.Array:
        """The value with the penalty, in the dtype of the probes."""
        return tree.scalar(self.iteration.value(point), point.x)

    def slope_at(self, point: Point, step: jax.Array) -> jax.Array:
        """The gradient, or its mapping with this step."""
        return tree.real(self.iteration.mapping(point, step))

    @property
    def sizes(self) -> jax.Array:
        """|x|, unless that is zero, or so near it that a move of its last place underflows."""
        limits = jnp.finfo(self.x.dtype)
        is_zero = abs(self.x) < float(limits.tiny / limits.eps)
        return jnp.where(is_zero, self.sizes_at_zero, abs(self.x))

    @property
    def sizes_at_zero(self) -> jax.Array:
        """For a variable that is zero, the move at which its slope would use up the value.

        If the value is zero too, the curvature along the way there says how far the slope leads.
        """
        guess, slope = jnp.where(self.travel > 0, self.travel, 1.0), abs(tree.real(self.base.grad))
        newton = slope * tree.ratio(jnp.sum(self.travel**2), self.progress)
        reach = jnp.where(self.value == 0, newton, tree.ratio(abs(self.value), slope))
        return jnp.where(reach > 0, jnp.minimum(guess, reach), guess)

    @property
    def progress(self) -> jax.Array:
        """How far the value has come."""
        return abs(tree.scalar(self.origin[1], self.x) - self.value)

    def clear_slope(self, step: jax.Array) -> jax.Array:
        """The gradient mapping here, with zero for what is only the rounding of the prox."""
        slope = self.slope_at(self.base, step)
        if not self.is_coupled:
            return slope
        argument = abs(self.x) / step + abs(tree.real(self.base.grad))
        return jnp.where(abs(slope) <= slack(argument), 0.0, slope)

    def is_held(self, slope: jax.Array) -> jax.Array:
        """The variables that have a slope of their own, and none in this gradient mapping.

        A prox that couples them may only balance them, as on a simplex, and holds just its zeros.
        Any padding counts as held.
        """
        is_held = (slope == 0) & (tree.real(self.base.grad) != 0)
        return (is_held & (self.x == 0) if self.is_coupled else is_held) | self.is_padding

    def feasible(self, target: jax.Array) -> Tree:
        """The nearest point at which the objective may be evaluated."""
        return self.iteration.project(tree.real_form(self.base.x)[1](target))

    def sample(self, trial: Point, step: jax.Array) -> Sample:
        return Sample(
            move=tree.real(trial.x) - self.x,
            change=self.slope_at(trial, step) - self.slope_at(self.base, step),
            rise=self.value_at(trial) - self.value,
        )
