"""Polyak's heavy ball."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.line_search.built_in import BuiltIn
from jaxopt_fo.line_search.descent import Step
from jaxopt_fo.line_search.step import Scheduled, StepSize, step_rule
from jaxopt_fo.methods.momentum import Beta, accelerated_rate, check_momentum
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.rules.abilities import Paddable
from jaxopt_fo.rules.rule import Proximal


class HeavyBallState(NamedTuple):
    velocity: Tree
    memory: Tree


class _Counted(NamedTuple):
    """The memory of a method whose momentum has a schedule."""

    of_stepper: Tree
    taken: jax.Array


class HeavyBall(BuiltIn, Paddable):
    """x⁺ = prox(x − αg + β(x − x⁻), α). The state is x − x⁻, and any count of steps."""

    momentum: Scalar | Scheduled

    def init(self, x: Tree) -> tuple[Tree, jax.Array | None]:
        return optax.tree.zeros_like(x), jnp.int32(0) if self._counts else None

    def advance(self, state: Any, x: Tree, g: Tree, step: Step) -> tuple[Tree, Any]:
        (velocity, taken), beta = state, self.momentum
        if isinstance(beta, Scheduled):
            beta, taken = jnp.asarray(beta.schedule(taken)), optax.safe_increment(taken)

        velocity = tree.add_scaled(tree.scale(beta, velocity), -step.size, g)
        rolled = tree.add(x, velocity)
        if self.prox is None:
            return rolled, (velocity, taken)
        landed = step.prox(rolled)
        # x⁺ − x, without the rounding of x.
        return landed, (tree.add(velocity, tree.sub(landed, rolled)), taken)

    def restart(self, state: Any, x: Tree) -> tuple[Tree, jax.Array | None]:
        return optax.tree.zeros_like(x), state[1]

    def with_prox(self, prox: Prox) -> Proximal:
        if self.searches:
            raise ValueError(
                "With `prox`, the `step` of heavy_ball must be a number or a schedule. "
                "fo.nesterov can search."
            )
        return super().with_prox(prox)

    @property
    def _counts(self) -> bool:
        return isinstance(self.momentum, Scheduled)

    def _stored(self, state: Any, memory: Tree, x: Tree) -> HeavyBallState:
        velocity, taken = state
        return HeavyBallState(velocity, _Counted(memory, taken) if self._counts else memory)

    def _parts(self, stored: HeavyBallState) -> tuple[Any, Tree]:
        memory, taken = stored.memory if self._counts else (stored.memory, None)
        return (stored.velocity, taken), memory


@factory
def heavy_ball(
    step: StepSize | None = None,
    momentum: Beta | None = None,
    *,
    L: Scalar | None = None,
    mu: Scalar | None = None,
    prox: Prox | None = None,
) -> Method:
    """The heavy ball method (Polyak, 1964): x⁺ = x − αg(x) + β(x − x⁻).

    `L` and `mu` give α = 4/(√L + √mu)² and β = ((√L − √mu)/(√L + √mu))². That tuning is optimal on
    quadratics; on other strongly convex functions it can cycle.

    With a prox it is iPiano (Ochs, Chen, Brox and Pock, 2014): x⁺ = prox(x − αg + β(x − x⁻), α).
    For a convex penalty that converges if α < 2(1 − β)/L.

    Args:
        step: α, as a number, an optax schedule or a line search along −g.
        momentum: β, as a number or an optax schedule.
        L: The Lipschitz constant of the gradient.
        mu: The strong convexity constant.
        prox: A set or penalty from `fo.prox`. The step must then be a number or a schedule.

    >>> float(fo.run(lambda x: x**2, 8.0, fo.heavy_ball(0.25, 0.5), 2).x)
    0.0
    """
    L, mu = checks.constants(L, mu)
    if L is not None and mu is not None:
        step = 4 / (L**0.5 + mu**0.5) ** 2 if step is None else step
        momentum = accelerated_rate(mu / L) ** 2 if momentum is None else momentum
    if step is None or momentum is None:
        raise ValueError(
            "heavy_ball needs `step` and `momentum`, or `L` and `mu`. "
            "Where they are unknown, use fo.nesterov(restart='gradient')."
        )
    rule = HeavyBall(check_momentum(momentum), stepper=step_rule(step))
    return Method(rule if prox is None else rule.with_prox(check_prox(prox)))
