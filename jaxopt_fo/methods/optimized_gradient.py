"""The information-theoretic exact method, ITEM, and its two limits: OGM and triple momentum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.objective.oracle import Oracle
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.rules.abilities import Paddable
from jaxopt_fo.rules.rule import Move


def coefficients(w: Any, q: Any) -> tuple[Any, Any, Any]:
    """ITEM's β, δ and next w, where q = mu/L.

    The paper's A_k grows geometrically and overflows; w = 1/(1 + A_k) falls from 1 to 0.
    """
    root = (w + q * (1 - w)) ** 0.5
    scale = (1 + q) * (1 - w) + 2 * (w + root)
    kept = w * (1 - q) ** 2
    return (1 - w) * (1 - q) / scale, (w + root) / (w + q), kept / (kept + scale)


def last_theta(w: Any) -> Any:
    """The θ that OGM would use if this step were its last."""
    return (1 + (2 / w - 1) ** 0.5) / 2


class OptimizedState(NamedTuple):
    offset: Tree  # z − y
    w: jax.Array
    reach: jax.Array  # how far from y towards z the solution lies

    def solution(self, params: Tree) -> Tree:
        return tree.add_scaled(params, self.reach, self.offset)


@node
class OptimizedGradient(Paddable):
    L: Scalar
    mu: Scalar
    stationary: bool = static()  # start in the limit w = 0, which is triple momentum

    def initial_state(self, x: Tree) -> OptimizedState:
        w = tree.scalar(0 if self.stationary else 1, x)
        return OptimizedState(optax.tree.zeros_like(x), w, tree.scalar(1, x))

    def step(self, state: OptimizedState, y: Tree, g: Tree, oracle: Oracle) -> Move:
        L = tree.scalar(self.L, y)
        q = tree.scalar(self.mu, y) / L
        _, delta, w = coefficients(state.w, q)
        beta, _, _ = coefficients(w, q)
        # z⁺ − x⁺, from z⁺ = (1 − qδ)z + qδy − δg/L and x⁺ = y − g/L
        spread = tree.add_scaled(tree.scale(1 - q * delta, state.offset), (1 - delta) / L, g)
        y = tree.add_scaled(tree.add_scaled(y, -1 / L, g), 1 - beta, spread)
        # OGM's bound is for x + (z − x)/θ, and ITEM's for z.
        share = 1 - 1 / last_theta(jnp.where(q > 0, 1.0, w))
        return Move(y, OptimizedState(tree.scale(beta, spread), w, 1 - tree.ratio(share, beta)))


@factory
def optimized_gradient(*, L: Scalar, mu: Scalar = 0) -> Method:
    """Kim and Fessler's optimized gradient method; where mu > 0, Taylor and Drori's ITEM.

    With q = mu/L: x⁺ = y − g(y)/L, z⁺ = (1 − qδ)z + qδy − δg(y)/L, y⁺ = (1 − β)z⁺ + βx⁺.
    No first-order method has a smaller worst case: OGM's of the gap, ITEM's of the distance.

    The parameters are y. `fo.solution` gives the point of that bound: z for ITEM, and for OGM the
    point that its special last step would reach, so the number of steps need not be known ahead.

    >>> float(fo.run(lambda x: x**2 / 2, 1.0, fo.optimized_gradient(L=1), 1).x.round(5))
    -0.5
    """
    return Method(OptimizedGradient(*checks.constants(L, mu, "L", "mu"), stationary=False))


@factory
def triple_momentum(*, L: Scalar, mu: Scalar) -> Method:
    """Van Scoy, Freeman and Lynch's triple momentum method: ITEM with its limiting coefficients.

    The distance falls like (1 − 1/√κ)ᵏ on every smooth, strongly convex function. `fo.solution`
    gives the sequence z of `optimized_gradient`.

    >>> f = lambda x: (x[0] ** 2 + 9 * x[1] ** 2) / 2
    >>> bool(fo.minimize(f, [1.0, 1.0], fo.triple_momentum(L=9, mu=1)).success)
    True
    """
    L, mu = checks.constants(L, checks.positive("mu", mu), "L", "mu")
    return Method(OptimizedGradient(L, mu, stationary=True))
