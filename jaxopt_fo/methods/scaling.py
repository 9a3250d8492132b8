"""The matrix H₀ that L-BFGS starts from: a number, or a diagonal that is learned on the way."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree

_TRUSTED = 1e30  # a merit that takes some forty pairs to wear off


class Scaling(NamedTuple):
    """sᵀy/yᵀy, and perhaps Gilbert and Lemaréchal's diagonal.

    A diagonal that changes at each step spoils the conjugacy of the steps, so it must earn its use:
    in its metric, new pairs must be closer to parallel, by a factor e in cos² on average.
    """

    number: jax.Array
    diagonal: Tree
    merit: jax.Array | None  # that factor, as a geometric mean over the last ten pairs or so

    @classmethod
    def identity(cls, x: Tree, learned: bool) -> Self:
        one = tree.scalar(1, x)
        ones = jax.tree.map(lambda leaf: jnp.ones_like(leaf.real), x)
        return cls(one, ones, one) if learned else cls(one, None, None)

    @classmethod
    def of_sizes(cls, sizes: Tree) -> Self:
        """The diagonal that measures each variable by its size, and is trusted for long."""
        one = tree.scalar(1, sizes)
        return cls(one, jax.tree.map(jnp.square, sizes), _TRUSTED * one)

    def apply(self, v: Tree) -> Tree:
        """H₀v."""
        if self.merit is None:
            return tree.scale(self.number, v)
        earned = self.merit > math.e
        return tree.entrywise(
            lambda a, d: a * jnp.where(earned, d, self.number.astype(d.dtype)), v, self.diagonal
        )

    def fitted(self, s: Tree, y: Tree) -> tuple[jax.Array, Self]:
        """sᵀy, or zero if the pair is of no use, and the scaling after that pair."""
        if self.merit is None:
            sy, yy = tree.sums(lambda s, y: (tree.product(s, y), tree.product(y, y)), s, y)
            sy = _sound(sy, yy)
            return sy, self._replace(number=jnp.where(sy > 0, tree.ratio(sy, yy), self.number))

        def terms(s: jax.Array, y: jax.Array, d: jax.Array) -> tuple[jax.Array, ...]:
            yy, ss = tree.product(y, y), tree.product(s, s)
            return tree.product(s, y), yy, ss, yy * d.real, ss / d.real

        sy, *squares = tree.sums(terms, s, y, self.diagonal)
        sy = _sound(sy, *squares)
        curvature, yy, ss, ydy, sds = (jnp.where(sy > 0, n, 1.0) for n in (sy, *squares))

        def update(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
            """The diagonal of the BFGS update of H₀⁻¹, after scaling H₀ to the pair."""
            a, b, c = (number.astype(d.dtype) for number in (curvature, ydy, sds))
            rest = jnp.maximum(1 - tree.product(s, s) / d / c, tree.eps(d))
            return jnp.where(sy > 0, a / (b / d * rest + tree.product(y, y)), d)

        number = jnp.where(sy > 0, curvature / yy, self.number)
        merit = self.merit * (yy / ydy * ss / sds / self.merit) ** 0.1
        return sy, type(self)(number, jax.tree.map(update, self.diagonal, s, y), merit)


def _sound(sy: jax.Array, *squares: jax.Array) -> jax.Array:
    """sᵀy where it is positive and every sum is within the range of normal numbers, else zero."""
    sums, limits = jnp.stack([sy, *squares]), jnp.finfo(sy.dtype)
    return jnp.where(jnp.all((sums > limits.tiny) & (sums < limits.max)), sy, 0.0)
