"""The differential equations that descent and the heavy ball discretise."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental.ode import odeint

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import evaluator
from jaxopt_fo.methods.heavy_ball import heavy_ball


@dataclasses.dataclass(frozen=True)
class Discretization:
    """The heavy ball that follows an ODE.

    Attributes:
        step: α.
        momentum: β.
        first_step: The α of the first step. For central differences it stands for the start
            x₋₁ = x₀ − h²g₀/(2M), without which they are only of first order.
    """

    step: float
    momentum: float
    first_step: float

    def method(self) -> Method:
        """The method whose step k lies at time k·h."""
        return heavy_ball(lambda k: jnp.where(k == 0, self.first_step, self.step), self.momentum)


def _mechanics(mass: float, friction: float) -> tuple[float, float]:
    M, b = checks.non_negative("mass", mass), checks.non_negative("friction", friction)
    if M == b == 0:
        raise ValueError("`mass` and `friction` cannot both be zero.")
    return M, b


def discretize(
    time_step: float, *, mass: float = 0.0, friction: float = 1.0, differences: str = "forward"
) -> Discretization:
    """The step and momentum for M·x″ = −g(x) − b·x′ with time step h. With no mass, descent.

    "forward" differences give α = h²/(M + bh) and β = M/(M + bh). "central" ones give
    α = 2h²/(2M + bh) and β = (2M − bh)/(2M + bh).

    >>> fo.theory.discretize(1.0, mass=3.0, friction=1.0)
    Discretization(step=0.25, momentum=0.75, first_step=0.25)
    """
    h, (M, b) = checks.positive("time_step", time_step), _mechanics(mass, friction)
    if checks.choice("differences", differences, ("forward", "central")) == "forward":
        return Discretization(h**2 / (M + b * h), M / (M + b * h), h**2 / (M + b * h))
    if b * h > 2 * M:
        raise ValueError("Central differences need `time_step` ≤ 2·mass/friction.")
    return Discretization(
        2 * h**2 / (2 * M + b * h), (2 * M - b * h) / (2 * M + b * h), h**2 / (2 * M)
    )


def trajectory(
    fun: Callable[..., Any],
    x0: Tree,
    times: Any,
    *,
    mass: float = 0.0,
    friction: float = 1.0,
    args: tuple[Any, ...] = (),
) -> Tree:
    """The solution of M·x″ = −g(x) − b·x′ from rest at x0, at increasing times from the first.

    With no mass it is the gradient flow.

    >>> round(float(fo.theory.trajectory(lambda x: x**2 / 2, 1.0, [0, 1])[-1]), 3)
    0.368
    """
    checks.objective(fun, args)
    x0, (M, b) = checks.parameters("x0", checks.as_array(x0, "x0")), _mechanics(mass, friction)
    if np.ndim(times) != 1 or np.any(np.diff(np.asarray(times)) <= 0):
        raise ValueError("`times` must be a list of increasing numbers.")
    evaluate, precision = evaluator(fun, args), tree.eps(x0) ** (2 / 3)

    def velocity(state: Tree, _: jax.Array) -> Tree:
        force = tree.negate(evaluate(state[0]).grad)
        if M == 0:
            return (tree.scale(1 / b, force),)
        return state[1], tree.scale(1 / M, tree.add_scaled(force, -b, state[1]))

    start = (x0,) if M == 0 else (x0, optax.tree.zeros_like(x0))
    return odeint(velocity, start, tree.scalar(times, x0), rtol=precision, atol=precision)[0]
