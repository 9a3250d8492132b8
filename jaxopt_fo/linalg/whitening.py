"""Directions in which a fit has curvature one, and those that its data leave open.

The parameters come in units that give JᵀJ, or the Hessian, a unit diagonal. A sum over many rows
rounds a direction with no curvature to one with a little. So the small directions of a first pass
are measured again by themselves, where their terms cancel row by row.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import flow, tree

_ROUNDING = 16  # times its rounding, up to which a curvature or its root is as good as zero
_STRETCHES = (1.0, 0.7, 1.3, 1.9)  # of the directions. None is twice another, so each rounds anew.


class Whitening(NamedTuple):
    basis: jax.Array  # a direction in each column; zero for one that is open
    known: jax.Array  # for each direction, whether it has curvature
    loose: jax.Array  # for each parameter, whether an open direction moves it


def _whitening(vectors: jax.Array, roots: jax.Array, known: jax.Array, eps: float) -> Whitening:
    """From directions of about unit length, and the roots of their curvatures."""
    basis = vectors * jnp.where(known, tree.ratio(1.0, roots), 0.0)[None, :]
    open_share = jnp.sum(jnp.where(known[None, :], 0.0, vectors**2), axis=1)
    return Whitening(basis, known, loose=open_share > eps**0.75)


def of_jacobian(columns: jax.Array, eps: float) -> Whitening:
    """For Jᵀ, whose rows have length one or zero."""
    n, rows = columns.shape
    columns = jnp.pad(columns, ((0, 0), (0, max(n - rows, 0))))
    rough = jnp.linalg.svd(jnp.linalg.qr(columns.T, mode="r"))[2]
    # QR rounds each column of J·V by a share of its own length, however short that is.
    _, spectrum, turn = jnp.linalg.svd(jnp.linalg.qr(tree.matmul(rough, columns).T, mode="r"))
    known = spectrum > _ROUNDING * eps * spectrum[0]
    return _whitening(tree.matmul(turn, rough).T, spectrum, known, eps)


def of_hessian(
    x: jax.Array,
    hessian: jax.Array,
    gradient: jax.Array,
    hessian_along: Callable[[jax.Array, jax.Array], jax.Array],
    eps: float,
) -> Whitening:
    """For the Hessian H at x, with a unit diagonal. `hessian_along(d, V)` is VᵀHV after a move d.

    An eigenvalue below the rounding of the largest still counts if it stays the same under other
    roundings, and after a Newton step and a move in the last places of x. Those change the
    curvature which the last of the gradient lends to a bent valley of minimisers.
    """
    values, vectors = jnp.linalg.eigh(hessian)
    largest = jnp.max(abs(values))
    small = values <= eps**0.5 * largest
    reciprocals = jnp.where(small, 0.0, tree.ratio(1.0, values))

    def measured_again() -> Whitening:
        newton = -tree.matmul(vectors, reciprocals * tree.matmul(gradient, vectors))

        def sample(stretch: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The Schur complement of the large directions, and how they follow the small ones."""
            jitter = _ROUNDING * eps * (stretch - 1) * x * (1 + tree.signs(x, 0) / 2)
            move = jnp.where(stretch == 1, 0.0, newton + jitter)
            matrix = hessian_along(move, stretch * vectors) / stretch**2
            following = reciprocals[:, None] * jnp.where(small[None, :], matrix, 0.0)
            return matrix - tree.matmul(matrix, following), following

        complements, followings = jax.lax.map(sample, np.array(_STRETCHES, values.dtype))
        # The large directions get a block of their own, just above the small ones.
        apart = jnp.diag(jnp.where(small, 0.0, 2 * eps**0.5 * largest))
        complements = jnp.where((small[:, None] & small[None, :])[None], complements, apart[None])
        refined, turn = jnp.linalg.eigh(complements[0])

        # The curvature of each refined direction, as each sample has found it.
        curvatures = jnp.sum(turn[None] * tree.matmul(complements, turn), axis=1)
        disagreement = jnp.max(abs(curvatures - refined[None, :]), axis=0)
        own_rounding = disagreement + eps**1.5 * largest  # the second term is that of `eigh`
        rounding = jnp.fmin(own_rounding, eps * largest)
        known = ~small | (refined > _ROUNDING * rounding)

        conjugate_to_large = vectors - tree.matmul(vectors, followings[0])
        directions = jnp.where(small[None, :], tree.matmul(conjugate_to_large, turn), vectors)
        roots = jnp.sqrt(abs(jnp.where(small, refined, values)))
        return _whitening(directions, roots, known, eps)

    def as_it_is() -> Whitening:
        return _whitening(vectors, jnp.sqrt(abs(values)), ~small, eps)

    return flow.cond(jnp.any(small), measured_again, as_it_is)
