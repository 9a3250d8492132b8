"""The limited-memory BFGS approximation of the inverse Hessian.

With the last moves as the columns of S, the changes of gradient as those of Y, and R the upper
triangle of SᵀY, the two-loop recursion for Hg is

    a = R⁻¹Sᵀg,   r = H₀(g − Ya),   Hg = r + SR⁻ᵀ(diag(R)a − Yᵀr).

R⁻¹ is kept up to date, so that this takes a few matrix products and no loop. The pairs lie in a
ring; an empty place has a zero row and column in R⁻¹.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.backend import xla
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.methods.scaling import Scaling


def _products(rows: Tree, v: Tree) -> jax.Array:
    """The inner product of each row with v."""

    def product(stack: jax.Array, leaf: jax.Array) -> jax.Array:
        leaf = leaf.astype(stack.dtype).conj()
        if xla.explicitly_sharded(leaf):
            return jnp.sum(stack * leaf[None], axis=range(1, stack.ndim)).real
        return jnp.tensordot(stack, leaf, leaf.ndim, precision="highest").real

    return tree.total(jax.tree.leaves(jax.tree.map(product, rows, v)), v)


def _combination(weights: jax.Array, rows: Tree) -> Tree:
    return jax.tree.map(
        lambda stack: jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest"),
        rows,
    )


def _times(matrix: jax.Array, v: jax.Array) -> jax.Array:
    """A product with a small matrix, in a form that fuses with its neighbours."""
    return jnp.sum(matrix * v[None, :], axis=1)


class Secants(NamedTuple):
    moves: Tree  # Sᵀ
    changes: Tree  # Yᵀ
    inverse: jax.Array  # R⁻¹
    curvatures: jax.Array  # diag(R)
    initial: Scaling
    pairs: jax.Array  # added since the memory was last empty

    @classmethod
    def empty(cls, x: Tree, memory: int, diagonal: bool) -> Self:
        """A memory with no pairs."""
        zero = jax.tree.map(lambda leaf: jnp.zeros_like(tree.widen(leaf)), x)
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (memory, *leaf.shape)), zero)
        square = jnp.zeros((memory, memory), tree.scalar_dtype(x))
        return cls(rows, rows, square, square[0], Scaling.identity(zero, diagonal), jnp.int32(0))

    def forget(self, now: bool | jax.Array) -> Self:
        """Drop all pairs, if told to."""
        initial = jax.tree.map(lambda d: jnp.where(now, 1.0, d), self.initial)
        inverse, pairs = jnp.where(now, 0.0, self.inverse), jnp.where(now, 0, self.pairs)
        return self._replace(inverse=inverse, initial=initial, pairs=pairs)

    def add(self, s: Tree, y: Tree) -> Self:
        """Put a pair in the place of the oldest, unless its curvature is not positive."""
        s, y = jax.tree.map(tree.widen, (s, y))
        sy, initial = self.initial.fitted(s, y)
        sound = sy > 0
        s, y = jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0.0), (s, y))

        place = self.pairs % len(self.curvatures)
        here = jnp.arange(len(self.curvatures), dtype=place.dtype) == place
        moves, changes = xla.with_row((self.moves, self.changes), (s, y), place)
        others = jnp.where(here[:, None] | here[None, :], 0.0, self.inverse)
        column = jnp.where(here, 1.0, -_times(others, _products(moves, y))) / jnp.where(
            sound, sy, 1.0
        )
        return type(self)(
            *(moves, changes, jnp.where(here[None, :] & sound, column[:, None], others)),
            jnp.where(here & sound, sy, self.curvatures),
            initial,
            self.pairs + sound.astype(jnp.int32),
        )

    def apply(self, g: Tree) -> Tree:
        """Hg. With no pairs it has length one in the metric of H₀, whatever the scale of f."""
        g = jax.tree.map(tree.widen, g)
        a = _times(self.inverse, _products(self.moves, g))
        r = self.initial.apply(tree.sub(g, _combination(a, self.changes)))
        b = _times(self.inverse.T, self.curvatures * a - _products(self.changes, r))
        first = tree.ratio(1.0, tree.root(jnp.where(self.pairs > 0, 1.0, tree.dot(g, r))))
        return tree.scale(first, tree.add(r, _combination(b, self.moves)))
