"""The limited-memory BFGS approximation of the inverse Hessian.

With the last moves as the rows of S, the changes of gradient as those of Y, R the upper triangle of
SYᵀ, and W = R⁻¹S, the two-loop recursion for Hg needs no loop:

    a = Wg,   r = H₀(g − Yᵀa),   Hg = r + Wᵀ(diag(R)a − Yr).

A new pair adds the row w = s/sᵀy to W, and takes (wᵢᵀy)w from each row wᵢ. So no row depends on an
earlier pair, and the pairs can lie in a ring. With many variables it is quicker to keep W as its
two factors, and to make that change in R⁻¹.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend import xla
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.methods.scaling import Scaling

_FEW = 8  # variables for each pair, up to which writing all of W costs less than products with R⁻¹
_SHORT = 16  # entries of a row, up to which plain sums are quicker than a matrix product


def _products(rows: Tree, v: Tree) -> jax.Array:
    """The inner product of each row with v."""

    def product(stack: jax.Array, leaf: jax.Array) -> jax.Array:
        leaf = leaf.astype(stack.dtype).conj()
        if leaf.size <= _SHORT or xla.explicitly_sharded(leaf):
            return jnp.sum(stack * leaf[None], axis=range(1, stack.ndim)).real
        return jnp.tensordot(stack, leaf, leaf.ndim, precision="highest").real

    return tree.total(jax.tree.leaves(jax.tree.map(product, rows, v)), v)


def _times(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """Each row times its weight."""
    return jnp.expand_dims(weights.astype(rows.dtype), range(1, rows.ndim)) * rows


def _combination(weights: jax.Array, rows: Tree) -> Tree:
    def combination(stack: jax.Array) -> jax.Array:
        if stack.size <= _SHORT * len(stack):
            return jnp.sum(_times(weights, stack), axis=0)
        return jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest")

    return jax.tree.map(combination, rows)


class Secants(NamedTuple):
    moves: Tree  # S; with few variables, W
    changes: Tree  # Y
    inverse: jax.Array  # R⁻¹; with few variables, zero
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
        return self._replace(initial=self.initial.reset(now), pairs=jnp.where(now, 0, self.pairs))

    def migrated(self) -> Self:
        """States of formats 1 and 2 have the factors of W, however few their variables."""

        def multiplied() -> Any:
            moves = jax.vmap(_combination, (0, None))(self.inverse, self.moves)
            return self._replace(moves=moves, inverse=jnp.zeros_like(self.inverse))

        return self if self._factored else flow.cond(self.inverse.any(), multiplied, lambda: self)

    def add(self, s: Tree, y: Tree) -> Self:
        """Put a pair in the place of the oldest, unless its curvature is not positive."""
        s, y = jax.tree.map(tree.widen, (s, y))
        sy, initial = self.initial.fitted(s, y)
        s, y = jax.tree.map(lambda leaf: jnp.where(sy > 0, leaf, 0.0), (s, y))
        places = jnp.arange(len(self.curvatures), dtype=jnp.int32)
        place = jax.lax.rem(self.pairs, np.int32(len(places)))
        here, kept = places == place, (places != place) & (places < self.pairs)

        def updated(rows: jax.Array, row: jax.Array, products: jax.Array) -> jax.Array:
            shares = jnp.where(kept, -products, here.astype(products.dtype))
            old = jnp.where(jnp.expand_dims(kept, range(1, rows.ndim)), rows, 0.0)
            return old + _times(shares, tree.scale(tree.ratio(1.0, sy), row)[None])

        if self._factored:
            moves = xla.with_row(self.moves, s, place)
            products = tree.matmul(self.inverse, jnp.where(kept, _products(moves, y), 0.0))
            inverse = updated(self.inverse, here.astype(sy.dtype), products)
        else:
            products, inverse = _products(self.moves, y), self.inverse
            moves = jax.tree.map(lambda rows, s: updated(rows, s, products), self.moves, s)
        changes = xla.with_row(self.changes, y, place)
        curvatures = jnp.where(here, sy, self.curvatures)
        pairs = self.pairs + (sy > 0).astype(jnp.int32)
        return type(self)(moves, changes, inverse, curvatures, initial, pairs)

    def apply(self, g: Tree) -> tuple[Tree, Self]:
        """Hg. With no pairs, H₀ is first scaled to make that of length one, at any scale of f."""
        g = jax.tree.map(tree.widen, g)
        self = self._replace(initial=self.initial.normalised(g, self.pairs == 0))
        a = _products(self.moves, g)
        a = tree.matmul(self.inverse, a) if self._factored else a
        r = self.initial.apply(tree.sub(g, _combination(a, self.changes)))
        b = self.curvatures * a - _products(self.changes, r)
        b = tree.matmul(b, self.inverse) if self._factored else b
        return tree.add(r, _combination(b, self.moves)), self

    @property
    def _factored(self) -> bool:
        return tree.size(self.moves) > _FEW * len(self.curvatures) ** 2
