"""The matrix H₀ that L-BFGS starts from: a number, or a diagonal that is learned on the way."""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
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

    def reset(self, now: bool | jax.Array) -> Self:
        """The identity, if told to."""
        return jax.tree.map(lambda d: jnp.where(now, 1.0, d), self)

    def normalised(self, g: Tree, now: jax.Array) -> Self:
        """If told to, the multiple whose step from g has length one in the metric H₀/number."""

        def factor() -> jax.Array:
            unit = tree.ratio(1.0, tree.quick_norm(g, math.inf), 1.0)
            h = tree.scale(unit, g)
            length = tree.root(tree.dot(h, self.apply(h)) / self.number)
            return tree.ratio(unit / self.number, length, 1.0)

        k = flow.either(now, factor, lambda: jnp.ones_like(self.number))
        return self._replace(number=k * self.number, diagonal=tree.scale(k, self.diagonal))

    def apply(self, v: Tree) -> Tree:
        """H₀v."""
        if self.merit is None:
            return tree.scale(self.number, v)
        earned = self.merit > math.e
        return tree.entrywise(
            lambda a, d: a * jnp.where(earned, d, self.number.astype(d.dtype)), v, self.diagonal
        )

    def fitted(self, s: Tree, y: Tree, image: Tree) -> tuple[jax.Array, Self]:
        """sᵀy, or zero if the pair is of no use, and the scaling after that pair.

        `image` is y after any preconditioner, of which H₀ is then a multiple.
        Each sum is weighted by the last H₀, which keeps it in range at any scale of f.
        """

        def terms(s: jax.Array, y: jax.Array, image: Any, d: Any = None) -> tuple[jax.Array, ...]:
            h = self.number.astype(y.dtype)
            both = tree.product(s, y), tree.product(h * image, y)
            if d is None:
                return both
            ss = tree.product(s, s)
            return *both, ss, tree.product(d * y, y), ss / d.real

        diagonal = [] if self.merit is None else [self.diagonal]
        sy, *squares = tree.sums(terms, s, y, image, *diagonal)
        sy = _sound(sy, *squares)
        curvature, yhy, *rest = (jnp.where(sy > 0, n, 1.0) for n in (sy, *squares))
        number = self.number * (curvature / yhy)
        if self.merit is None:
            return sy, self._replace(number=number)
        ss, ydy, sds = rest

        def update(d: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
            """The diagonal of the BFGS update of H₀⁻¹, after scaling H₀ to the pair."""
            a, b, c = (number.astype(d.dtype) for number in (curvature, ydy, 1 / sds))
            rest = jnp.maximum(1 - tree.product(s, s) / d * c, tree.eps(d))
            own = tree.product(d.astype(y.dtype) * y, y)
            return jnp.where(sy > 0, d * (a / (b * rest + own)), d)

        gain = jnp.where(sy > 0, yhy / ydy * (ss / self.number / sds), 1.0)
        merit = self.merit * (gain / self.merit) ** 0.1
        return sy, type(self)(number, jax.tree.map(update, self.diagonal, s, y), merit)


def _sound(sy: jax.Array, *squares: jax.Array) -> jax.Array:
    """sᵀy where it is positive and every sum is within the range of normal numbers, else zero."""
    least, most = (functools.reduce(end, squares, sy) for end in (jnp.minimum, jnp.maximum))
    return jnp.where((least > jnp.finfo(sy.dtype).tiny) & (most < jnp.inf), sy, 0.0)
