"""Polyak's heavy ball."""

from typing import Any, NamedTuple

import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.core.oracle import Oracle
from jaxopt_fo.core.rule import Move
from jaxopt_fo.line_search.step import Ray, SteppedRule, StepRule, step_rule
from jaxopt_fo.methods.momentum import accelerated_rate, check_momentum


class HeavyBallState(NamedTuple):
    velocity: Tree
    memory: Tree


@node
class HeavyBall(SteppedRule):
    stepper: StepRule
    momentum: Scalar

    def init(self, x: Tree) -> HeavyBallState:
        return HeavyBallState(optax.tree.zeros_like(x), self.stepper.init(x))

    def step(self, state: HeavyBallState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        step = self.stepper.find(state.memory, Ray(x, tree.negate(g), oracle))
        velocity = tree.add_scaled(tree.scale(self.momentum, state.velocity), -step.size, g)
        new, x = HeavyBallState(velocity, step.memory), tree.add(x, velocity)
        if step.point is None:
            return Move(x, new)
        coasts = tree.dot(state.velocity, state.velocity) * self.momentum > 0
        point, cost = oracle._replace(here=step.point).visit(x, coasts)
        stalled = step.failed & tree.equal(point.x, oracle.here.x)
        return Move(point.x, new, point, step.evaluations + cost, stalled)


def heavy_ball(
    step: Any = None,
    momentum: Scalar | None = None,
    *,
    L: Scalar | None = None,
    mu: Scalar | None = None,
) -> Method:
    """The heavy ball method (Polyak, 1964): x⁺ = x − αg(x) + β(x − x⁻).

    `L` and `mu` give α = 4/(√L + √mu)² and β = ((√L − √mu)/(√L + √mu))². That tuning is optimal on
    quadratics; on other strongly convex functions it can cycle.

    Args:
        step: α, as a number, an optax schedule or a line search along −g.
        momentum: β.
        L: The Lipschitz constant of the gradient.
        mu: The strong convexity constant.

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
    return Method(HeavyBall(step_rule(step), check_momentum(momentum)))
