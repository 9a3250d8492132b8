"""The differential equations that descent and the heavy ball discretise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Numbers, Tree
from jaxopt_fo.methods.heavy_ball import heavy_ball
from jaxopt_fo.objective.oracle import Function, evaluator
from jaxopt_fo.optax_bridge.method import Method

_FADED = 1e-2  # the share of its size, down to which a variable keeps its relative accuracy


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
    fun: Function,
    x0: Tree,
    times: Numbers,
    *,
    mass: float = 0.0,
    friction: float = 1.0,
    args: tuple[object, ...] = (),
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
    (start, unravel), times = tree.ravel(x0), tree.scalar(times, x0)

    def force(x: jax.Array) -> jax.Array:
        return -tree.ravel(evaluate(unravel(x)).grad)[0]

    # The error is controlled in units of each variable's size, and of the whole time.
    span = jnp.where(len(times) > 1, times[-1] - times[0], 1.0)
    sizes = jax.lax.stop_gradient(_sizes(start, abs(force(start)) * span**2 / (M + b * span)))

    def change(state: tuple[jax.Array, ...], _: jax.Array) -> tuple[jax.Array, ...]:
        pull = force(sizes * state[0]) / sizes
        if M == 0:
            return (span / b * pull,)
        return state[1], (span * pull - b * state[1]) * (span / M)

    first = (start / sizes,) if M == 0 else (start / sizes, jnp.zeros_like(start))
    shares = (times - times[0]) / span
    path = odeint(change, first, shares, rtol=precision, atol=_FADED * precision)[0]
    return jax.vmap(lambda x: unravel(sizes * x))(path)


def _sizes(x: jax.Array, reach: jax.Array) -> jax.Array:
    """|x|. For a zero, the way that its first force would take it, or the largest of the others."""
    largest = jnp.max(abs(x))
    guess = jnp.where(largest > 0, largest, jnp.max(reach))
    guess = jnp.where(reach > 0, jnp.minimum(reach, guess), guess)
    return jnp.where(x != 0, abs(x), jnp.where(guess > 0, guess, 1.0))
