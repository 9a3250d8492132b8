"""The minimiser of a small, dense quadratic plus a prox that acts entry by entry.

It is a projected Newton method (Bertsekas, 1982). An entry that meets a bound or a kink stays there
until the others have found their best. Unlike a gradient method, it does not mind the conditioning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.prox.base import Prox

_SHARES = 0.5 ** np.arange(24)  # of a Newton step, which are all tried at once
_LEFT = 1e-4  # the share of the gain so far, below which a round is the last
_ROUNDS = 200


class _Round(NamedTuple):
    z: jax.Array
    stuck: jax.Array  # the entries that have met a bound or a kink
    gain: jax.Array
    rounds: jax.Array
    is_last: jax.Array


def least(B: jax.Array, g: jax.Array, x: Tree, prox: Prox) -> tuple[jax.Array, jax.Array]:
    """The flat z with the least gᵀd + ½dᵀBd + h(z), for d = z − x; and how far that is below x."""
    start, unravel = tree.ravel(x)
    roots = jnp.sqrt(jnp.diag(B))
    short = tree.eps(x) ** 2 / jnp.max(roots) ** 2  # a step that meets no kink that is not here

    def mapping(z: jax.Array, slope: jax.Array) -> jax.Array:
        return tree.ravel(prox.gradient_mapping(unravel(z), unravel(slope), short))[0]

    zero = jnp.zeros_like(start)
    has_kink = _derivative(lambda slope: mapping(zero, slope), zero) == 0  # at zero

    def round(now: _Round) -> _Round:
        slope = g + tree.matmul(B, now.z - start)
        pull = mapping(now.z, slope)
        is_free = (pull != 0) & ~now.stuck
        bend = jnp.where(is_free, _derivative(lambda z: mapping(z, slope), now.z), 0.0)
        hessian = B + jnp.diag(bend)
        newton = -_solved(hessian, pull, is_free)
        side = jnp.where(now.z == 0, -jnp.sign(pull), jnp.sign(now.z))

        def tried(share: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            wanted = now.z + share * newton
            z = jnp.where(has_kink & (side * wanted < 0), 0.0, wanted)
            z = tree.ravel(prox.project(unravel(z)))[0]
            s = z - now.z
            return z, z != wanted, -tree.dot(s, pull + tree.matmul(hessian, s) / 2)

        points, are_cut, gains = jax.vmap(tried)(tree.scalar(_SHARES, start))
        longest = jnp.argmax(gains > 0)
        has_gained = gains[longest] > 0
        is_cut = jnp.where(has_gained, are_cut[longest], are_cut[-1])
        gain = jnp.where(has_gained, gains[longest], 0.0)
        stuck = jnp.any(is_cut) & (now.stuck | is_cut)
        is_last = ~jnp.any(now.stuck | stuck) & (gain <= _LEFT * now.gain)
        z = jnp.where(has_gained, points[longest], now.z)
        return _Round(z, stuck, now.gain + gain, now.rounds + 1, is_last)

    first = _Round(start, zero != 0, tree.scalar(0, x), jnp.int32(0), jnp.array(False))
    last = flow.while_loop(lambda now: ~now.is_last & (now.rounds < _ROUNDS), round, first)
    return last.z, last.gain


def _derivative(function: Callable[[jax.Array], jax.Array], v: jax.Array) -> jax.Array:
    """Of a function that acts entry by entry."""
    slopes: jax.Array = jax.jvp(function, (v,), (jnp.ones_like(v),))[1]
    return slopes


def _solved(matrix: jax.Array, b: jax.Array, is_free: jax.Array) -> jax.Array:
    """With the other entries held at zero. The ridge keeps rounding from making it indefinite."""
    units = jnp.where(is_free, jax.lax.rsqrt(jnp.diag(matrix)), 0.0)
    ridge = jnp.where(is_free, len(b) ** 0.5 * tree.eps(b), 1).astype(b.dtype)
    factor = jax.scipy.linalg.cho_factor(units[:, None] * matrix * units[None, :] + jnp.diag(ridge))
    return units * jax.scipy.linalg.cho_solve(factor, units * b)
