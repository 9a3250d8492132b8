"""BFGS with a dense matrix, self-scaled after Oren and Luenberger, and Al-Baali."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.core import tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Tree, static
from jaxopt_fo.line_search.descent import Step
from jaxopt_fo.line_search.step import StepSize, step_rule
from jaxopt_fo.line_search.wolfe import wolfe
from jaxopt_fo.methods.quasi_newton import QuasiNewton
from jaxopt_fo.objective.padding import ROOMS
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.optax_bridge.states import with_own_gradient
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.abilities import Paddable, WarmStarting
from jaxopt_fo.rules.rule import Proximal, refusal_of_prox

_COPIES = 3  # of the matrix, that a compiled step may hold


@with_own_gradient
class BfgsState(NamedTuple):
    """Its vectors are real and flat, as `tree.ravel` makes them."""

    move: jax.Array  # s
    grad: jax.Array
    inverse: jax.Array  # H
    size: jax.Array  # α of the last step
    pairs: jax.Array  # that H has learnt from
    memory: Tree


class Bfgs(QuasiNewton[BfgsState], Paddable, WarmStarting):
    self_scaled: bool = static()
    rooms = ROOMS[:1]  # a step takes their square

    def init(self, x: Tree) -> BfgsState:
        zero = jnp.zeros_like(tree.ravel(x)[0])
        square = jax.ShapeDtypeStruct((zero.size, zero.size), zero.dtype)
        what = f"The matrix of bfgs for {zero.size:,} variables"
        require_room(what, square, _COPIES, "Use fo.lbfgs, which needs no matrix.")
        inverse = jnp.zeros(square.shape, square.dtype)
        return BfgsState(zero, zero, inverse, tree.scalar(1, x), jnp.int32(0), None)

    def update(self, model: BfgsState, x: Tree, g: Tree) -> BfgsState:
        g = tree.ravel(g)[0]
        s, y, first = model.move, g - model.grad, model.pairs == 0
        sy, yy, sg = tree.sums(lambda s, y, g: (s * y, y * y, s * g), s, y, model.grad)
        sound = (sy > jnp.finfo(sy.dtype).tiny) & (yy > 0) & jnp.isfinite(sy + yy)
        s, y, sy = jnp.where(sound, s, 0.0), jnp.where(sound, y, 0.0), jnp.where(sound, sy, 1.0)

        # H⁺ = (H − Hy(Hy)ᵀ/yᵀHy + (yᵀHy)vvᵀ)/τ + ssᵀ/sᵀy, multiplied out as H/τ + suᵀ + usᵀ.
        start = tree.ratio(sy, jnp.where(sound, yy, 0.0))
        Hy = jnp.where(first, start * y, tree.matmul(model.inverse, y))
        tau = jnp.minimum(1, tree.ratio(sy, -model.size * sg, 1.0))  # sᵀH⁻¹s = −α·sᵀg
        tau = jnp.where(sound & ~first & self.self_scaled & (tau > 0), tau, 1.0)
        u = ((tree.dot(y, Hy) / tau / sy + 1) * s / 2 - Hy / tau) / sy
        H = jnp.where(first, start * jnp.eye(s.size, dtype=s.dtype), model.inverse / tau)
        H = H + (s[:, None] * u[None, :] + u[:, None] * s[None, :])
        return model._replace(grad=g, inverse=H, pairs=model.pairs + sound.astype(jnp.int32))

    def solve(self, model: BfgsState, x: Tree, g: Tree) -> tuple[Tree, BfgsState]:
        g, unravel = model.grad, tree.ravel(x)[1]
        unit = tree.ratio(g, tree.norm(g))
        return unravel(jnp.where(model.pairs > 0, tree.matmul(model.inverse, g), unit)), model

    def moved(self, model: BfgsState, x: Tree, step: Step) -> BfgsState:
        return model._replace(move=tree.ravel(tree.sub(step.x, x))[0], size=step.size)

    def reset(self, model: BfgsState, now: bool | jax.Array) -> BfgsState:
        return model._replace(pairs=jnp.where(now, 0, model.pairs))

    def pairs(self, model: BfgsState) -> jax.Array:
        return model.pairs

    def warm_start(self, model: BfgsState, change: Tree) -> BfgsState:
        return model._replace(grad=model.grad + tree.ravel(change)[0])

    def with_prox(self, prox: Prox) -> Proximal:
        raise refusal_of_prox("takes no prox")


@factory
def bfgs(step: StepSize | None = None, *, self_scaled: bool = True) -> Method:
    """BFGS with the whole inverse Hessian H: x ← x − αHg. For up to a few thousand variables.

    It reaches accuracies on very ill-conditioned problems, such as physics-informed networks, that
    a limited memory does not. A step takes n² operations and numbers. Where a search fails, the
    method drops H and tries −g before it gives up.

    Args:
        step: α. By default `wolfe()`.
        self_scaled: Whether to divide H by τ = min(1, sᵀy/sᵀH⁻¹s) in each update. That lets H grow
            quickly where it is too small, and costs evaluations on ordinary problems.

    >>> f = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    >>> fo.minimize(f, [-1.2, 1.0], fo.bfgs()).x.round(3).tolist()
    [1.0, 1.0]
    """
    return Method(Bfgs(bool(self_scaled), stepper=step_rule(wolfe() if step is None else step)))
