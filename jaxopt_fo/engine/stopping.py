"""When a solve may stop.

A given `tol` is absolute. The default is a relative precision times min(1, first residual). It can
lie below what rounding lets the gradient reach, so it rises to that floor where a probe finds one.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.engine.walk import Walker


def precision(x: Tree) -> float:
    """The default relative tolerance: 1e-8 in float64, and 6e-6 in float32."""
    return float(max(1e-8, tree.eps(x) ** 0.75))


def rounding_ceiling(first_residual: jax.Array, x: Tree) -> jax.Array:
    """The largest residual that may be put down to rounding. A kink gives larger jumps."""
    return tree.eps(x) ** (1 / 3) * jnp.maximum(first_residual, 1)


@node
class Goal:
    """What the user asks of a solve."""

    tol: Scalar | None
    target: Scalar | None
    max_steps: int | jax.Array
    norm: float = static()

    @classmethod
    def checked(cls, tol: Any, target: Any, max_steps: Any, norm: Any) -> Self:
        if checks.traced(norm) or norm is None:
            raise TypeError("`norm` must be a plain number, such as 2 or math.inf.")
        order = math.inf if norm == "inf" else norm
        return cls(
            checks.non_negative("tol", tol),
            checks.number("target", target, "a number", lambda v: not math.isnan(v)),
            checks.count("max_steps", max_steps),
            checks.number("norm", order, "at least 1, such as 2 or math.inf", lambda v: v >= 1),
        )

    def reached(self, value: jax.Array) -> Any:
        """Whether a value meets the target."""
        return self.target is not None and value <= jnp.asarray(self.target, value.dtype)


class Tolerance(NamedTuple):
    """The stopping test of one solve."""

    tol: jax.Array
    ceiling: jax.Array  # of the rounding floor, and 0 for a given `tol`
    step: jax.Array  # of the gradient mapping
    lag: jax.Array  # the residual at the parameters over that at the solution, when last seen
    earlier: jax.Array  # the residual when a probe was last due

    @classmethod
    def of(cls, tol: jax.Array, ceiling: Scalar = 0.0, step: Scalar = 1.0) -> Self:
        return cls(*(tree.scalar(number, tol) for number in (tol, ceiling, step, 1, math.inf)))

    @classmethod
    def at_start(cls, goal: Goal, walker: Walker, point: Point, stored: Self | None) -> Self:
        one = tree.scalar(1, point.x)
        if goal.tol is not None:
            given = cls.of(tree.scalar(goal.tol, one))
            return given if stored is None else given._replace(lag=stored.lag)
        step = one
        if walker.prox is not None:
            # A unit step is lost beside x where f is tiny, and x beside it where f is huge.
            natural = tree.ratio(jnp.maximum(tree.norm(point.x), 1), tree.norm(point.grad), 1.0)
            step = jnp.clip(one, 1e-3 * natural, 1e4 * natural)
        first = tree.norm(walker.mapping(point, step), goal.norm)
        # Where the user names a target, a merely small gradient is not what they asked for.
        tol = precision(point.x) * jnp.minimum(first, 1) * float(goal.target is None)
        fresh = cls.of(tol, rounding_ceiling(first, point.x), step)
        if stored is None:
            return fresh
        return jax.tree.map(lambda old, new: jnp.where(stored.ceiling > 0, old, new), stored, fresh)


def probe_is_due(steps: jax.Array) -> jax.Array:
    """At the start, and after 32, 64, 128, ... steps."""
    return (steps == 0) | (steps >= 32) & (steps & (steps - 1) == 0)


def rounding_floor(walker: Walker, point: Point, tolerance: Tolerance, norm: float) -> jax.Array:
    """By how much the residual changes when x moves a few units in the last place.

    The rounding of a small, stiff variable must not excuse the slope of a large one. So the floor
    is zero unless it also covers the residual when each entry is weighted by its variable's size.
    """

    def nudge(x: jax.Array, g: jax.Array) -> jax.Array:
        size = (4 * tree.eps(x) * jnp.abs(x)).astype(x.dtype)
        return x - size * jnp.sign(g)

    def weighted(v: Tree, allowed: Scalar) -> jax.Array:
        def entry(v: jax.Array, x: jax.Array) -> jax.Array:
            excess = tree.scalar(jnp.abs(v), point.x) - allowed
            return jnp.maximum(excess, 0) * tree.scalar(jnp.abs(x), point.x)

        return tree.norm(jax.tree.map(entry, v, point.x))

    x = jax.tree.map(nudge, point.x, point.grad)
    nearby = walker.evaluate(x if walker.prox is None else walker.prox.project(x))
    residual = walker.mapping(point, tolerance.step)
    change = tree.sub(walker.mapping(nearby, tolerance.step), residual)
    floor = tree.norm(change, norm)
    covers = weighted(residual, tolerance.tol) <= 4 * weighted(change, 0.0)
    return jnp.where(covers & jnp.isfinite(floor), floor, 0.0)
