"""Nonlinear conjugate gradients."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.tree import dot, ratio
from jaxopt_fo.line_search.step import Descent, Step, StepRule, step_rule
from jaxopt_fo.line_search.wolfe import wolfe


def _hager_zhang(g: Tree, old: Tree, y: Tree, p: Tree) -> jax.Array:
    beta = ratio(dot(g, y) - 2 * ratio(dot(y, y), dot(p, y)) * dot(p, g), dot(p, y))
    return jnp.maximum(beta, 0.4 * ratio(dot(p, old), dot(p, p)))


# β from the gradient g, the last one, their difference y, and the last direction p.
_RULES = {
    "fletcher_reeves": lambda g, old, y, p: ratio(dot(g, g), dot(old, old)),
    "polak_ribiere": lambda g, old, y, p: jnp.maximum(ratio(dot(g, y), dot(old, old)), 0),
    "hestenes_stiefel": lambda g, old, y, p: jnp.maximum(ratio(dot(g, y), dot(p, y)), 0),
    "dai_yuan": lambda g, old, y, p: ratio(dot(g, g), dot(p, y)),
    "hager_zhang": _hager_zhang,
}


class ConjugateGradientState(NamedTuple):
    direction: Tree
    grad: Tree
    memory: Tree


@node
class ConjugateGradient(Descent):
    stepper: StepRule
    rule: str = static()
    curvature: ClassVar[float] = 0.05  # conjugacy needs searches that are nearly exact

    def init(self, x: Tree) -> ConjugateGradientState:
        zero = optax.tree.zeros_like(x)
        return ConjugateGradientState(zero, zero, self.stepper.init(x))

    def direction(self, state: ConjugateGradientState, x: Tree, g: Tree) -> tuple[Tree, Any, Any]:
        beta = _RULES[self.rule](g, state.grad, tree.sub(g, state.grad), state.direction)
        downhill = beta * dot(g, state.direction) < dot(g, g)
        beta = jnp.where(downhill & jnp.isfinite(beta), beta, 0.0)
        direction = tree.add_scaled(tree.negate(g), beta, state.direction)
        return direction, state._replace(direction=direction, grad=g), beta == 0

    def arrive(self, state: ConjugateGradientState, x: Tree, step: Step) -> ConjugateGradientState:
        # After a failed search the gradient is the same, and without a direction β is zero.
        direction, g = (tree.scale(jnp.where(step.failed, 0, 1), v) for v in state[:2])
        return ConjugateGradientState(direction, g, step.memory)


@with_hints
def conjugate_gradient(step: Any = None, *, rule: str = "polak_ribiere") -> Method:
    """Nonlinear conjugate gradients: p ← −g + βp, x ← x + αp.

    The method restarts with p = −g where p would not point downhill or its search fails. With
    `exact_line_search()` on a quadratic, every rule gives the iterates of `linear_cg`.

    Args:
        step: α. By default `wolfe()`.
        rule: β, with y = g − g⁻. "fletcher_reeves" is ‖g‖²/‖g⁻‖², "polak_ribiere"
            max(0, gᵀy/‖g⁻‖²), "hestenes_stiefel" max(0, gᵀy/pᵀy), "dai_yuan" ‖g‖²/pᵀy, and
            "hager_zhang" (y − 2p‖y‖²/pᵀy)ᵀg/pᵀy, kept above 0.4·pᵀg⁻/‖p‖².

    >>> f = lambda x: (x[0] ** 2 + 9 * x[1] ** 2) / 2
    >>> int(fo.minimize(f, [1.0, 1.0], fo.conjugate_gradient(fo.exact_line_search())).steps)
    2
    """
    stepper = step_rule(wolfe() if step is None else step)
    return Method(ConjugateGradient(stepper, checks.choice("rule", rule, _RULES)))
