"""Gradient descent, plain, projected and proximal."""

from jaxopt_fo.core import checks
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar
from jaxopt_fo.line_search.backtracking import proximal_step_rule
from jaxopt_fo.line_search.built_in import BuiltIn
from jaxopt_fo.line_search.step import StepSize
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.rules.abilities import Paddable


class GradientDescent(BuiltIn, Paddable):
    """x⁺ = prox(x − αg, α), which is what a `Descent` does unless told otherwise."""


@factory
def gradient_descent(
    step: StepSize | None = None,
    *,
    L: Scalar | None = None,
    mu: Scalar | None = None,
    prox: Prox | None = None,
) -> Method:
    """Gradient descent: x ← prox(x − αg(x), α).

    Args:
        step: α, as a number, an optax schedule or a line search. It wins over `L` and `mu`.
            With neither it nor `L`, the method backtracks.
        L: The Lipschitz constant of the gradient. Alone it gives α = 1/L.
        mu: The strong convexity constant. With `L` it gives α = 2/(L + mu), which for mu = 0
            lies on the edge of stability: leave `mu` out then.
        prox: A set or penalty from `fo.prox`.

    >>> float(fo.run(lambda x: x**2, 8.0, fo.gradient_descent(0.25), 3).x)
    1.0
    """
    L, mu = checks.constants(L, mu)
    if step is None and L is not None:
        step = 1 / L if mu is None else 2 / (L + mu)
    return Method(GradientDescent(stepper=proximal_step_rule(step, prox), prox=check_prox(prox)))
