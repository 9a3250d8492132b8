"""The momentum of Nesterov's method, and its restarts."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.line_search.step import Scheduled


def accelerated_rate(inverse_kappa: Any) -> Any:
    """q = (√κ − 1)/(√κ + 1)."""
    return (1 - inverse_kappa**0.5) / (1 + inverse_kappa**0.5)


Beta: TypeAlias = Scalar | Callable[..., ArrayLike]


def check_momentum(momentum: Any) -> Any:
    """A method's argument `momentum`."""
    if callable(momentum):
        return Scheduled(momentum)
    return checks.number("momentum", momentum, "from 0 to 1", lambda v: 0 <= v <= 1)


def next_weight(weight: jax.Array, step_ratio: Scalar = 1.0) -> jax.Array:
    """λ⁺ with α⁺λ⁺(λ⁺ − 1) = αλ², where `step_ratio` is α/α⁺. From 0 it gives λ₁ = 1."""
    return (1 + jnp.sqrt(1 + 4 * step_ratio * weight**2)) / 2


class Phase(NamedTuple):
    """Where the method stands since its last restart."""

    weight: jax.Array  # the λ of the last step, and 0 before the first
    age: Any  # the steps taken, if restarts are periodic or β has a user's schedule


@node
class Momentum:
    """β is `value` if that is given, else q if mu > 0, else the convex schedule."""

    value: Scalar | Scheduled | None
    L: Scalar | None
    mu: Scalar | None
    period: int | jax.Array | None
    test: str | None = static()

    def init(self, x: Tree) -> Phase:
        counts = self.period is not None or isinstance(self.value, Scheduled)
        return Phase(tree.scalar(0, x), jnp.int32(0) if counts else None)

    def dropped(self, phase: Phase) -> Phase:
        """The phase with no momentum. A user's schedule goes on."""
        fresh = self.init(phase.weight)
        return fresh._replace(age=phase.age) if isinstance(self.value, Scheduled) else fresh

    @property
    def scheduled(self) -> Any:
        """Whether β follows the convex schedule."""
        return self.value is None and (self.mu is None or self.mu == 0)

    @property
    def restarts(self) -> bool:
        return self.test is not None or self.period is not None

    def constant(self, size: float) -> float | None:
        """The β of a method with concrete numbers, or None if it changes from step to step."""
        if self.scheduled or self.restarts or isinstance(self.value, Scheduled):
            return None
        if self.value is not None:
            return float(self.value)
        return float(accelerated_rate(min((self.mu or 0) / (self.L or 1 / size), 1)))

    def advance(self, phase: Phase, restart: Any = False, step_ratio: Scalar = 1.0) -> Phase:
        """The phase after one more step."""
        age = None
        if isinstance(self.value, Scheduled):
            age = optax.safe_increment(phase.age)
            if self.period is not None:
                restart = restart | (age % jnp.asarray(self.period, jnp.int32) == 0)
        elif phase.age is not None:
            restart = restart | (phase.age + 1 >= jnp.asarray(self.period, jnp.int32))
            age = jnp.where(restart, 0, phase.age + 1)
        weight = flow.either(
            self.scheduled, next_weight, lambda w, _: jnp.ones_like(w), phase.weight, step_ratio
        )
        return Phase(jnp.where(restart, 0.0, weight), age)

    def beta(self, phase: Phase, size: jax.Array, step_ratio: Scalar = 1.0) -> jax.Array:
        """The momentum before a step of the given size."""
        weight = phase.weight
        beta = jnp.zeros_like(weight)
        if isinstance(self.value, Scheduled):
            beta = tree.scalar(self.value.schedule(phase.age - 1), weight)
        elif self.value is not None:
            beta = tree.scalar(self.value, weight)
        elif self.mu is not None:
            mu = tree.scalar(self.mu, weight)
            share = mu * size if self.L is None else mu / tree.scalar(self.L, weight)
            beta = accelerated_rate(jnp.where(mu > 0, jnp.minimum(share, 1), 1))

        def convex(beta: jax.Array, weight: jax.Array, step_ratio: Scalar) -> jax.Array:
            return (weight - 1) / next_weight(weight, step_ratio)

        beta = flow.either(self.scheduled, convex, lambda beta, *_: beta, beta, weight, step_ratio)
        return jnp.where(weight > 0, beta, 0.0)
