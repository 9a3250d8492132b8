"""Small linear systems, in plain operations that every device and `vmap` take as they are."""

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow


def solve(matrix: jax.Array, b: jax.Array) -> jax.Array:
    """matrix⁻¹·b by Gauss and Jordan's elimination, for a matrix that needs no pivoting."""
    n = len(matrix)

    def eliminate(k: jax.Array, table: jax.Array) -> jax.Array:
        row, column = table[k], table[:, k]
        row = row / row[k]
        here = jnp.arange(n, dtype=k.dtype)[:, None] == k
        return jnp.where(here, row[None, :], table - column[:, None] * row[None, :])

    table: jax.Array = flow.fori_loop(
        jnp.int32(0), jnp.int32(n), eliminate, jnp.hstack([matrix, b])
    )
    return table[:, n:]
