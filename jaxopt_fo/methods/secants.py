"""The limited-memory BFGS approximation of the inverse Hessian.

With the last moves as the columns of S, the changes of gradient as those of Y, and R the upper
triangle of SᵀY, the two-loop recursion for Hg is

    a = R⁻¹Sᵀg,   r = H₀(g − Ya),   Hg = r + SR⁻ᵀ(diag(R)a − Yᵀr).

R⁻¹ is kept up to date, so that this takes a few matrix products and no loop. The pairs lie in a
ring. With few variables the recursion itself is quicker, and R⁻¹ is left unused.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend import xla
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.methods.scaling import Scaling

_FEW = 12  # variables, up to which the two loops are quicker than the products with R⁻¹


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


_line = functools.partial(
    jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
)
_with_line = functools.partial(jax.lax.dynamic_update_index_in_dim, allow_negative_indices=False)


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
        return self._replace(initial=self.initial.reset(now), pairs=jnp.where(now, 0, self.pairs))

    def add(self, s: Tree, y: Tree) -> Self:
        """Put a pair in the place of the oldest, unless its curvature is not positive."""
        s, y = jax.tree.map(tree.widen, (s, y))
        sy, initial = self.initial.fitted(s, y)
        sound, place = sy > 0, jax.lax.rem(self.pairs, np.int32(len(self.curvatures)))
        s, y = jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0.0), (s, y))
        moves, changes = xla.with_row((self.moves, self.changes), (s, y), place)
        new = self._replace(
            moves=moves,
            changes=changes,
            curvatures=_with_line(self.curvatures, sy, place, 0),
            initial=initial,
            pairs=self.pairs + sound.astype(jnp.int32),
        )
        if tree.size(s) <= _FEW:
            return new
        here = self._places() == place
        others = self._held(jnp.where(here, 0.0, _products(moves, y)))
        column = tree.ratio(
            jnp.where(here, 1.0, -self._held(tree.matmul(self.inverse, others))), sy
        )
        column = jnp.where(jnp.isfinite(column), column, 0.0)
        inverse = jnp.where(
            here[None, :], column[:, None], jnp.where(here[:, None], 0.0, self.inverse)
        )
        return new._replace(inverse=inverse)

    def apply(self, g: Tree) -> tuple[Tree, Self]:
        """Hg. With no pairs, H₀ is first scaled to make that of length one, at any scale of f."""
        g = jax.tree.map(tree.widen, g)
        self = self._replace(initial=self.initial.normalised(g, self.pairs == 0))
        return self._by_loops(g) if tree.size(g) <= _FEW else self._by_products(g), self

    def _by_products(self, g: Tree) -> Tree:
        a = self._held(tree.matmul(self.inverse, self._held(_products(self.moves, g))))
        r = self.initial.apply(tree.sub(g, _combination(a, self.changes)))
        b = self._held(self.curvatures * a - _products(self.changes, r))
        return tree.add(r, _combination(self._held(tree.matmul(b, self.inverse)), self.moves))

    def _by_loops(self, g: Tree) -> Tree:
        m, weights = np.int32(len(self.curvatures)), self._held(tree.ratio(1.0, self.curvatures))
        oldest = jax.lax.rem(self.pairs, m)

        def pair(k: jax.Array) -> Any:
            place = jnp.where(oldest + k < m, oldest + k, oldest + k - m)
            return jax.tree.map(lambda a: _line(a, place), (self.moves, self.changes, weights))

        def back(q: Tree, k: jax.Array) -> tuple[Tree, jax.Array]:
            s, y, weight = pair(k)
            a = weight * tree.dot(s, q)
            return tree.add_scaled(q, -a, y), a

        def forth(r: Tree, both: tuple[jax.Array, jax.Array]) -> tuple[Tree, None]:
            s, y, weight = pair(both[0])
            return tree.add_scaled(r, both[1] - weight * tree.dot(y, r), s), None

        q, a = jax.lax.scan(back, g, self._places(), reverse=True)
        return jax.lax.scan(forth, self.initial.apply(q), (self._places(), a))[0]

    def _places(self) -> jax.Array:
        return jnp.arange(len(self.curvatures), dtype=jnp.int32)

    def _held(self, v: jax.Array) -> jax.Array:
        """A number for each pair, and zero for each empty place."""
        return jnp.where(self._places() < self.pairs, v, 0.0)
