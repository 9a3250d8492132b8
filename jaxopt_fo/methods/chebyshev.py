"""Chebyshev's semi-iterative method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.objective.oracle import Oracle
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.rules.abilities import HasStepSize, Paddable
from jaxopt_fo.rules.rule import Move


class ChebyshevState(NamedTuple):
    velocity: Tree
    omega: jax.Array  # 0 at first and then 2, so that one recursion gives ω₁ and ω₂ too


@node
class Chebyshev(Paddable, HasStepSize):
    L: Scalar
    mu: Scalar

    def initial_state(self, x: Tree) -> ChebyshevState:
        return ChebyshevState(optax.tree.zeros_like(x), tree.scalar(0, x))

    def step(self, state: ChebyshevState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        L, mu = tree.scalar(self.L, x), tree.scalar(self.mu, x)
        omega = 1 / (1 - ((L - mu) / (L + mu)) ** 2 * state.omega / 4)
        velocity = tree.add_scaled(tree.scale(omega - 1, state.velocity), -2 * omega / (L + mu), g)
        new = ChebyshevState(velocity, jnp.where(state.omega == 0, 2.0, omega))
        return Move(tree.add(x, velocity), new)

    def last_size(self, state: ChebyshevState, x: Tree) -> jax.Array:
        omega = jnp.where(state.omega == 2, 1.0, state.omega)
        return 2 * omega / tree.scalar(self.L + self.mu, x)


@factory
def chebyshev(*, L: Scalar, mu: Scalar) -> Method:
    """Chebyshev's method, for quadratics whose Hessian has its spectrum in [mu, L].

    It is the heavy ball with α = 2ω/(L + mu) and β = ω − 1, where ω₁ = 1, ω₂ = 1/(1 − c²/2),
    ω⁺ = 1/(1 − c²ω/4) and c = (L − mu)/(L + mu). No method with steps fixed in advance has a
    smaller worst-case distance.

    >>> f = lambda x: (x[0] ** 2 + 9 * x[1] ** 2) / 2
    >>> bool(fo.minimize(f, [1.0, 1.0], fo.chebyshev(L=9, mu=1)).success)
    True
    """
    return Method(Chebyshev(*checks.constants(L, mu, "L", "mu")))
