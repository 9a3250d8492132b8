"""The limited-memory BFGS approximation of the inverse Hessian.

With the last moves as the rows of S, the changes of gradient as those of Y, R the upper triangle of
SYᵀ, and W = R⁻¹S, the two-loop recursion for Hg needs no loop:

    a = Wg,   r = H₀(g − Yᵀa),   Hg = r + Wᵀ(diag(R)a − Yr).

A new pair adds the row w = s/sᵀy to W, and takes (wᵢᵀy)w from each row wᵢ. So no row depends on an
earlier pair, and the pairs can lie in a ring. W is kept as its two factors, and that change is made
in R⁻¹, which is small. With few variables it is quicker to make it in W. The state then has W in
the place of S and the identity in that of R⁻¹, so it is still a pair of factors.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_fo.backend import xla
from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.backend.precision import in_full
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.methods.scaling import Scaling
from jaxopt_fo.objective.padding import ROOMS, Padding

First: TypeAlias = Callable[[Tree], Tree] | None  # a matrix, of which H₀ is a multiple

LONG_MEMORY = 30  # pairs, the most that the default keeps
_SHORT = 12  # entries of a row, up to which plain sums are quicker than a matrix product


def _products(rows: Tree, v: Tree) -> jax.Array:
    """The inner product of each row with v."""

    def product(stack: jax.Array, leaf: jax.Array) -> jax.Array:
        leaf = leaf.astype(stack.dtype).conj()
        if leaf.size <= _SHORT or xla.explicitly_sharded(leaf):
            return jnp.sum(stack * leaf[None], axis=range(1, stack.ndim)).real
        return in_full(lambda own: jnp.tensordot(stack, leaf, leaf.ndim, precision=own)).real

    return tree.total(jax.tree.leaves(jax.tree.map(product, rows, v)), v)


def _times(weights: jax.Array, rows: jax.Array) -> jax.Array:
    """Each row times its weight."""
    return jnp.expand_dims(weights.astype(rows.dtype), range(1, rows.ndim)) * rows


def _combination(weights: jax.Array, rows: Tree) -> Tree:
    def combination(stack: jax.Array) -> jax.Array:
        if stack.size <= _SHORT * len(stack):
            return jnp.sum(_times(weights, stack), axis=0)
        factors = weights.astype(stack.dtype)
        return in_full(lambda own: jnp.tensordot(factors, stack, 1, precision=own))

    return jax.tree.map(combination, rows)


def require_pairs(x: Tree, memory: int) -> None:
    """Refuse a memory whose moves and changes of gradient cannot fit."""
    what = f"{memory:,} pairs of {tree.size(x):,} variables"
    require_room(what, x, 2 * memory, "Lower `memory`, or use fo.conjugate_gradient.")


def shared_capacity(pairs: int, padding: Padding) -> int:
    """The rows for so many pairs. The default keeps fewer for few variables, which would else each
    have programs of their own."""
    return max(pairs, LONG_MEMORY) if padding.room == ROOMS[0] else pairs


class Secants(NamedTuple):
    moves: Tree  # S
    changes: Tree  # Y
    inverse: jax.Array  # R⁻¹
    curvatures: jax.Array  # diag(R)
    initial: Scaling
    pairs: jax.Array  # added since the memory was last empty

    @classmethod
    def empty(cls, x: Tree, memory: int, diagonal: bool) -> Self:
        """A memory with no pairs."""
        require_pairs(x, memory)
        zero = jax.tree.map(lambda leaf: jnp.zeros_like(tree.widen(leaf)), x)
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (memory, *leaf.shape)), zero)
        eye = jnp.eye(memory, dtype=tree.scalar_dtype(x))
        return cls(
            rows, rows, eye, jnp.zeros_like(eye[0]), Scaling.identity(zero, diagonal), jnp.int32(0)
        )

    def forget(self, now: bool | jax.Array) -> Self:
        """Drop all pairs, if told to."""
        return self._replace(initial=self.initial.reset(now), pairs=jnp.where(now, 0, self.pairs))

    def multiplied(self) -> Self:
        """The same with W in the place of S."""
        moves = jax.vmap(_combination, (0, None))(self.inverse, self.moves)
        return self._replace(
            moves=moves, inverse=jnp.eye(len(self.inverse), dtype=self.inverse.dtype)
        )

    def add(
        self, s: Tree, y: Tree, multiplied: bool, first: First = None, ring: int | None = None
    ) -> Self:
        """Put a pair in the place of the oldest, unless its curvature is not positive.

        The ring has all rows, or only so many.
        """
        s, y = jax.tree.map(tree.widen, (s, y))
        sy, initial = self.initial.fitted(s, y, y if first is None else first(y))
        s, y = jax.tree.map(lambda leaf: jnp.where(sy > 0, leaf, 0.0), (s, y))
        places = jnp.arange(len(self.curvatures), dtype=jnp.int32)
        length = jnp.int32(len(places) if ring is None else ring)
        place = jax.lax.rem(self.pairs, length)
        here, kept = places == place, (places != place) & (places < jnp.minimum(self.pairs, length))

        def updated(rows: jax.Array, row: jax.Array, products: jax.Array) -> jax.Array:
            shares = jnp.where(kept, -products, here.astype(products.dtype))
            old = jnp.where(jnp.expand_dims(kept, range(1, rows.ndim)), rows, 0.0)
            return old + _times(shares, tree.scale(tree.ratio(1.0, sy), row)[None])

        def replaced(rows: jax.Array, row: jax.Array) -> jax.Array:
            """By a mask, which fuses. Under `vmap` an index would mean a scatter and two copies."""
            return jnp.where(jnp.expand_dims(here, range(1, rows.ndim)), row[None], rows)

        if multiplied:
            products, inverse = _products(self.moves, y), self.inverse
            moves = jax.tree.map(lambda rows, s: updated(rows, s, products), self.moves, s)
            changes = jax.tree.map(replaced, self.changes, y)
        else:
            moves, changes = (
                xla.with_row(self.moves, s, place),
                xla.with_row(self.changes, y, place),
            )
            products = tree.matmul(self.inverse, jnp.where(kept, _products(moves, y), 0.0))
            inverse = updated(self.inverse, here.astype(sy.dtype), products)
        curvatures = jnp.where(here, sy, self.curvatures)
        pairs = self.pairs + (sy > 0).astype(jnp.int32)
        return type(self)(moves, changes, inverse, curvatures, initial, pairs)

    def apply(self, g: Tree, multiplied: bool, first: First = None) -> tuple[Tree, Self]:
        """Hg. With no pairs and no first matrix, that has length one, at any scale of f."""
        g = jax.tree.map(tree.widen, g)
        if first is None:
            self = self._replace(initial=self.initial.normalised(g, self.pairs == 0))
        a = _products(self.moves, g)
        a = a if multiplied else tree.matmul(self.inverse, a)
        r = tree.sub(g, _combination(a, self.changes))
        r = self.initial.apply(r if first is None else first(r))
        b = self.curvatures * a - _products(self.changes, r)
        b = b if multiplied else tree.matmul(b, self.inverse)
        return tree.add(r, _combination(b, self.moves)), self
