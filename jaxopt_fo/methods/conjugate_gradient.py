"""Nonlinear conjugate gradients."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Tree, static
from jaxopt_fo.core.tree import dot, ratio
from jaxopt_fo.linalg.operators import Operator, Preconditioner, check_preconditioner
from jaxopt_fo.line_search.built_in import BuiltIn
from jaxopt_fo.line_search.descent import Step
from jaxopt_fo.line_search.step import StepSize, step_rule
from jaxopt_fo.line_search.wolfe import wolfe
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.optax_bridge.states import with_own_gradient
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.abilities import Paddable, Preconditioned
from jaxopt_fo.rules.rule import Proximal, refusal_of_prox


class _Vectors(NamedTuple):
    """What β is made of. M is the preconditioner."""

    g: Tree
    old: Tree  # the last gradient
    y: Tree  # their difference
    p: Tree  # the last direction
    Mg: Tree
    M: Callable[[Tree], Tree]


def _hager_zhang(v: _Vectors) -> jax.Array:
    curvature = dot(v.p, v.y)
    beta = ratio(
        dot(v.Mg, v.y) - 2 * ratio(dot(v.y, v.M(v.y)), curvature) * dot(v.p, v.g), curvature
    )
    # The floor needs pᵀM⁻¹p. With no preconditioner this is it, and else a lower bound.
    square = dot(v.p, v.p)
    length = square * ratio(square, dot(v.p, v.M(v.p)))
    return jnp.maximum(beta, 0.4 * ratio(dot(v.p, v.old), length))


_RULES: dict[str, Callable[[_Vectors], jax.Array]] = {
    "fletcher_reeves": lambda v: ratio(dot(v.g, v.Mg), dot(v.old, v.M(v.old))),
    "polak_ribiere": lambda v: jnp.maximum(ratio(dot(v.Mg, v.y), dot(v.old, v.M(v.old))), 0),
    "hestenes_stiefel": lambda v: jnp.maximum(ratio(dot(v.Mg, v.y), dot(v.p, v.y)), 0),
    "dai_yuan": lambda v: ratio(dot(v.g, v.Mg), dot(v.p, v.y)),
    "hager_zhang": _hager_zhang,
}


@with_own_gradient
class ConjugateGradientState(NamedTuple):
    direction: Tree
    grad: Tree
    memory: Tree


class ConjugateGradient(BuiltIn, Paddable, Preconditioned):
    """p⁺ = −Mg + βp, x⁺ = x + αp⁺."""

    rule: str = static()
    preconditioner: Preconditioner | None = None
    curvature: ClassVar[float] = 0.05  # conjugacy needs searches that are nearly exact
    needs_exact_gradients = True
    _leaps = False

    def init(self, x: Tree) -> ConjugateGradientState:
        zero = optax.tree.zeros_like(x)
        return ConjugateGradientState(zero, zero, None)

    def direction(self, state: ConjugateGradientState, x: Tree, g: Tree) -> tuple[Tree, Any]:
        y, Mg = tree.sub(g, state.grad), self._applied(g)
        beta = _RULES[self.rule](_Vectors(g, state.grad, y, state.direction, Mg, self._applied))
        downhill = beta * dot(g, state.direction) < dot(g, Mg)
        beta = jnp.where(downhill & jnp.isfinite(beta), beta, 0.0)
        direction = tree.add_scaled(tree.negate(Mg), beta, state.direction)
        return direction, state._replace(direction=direction, grad=g)

    def advance(self, state: Any, x: Tree, g: Tree, step: Step) -> tuple[Tree, Any]:
        # After a failed search the gradient is the same, and without a direction β is zero.
        direction, g = (tree.scale(jnp.where(step.failed, 0, 1), v) for v in state[:2])
        return step.x, state._replace(direction=direction, grad=g)

    def is_last_resort(self, state: ConjugateGradientState, x: Tree, g: Tree) -> jax.Array:
        """Whether β has added nothing. A slope that is NaN leaves nothing to try either."""
        momentum, p = tree.add(state.direction, self._applied(g)), state.direction
        return ~(tree.quick_norm(momentum, jnp.inf) > tree.eps(g) * tree.quick_norm(p, jnp.inf))

    def with_prox(self, prox: Prox) -> Proximal:
        raise refusal_of_prox("takes no prox")

    def _applied(self, v: Tree) -> Tree:
        if self.preconditioner is None:
            return v
        return tree.cast_like(self.preconditioner(tree.widened(v)), v)


@factory
def conjugate_gradient(
    step: StepSize | None = None,
    *,
    rule: str = "polak_ribiere",
    preconditioner: Operator | None = None,
) -> Method:
    """Nonlinear conjugate gradients: p ← −g + βp, x ← x + αp.

    The method restarts with p = −g where p would not point downhill or its search fails. With
    `exact_line_search()` on a quadratic, every rule gives the iterates of `linear_cg`.

    Args:
        step: α. By default `wolfe()`.
        rule: β, with y = g − g⁻. "fletcher_reeves" is ‖g‖²/‖g⁻‖², "polak_ribiere"
            max(0, gᵀy/‖g⁻‖²), "hestenes_stiefel" max(0, gᵀy/pᵀy), "dai_yuan" ‖g‖²/pᵀy, and
            "hager_zhang" (y − 2p‖y‖²/pᵀy)ᵀg/pᵀy, kept above 0.4·pᵀg⁻/‖p‖².
        preconditioner: About the inverse of the Hessian, as a function or a matrix M. The direction
            is then −Mg + βp, and the products of gradients in β are taken with M.

    >>> f = lambda x: (x[0] ** 2 + 9 * x[1] ** 2) / 2
    >>> int(fo.minimize(f, [1.0, 1.0], fo.conjugate_gradient(fo.exact_line_search())).steps)
    2
    """
    stepper = step_rule(wolfe() if step is None else step)
    rule = checks.choice("rule", rule, _RULES)
    return Method(ConjugateGradient(rule, check_preconditioner(preconditioner), stepper=stepper))
