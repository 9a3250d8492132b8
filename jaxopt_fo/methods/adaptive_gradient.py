"""Malitsky and Mishchenko's adaptive proximal gradient method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.line_search.step import LONGEST, Ray
from jaxopt_fo.objective.oracle import Oracle
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.optax_bridge.states import with_own_gradient
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.rules.abilities import HasStepSize, Paddable
from jaxopt_fo.rules.rule import Move, Proximal


@with_own_gradient
class AdaptiveState(NamedTuple):
    grad: Tree
    distance: jax.Array  # ‖s‖
    size: jax.Array  # α, and 0 before the first step
    growth: jax.Array  # θ


@node
class AdaptiveGradient(Proximal, Paddable, HasStepSize):
    initial: Scalar | None
    prox: Prox | None

    needs_exact_gradients = True

    def initial_state(self, x: Tree) -> AdaptiveState:
        zero = tree.scalar(0, x)
        return AdaptiveState(optax.tree.zeros_like(x), zero, zero, zero)

    def step(self, state: AdaptiveState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        y = tree.sub(g, state.grad)
        curvature = tree.ratio(tree.root(tree.dot(y, y)), state.distance)
        excess = 2 * (state.size * curvature) ** 2 - 1
        factor = jnp.maximum(1 / (2 / 3 + state.growth), excess) ** -0.5
        is_solved = tree.equal(g, optax.tree.zeros_like(g))
        factor = jnp.where(is_solved, 1.0, factor)  # the step would grow without end, unopposed
        first = (
            tree.ratio(1e-3, tree.root(tree.dot(g, g))) if self.initial is None else self.initial
        )
        size = jnp.where(state.size > 0, factor * state.size, tree.scalar(first, x))
        size = jnp.minimum(size, LONGEST)
        # Near the solution the steps answer chaotically to any change, and at last to rounding.
        # Their derivative would swamp that of x, which has converged as far as x has.
        is_near = _is_within(state, x, tree.eps(x) ** (1 / 3))
        size = jnp.where(is_near, jax.lax.stop_gradient(size), size)

        landed = Ray(oracle.here, tree.negate(g), self.prox).at(size)
        s = tree.scale(size, g) if self.prox is None else tree.sub(landed, x)
        growth = tree.ratio(size, state.size, 1 / 3)
        new = AdaptiveState(g, tree.root(tree.dot(s, s)), size, growth)

        noise = tree.eps(x) ** (3 / 4)
        is_noise = _is_within(state, x, noise) & _is_within(new, x, noise)
        return Move(tree.where(is_noise, _with_derivative_of(x, landed), landed), new)

    def last_size(self, state: AdaptiveState, x: Tree) -> jax.Array:
        return state.size


def _is_within(state: AdaptiveState, x: Tree, share: float) -> jax.Array:
    """Whether the last step has moved x by less than this share."""
    return (state.size > 0) & (state.distance < share * tree.quick_norm(x))


def _with_derivative_of(x: Tree, value: Tree) -> Tree:
    constant = jax.lax.stop_gradient
    return tree.add(constant(value), tree.sub(x, constant(x)))


@factory
def adaptive_gradient(*, prox: Prox | None = None, initial: Scalar | None = None) -> Method:
    """Proximal gradient descent with a step from the local curvature (Malitsky and Mishchenko).

    With s and y the last changes in x and in the gradient, and θ the ratio of the last two steps,
    α⁺ = α·min(√(2/3 + θ), 1/√max(0, 2α²‖y‖²/‖s‖² − 1)). It needs no constant and no values, but
    exact gradients: noise in y reads as curvature, and the step collapses.

    Args:
        prox: A set or penalty from `fo.prox`.
        initial: The first step. By default the one that moves x by 0.001.

    >>> round(float(fo.minimize(lambda x: jnp.cosh(x - 3), 0.0, fo.adaptive_gradient()).x), 3)
    3.0
    """
    return Method(AdaptiveGradient(checks.positive("initial", initial), check_prox(prox)))
