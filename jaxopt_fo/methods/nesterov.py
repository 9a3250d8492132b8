"""Nesterov's accelerated gradient method."""

from typing import Any, NamedTuple

import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.line_search.backtracking import proximal_step_rule
from jaxopt_fo.line_search.built_in import BuiltIn
from jaxopt_fo.line_search.descent import Step
from jaxopt_fo.line_search.step import StepSize
from jaxopt_fo.methods.fista import Fista
from jaxopt_fo.methods.momentum import Beta, Momentum, Phase, check_momentum
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.rules.abilities import Paddable


class NesterovState(NamedTuple):
    lead: Tree  # y − x. Carrying it in place of x lets both arrays be updated in place.
    phase: Phase
    memory: Tree

    def solution(self, params: Tree) -> Tree:
        return tree.sub(params, self.lead)


class Nesterov(BuiltIn, Paddable):
    """x⁺ = y − αg, y⁺ = x⁺ + β(x⁺ − x), with neither a search nor a prox."""

    momentum: Momentum

    def init(self, x: Tree) -> NesterovState:
        return NesterovState(optax.tree.zeros_like(x), self.momentum.init(x), None)

    def advance(self, state: NesterovState, y: Tree, g: Tree, step: Step) -> tuple[Tree, Any]:
        velocity = tree.add_scaled(state.lead, -step.size, g)
        uphill = self.momentum.test == "gradient" and tree.dot(g, velocity) > 0
        phase = self.momentum.advance(state.phase, uphill)
        beta = self.momentum.beta(phase, step.size)
        # β·velocity, multiplied out: XLA would else compute it twice, from copies of y and lead.
        lead = tree.add_scaled(tree.scale(beta, state.lead), -beta * step.size, g)
        return tree.add(step.x, lead), state._replace(lead=lead, phase=phase)

    def solution(self, state: NesterovState, y: Tree) -> Tree:
        return state.solution(y)

    @property
    def needs_exact_gradients(self) -> bool:
        return self.momentum.test is not None

    def with_prox(self, prox: Prox) -> Fista:
        return Fista(self.momentum, stepper=self.stepper, prox=prox)


@factory
def nesterov(
    step: StepSize | None = None,
    momentum: Beta | None = None,
    *,
    L: Scalar | None = None,
    mu: Scalar | None = None,
    restart: str | int | None = None,
    prox: Prox | None = None,
) -> Method:
    """Nesterov's method (1983): x⁺ = prox(y − αg(y), α), y⁺ = x⁺ + β(x⁺ − x). With a prox, FISTA.

    The parameters are y, and `fo.solution` gives x. `nesterov(restart="gradient")` needs neither
    constant.

    Args:
        step: α, as a number, an optax schedule or a line search. With neither it nor `L`, the
            method backtracks, and momentum follows the step as it shrinks and grows.
        momentum: β, as a number or an optax schedule. By default (√κ − 1)/(√κ + 1) where
            `mu` > 0, and else the convex schedule β = (λ − 1)/λ⁺ with λ₁ = 1 and
            λ⁺ = (1 + √(1 + 4λ²))/2.
        L: The Lipschitz constant of the gradient, for α = 1/L.
        mu: The strong convexity constant. κ is L/mu, or without `L` 1/(α·mu).
        restart: When to drop the momentum: "gradient" where the last move went uphill,
            "function" where the value rose (which needs values), or every so many steps.
        prox: A set or penalty from `fo.prox`.

    >>> method = fo.nesterov(restart="gradient", prox=fo.prox.l1(1.0))
    >>> round(float(fo.minimize(lambda x: 5 * (x - 1) ** 2, 0.0, method).x), 4)
    0.9
    """
    L, mu = checks.constants(L, mu)
    stepper = proximal_step_rule(1 / L if step is None and L is not None else step, prox)
    period, test = None, None
    if isinstance(restart, (str, bool)):
        test = checks.choice("restart", restart, ("gradient", "function"))
    elif restart is not None:
        period = checks.count("restart", restart, least=1)
    schedule = Momentum(check_momentum(momentum), L, mu, period, test)
    if prox is None and not stepper.searches and test != "function":
        return Method(Nesterov(schedule, stepper=stepper))
    return Method(Fista(schedule, stepper=stepper, prox=check_prox(prox)))
