"""Orthogonal factors of a matrix that is given by its columns. Few stay inside a compiled loop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.core import flow, tree

_FEW = 16  # variables, up to which a loop of our own is quicker than LAPACK


class _Elimination(NamedTuple):
    rows: jax.Array
    last: jax.Array  # the row that is yet to be taken off the later ones,
    shares: jax.Array  # in these multiples
    triangle: jax.Array


def orthogonalised(rows: jax.Array, count: int | None = None) -> tuple[jax.Array, jax.Array]:
    """Qᵀ and R of the matrix with these columns, by modified Gram-Schmidt.

    Q keeps its lengths, so that no turn of the loop waits for a square root. A turn subtracts
    the column that the last one picked, which lets it work in place. With a `count`, only so many
    columns are taken off the later ones.
    """
    n, places = len(rows), jnp.arange(len(rows), dtype=jnp.int32)
    pick = functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    )

    def turn(k: jax.Array, so_far: _Elimination) -> _Elimination:
        rows, last, shares, triangle = so_far
        rows -= shares[:, None] * last[None, :]
        products = tree.matmul(rows, row := pick(rows, k))
        square = jnp.where(pick(products, k) == 0, 1.0, pick(products, k))
        line = jnp.where(places >= k, products, 0.0) * jax.lax.rsqrt(square)
        triangle = jax.lax.dynamic_update_index_in_dim(triangle, line, k, 0)
        return _Elimination(rows, row, jnp.where(places > k, products, 0.0) / square, triangle)

    triangle = jnp.zeros((n, n), rows.dtype)
    first = _Elimination(rows, jnp.zeros_like(rows[0]), jnp.zeros_like(rows[:, 0]), triangle)
    end = flow.fori_loop(0, n if count is None else count, turn, first)
    return end.rows, end.triangle


def triangle_of(columns: jax.Array, guesses: jax.Array, is_in_loop: bool) -> jax.Array:
    """R of the Jacobian with these columns. On a bound they may be infinite.

    Rough `guesses` of their lengths keep all squares in range, and save a pass to measure them.
    Outside a compiled loop LAPACK is as quick for few columns too, and nothing to compile.
    """
    require_room("The Jacobian", columns, 3, "Use fo.lbfgs, which needs none.")
    (n, m), columns = columns.shape, jnp.where(jnp.isfinite(columns), columns, 0.0)
    units = jnp.where((guesses > 0) & (guesses < jnp.inf), guesses, 1.0)[:, None]
    rows = columns * (1 / units)
    if n <= _FEW and is_in_loop:
        return orthogonalised(rows)[1] * units.T
    return jnp.linalg.qr(jnp.pad(rows, ((0, 0), (0, max(n - m, 0)))).T, mode="r") * units.T
