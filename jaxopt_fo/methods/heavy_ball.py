"""Polyak's heavy ball."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.core.oracle import Oracle, Point
from jaxopt_fo.core.padding import ROOMS
from jaxopt_fo.core.rule import Move, Rule
from jaxopt_fo.line_search.step import Ray, Scheduled, Step, SteppedRule, StepRule, step_rule
from jaxopt_fo.methods.momentum import accelerated_rate, check_momentum
from jaxopt_fo.prox.base import Prox, check_prox


class HeavyBallState(NamedTuple):
    velocity: Tree
    memory: Tree


class _Counted(NamedTuple):
    """The memory of a method whose momentum has a schedule."""

    of_stepper: Tree
    taken: jax.Array


def _of_stepper(state: HeavyBallState) -> Tree:
    return state.memory.of_stepper if isinstance(state.memory, _Counted) else state.memory


class _Search(NamedTuple):
    grad: Tree
    trials: Tree
    rolling: (
        bool | jax.Array
    )  # the search is over, and the point that is out has the momentum added
    failed: jax.Array


@node
class HeavyBall(SteppedRule):
    stepper: StepRule
    momentum: Scalar | Scheduled
    prox: Prox | None = None
    rooms = ROOMS

    def init(self, x: Tree) -> HeavyBallState:
        memory = self.stepper.init(x)
        counted = _Counted(memory, jnp.int32(0)) if isinstance(self.momentum, Scheduled) else memory
        return HeavyBallState(optax.tree.zeros_like(x), counted)

    def with_prox(self, prox: Prox) -> Rule:
        if self.searches:
            raise ValueError(
                "With `prox`, the `step` of heavy_ball must be a number or a schedule. "
                "fo.nesterov can search."
            )
        return super().with_prox(prox)

    def step(self, state: HeavyBallState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        step = self.stepper.begin(_of_stepper(state), Ray(oracle.here, tree.negate(g)))
        if not self.searches:
            return Move(*self._roll(state, x, g, step))
        return Move(step.x, state, search=_Search(g, step.search, *jnp.array([False, False])))

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        state, search = move.state, move.search
        ray = Ray(here, tree.negate(search.grad))
        step = self.stepper.observe(_of_stepper(state), search.trials, ray, trial)
        rolled = self._roll(state, here.x, search.grad, step)
        x, new = tree.where(step.done, rolled, (step.x, state))
        # With no momentum, the ball lands where the search has ended.
        landed = step.done & tree.equal(new.velocity, tree.scale(-step.size, search.grad))
        x, new, point = tree.where(
            search.rolling,
            (trial.x, state, trial),
            (tree.where(landed, step.x, x), new, step.point),
        )
        failed = jnp.where(search.rolling, search.failed, step.failed)
        return Move(
            params=x,
            state=new,
            point=point,
            stalled=failed & tree.equal(x, here.x),
            search=_Search(search.grad, step.search, step.done, failed),
            done=search.rolling | landed,
        )

    def _roll(self, state: HeavyBallState, x: Tree, g: Tree, step: Step) -> tuple[Tree, Any]:
        beta, memory = self.momentum, step.memory
        if isinstance(beta, Scheduled):
            count = state.memory.taken
            beta, memory = beta.schedule(count), _Counted(memory, optax.safe_increment(count))
        velocity = tree.add_scaled(tree.scale(beta, state.velocity), -step.size, g)
        rolled = tree.add(x, velocity)
        if self.prox is None:
            return rolled, HeavyBallState(velocity, memory)
        landed = self.prox(rolled, step.size)
        velocity = tree.add(velocity, tree.sub(landed, rolled))  # x⁺ − x, without x's rounding
        return landed, HeavyBallState(velocity, memory)


@with_hints
def heavy_ball(
    step: Any = None,
    momentum: Any = None,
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
    rule = HeavyBall(step_rule(step), check_momentum(momentum))
    return Method(rule if prox is None else rule.with_prox(check_prox(prox)))
