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

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree


def _products(rows: Tree, v: Tree) -> jax.Array:
    """The inner product of each row with v."""

    def product(stack: jax.Array, leaf: jax.Array) -> jax.Array:
        leaf = leaf.astype(stack.dtype).conj()
        if any(jax.typeof(leaf).sharding.spec):  # an explicit mesh has no rule for this contraction
            return jnp.sum(stack * leaf[None], axis=range(1, stack.ndim)).real
        return jnp.tensordot(stack, leaf, leaf.ndim, precision="highest").real

    return tree.total(jax.tree.leaves(jax.tree.map(product, rows, v)), v)


def _combination(weights: jax.Array, rows: Tree) -> Tree:
    return jax.tree.map(
        lambda stack: jnp.tensordot(weights.astype(stack.dtype), stack, 1, precision="highest"),
        rows,
    )


class Secants(NamedTuple):
    moves: Tree  # Sᵀ
    changes: Tree  # Yᵀ
    inverse: jax.Array  # R⁻¹
    curvatures: jax.Array  # diag(R)
    initial: Tree  # H₀: a number, or a diagonal in the structure of the parameters
    count: jax.Array  # of the pairs since the memory was last empty

    @classmethod
    def empty(cls, x: Tree, memory: int, diagonal: bool) -> Self:
        """A memory with no pairs."""
        zero = jax.tree.map(lambda leaf: jnp.zeros_like(tree.widen(leaf)), x)
        rows = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (memory, *leaf.shape)), zero)
        square = jnp.zeros((memory, memory), tree.scalar_dtype(x))
        initial = jax.tree.map(lambda a: a.real + 1, zero) if diagonal else tree.scalar(1, x)
        return cls(rows, rows, square, square[0], initial, jnp.int32(0))

    def forget(self, now: jax.Array) -> Self:
        """Drop all pairs, if told to."""
        return self._replace(
            inverse=jnp.where(now, 0.0, self.inverse), count=jnp.where(now, 0, self.count)
        )

    def add(self, s: Tree, y: Tree, diagonal: bool) -> Self:
        """Put a pair in the place of the oldest, unless its curvature is not positive."""
        s, y = jax.tree.map(tree.widen, (s, y))
        sy, yy = tree.dot(s, y), tree.dot(y, y)
        sound = (sy > 0) & jnp.isfinite(sy + yy + 1 / sy + 1 / yy)
        sy, yy = jnp.where(sound, sy, 1.0), jnp.where(sound, yy, 1.0)
        s, y = jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0.0), (s, y))

        place = self.count % len(self.curvatures)
        here = jnp.arange(len(self.curvatures), dtype=place.dtype) == place
        moves, changes = jax.tree.map(
            lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, place, 0),
            (self.moves, self.changes),
            (s, y),
        )
        others = jnp.where(here[:, None] | here[None, :], 0.0, self.inverse)
        column = jnp.where(here, 1.0, -tree.matmul(others, _products(moves, y))) / sy
        inverse = jnp.where(here[None, :] & sound, column[:, None], others)

        initial = self._diagonal(s, y, sy, yy) if diagonal else sy / yy
        initial = jax.tree.map(lambda new, old: jnp.where(sound, new, old), initial, self.initial)
        curvatures = jnp.where(here, sy, self.curvatures)
        count = self.count + sound.astype(jnp.int32)
        return type(self)(moves, changes, inverse, curvatures, initial, count)

    def _diagonal(self, s: Tree, y: Tree, sy: jax.Array, yy: jax.Array) -> Tree:
        """Gilbert and Lemaréchal's H₀: scale H₀⁻¹ to the pair, update it by BFGS, keep the diagonal."""
        old = jax.tree.map(lambda d: jnp.where(self.count > 0, d, 1.0), self.initial)
        size = tree.dot(y, tree.entrywise(jnp.multiply, y, old)) / sy
        along = tree.dot(s, tree.entrywise(jnp.divide, s, old))

        def update(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
            a, b, c = (number.astype(d.dtype) for number in (size, along, sy))
            rest = jnp.maximum(1 - jnp.abs(s) ** 2 / d / b, tree.eps(d))
            return 1 / (a / d * rest + jnp.abs(y) ** 2 / c)

        return jax.tree.map(update, old, s, y)

    def apply(self, g: Tree, diagonal: bool) -> Tree:
        """Hg. With no pairs it is g scaled to length one, whatever the scale of f."""
        g = jax.tree.map(tree.widen, g)
        a = tree.matmul(self.inverse, _products(self.moves, g))
        q = tree.sub(g, _combination(a, self.changes))
        r = (
            tree.entrywise(jnp.multiply, q, self.initial)
            if diagonal
            else tree.scale(self.initial, q)
        )
        b = tree.matmul(self.curvatures * a - _products(self.changes, r), self.inverse)
        unit = tree.scale(tree.ratio(1.0, tree.root(tree.dot(g, g))), g)
        return jax.tree.map(
            lambda known, first: jnp.where(self.count > 0, known, first),
            tree.add(r, _combination(b, self.moves)),
            unit,
        )
