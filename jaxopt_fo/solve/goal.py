"""What a solve aims for."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.solve.iteration import Iteration


def precision(x: Tree) -> float:
    """The default relative tolerance: 1e-8 in float64, and 6e-6 in float32."""
    return float(max(1e-8, tree.eps(x) ** 0.75))


def accuracy(x: Tree) -> float:
    """The share of a variable that may remain to go: 1e-6 in float64, and 7e-5 in float32."""
    return float(max(1e-6, tree.eps(x) ** 0.6))


def slack(value: jax.Array) -> jax.Array:
    """The change of a value that the rounding of a few last operations explains."""
    return 8 * tree.eps(value) * jnp.abs(value)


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

    def slope(self, iteration: Iteration, point: Point) -> Tree:
        """The gradient, or its mapping. A given `tol` is for the mapping with step 1."""
        return iteration.mapping(point, iteration.mapping_step(point) if self.tol is None else 1.0)

    def residual(self, iteration: Iteration, point: Point) -> jax.Array:
        """Its norm, which neither overflows nor underflows."""
        return tree.norm(self.slope(iteration, point), self.norm)

    def reached(self, value: jax.Array) -> Any:
        """Whether a value meets the target."""
        return self.target is not None and value <= jnp.asarray(self.target, value.dtype)

    def is_spent(self, steps: jax.Array) -> jax.Array:
        """Whether the steps have run out."""
        return steps >= jnp.asarray(self.max_steps, jnp.int32)

    @property
    def examined(self) -> bool:
        """Whether success rests on probes, because the user has not said what it means."""
        return self.tol is None and self.target is None


class Tolerance(NamedTuple):
    """The stopping test of one solve."""

    tol: jax.Array
    ceiling: jax.Array  # the residual that probes have put down to rounding, or 0
    step: jax.Array  # unused; stored states have it
    lag: jax.Array  # the residual at the parameters over that at the solution, when last seen
    earlier: jax.Array  # in a stored state, the residual at its parameters

    @classmethod
    def of(cls, tol: jax.Array) -> Self:
        return cls(*(tree.scalar(number, tol) for number in (tol, 0, 1, 1, math.inf)))

    def started(self, goal: Goal, x: Tree, residual: jax.Array) -> Self:
        """The test of a solve with this first residual.

        What is stored counts only for the problem that it was stored from, which shows by giving
        the same residual again.
        """
        same = jnp.abs(residual - self.earlier) <= tree.eps(x) ** 0.5 * residual
        if goal.tol is not None:
            tol = tree.scalar(goal.tol, x)
        elif goal.target is not None:  # a merely small gradient is not what the user asked for
            tol = tree.scalar(0, x)
        else:
            tol = precision(x) * jnp.minimum(residual, 1)
            tol = jnp.where(same, jnp.clip(self.tol, tol, precision(x)), tol)
        return self.of(tol)._replace(lag=jnp.where(same, self.lag, 1.0))
