"""The units of the variables and of the entries of c, in which the rows and columns of K are alike.

They come from products with random vectors, as in Bradley and Murray (2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.prox.base import Prox

_FEW = 8  # products that show whether the user's units will do
_ROUNDS, _SAMPLES = 4, 32  # that find others if not, to about a tenth
_SMALL = 256  # variables and entries, up to which those cost nothing
_POWERS = 16  # steps for ‖K‖, which end a few per cent short on a grid
_MARGIN = 1.05  # on the square of that estimate


class Units(NamedTuple):
    """K̂ = √rows·K·√columns."""

    columns: Tree
    rows: jax.Array
    norm: jax.Array  # ‖K̂‖
    coupled: Tree  # one for each variable that c depends on, and else zero

    @classmethod
    def unmeasured(cls, x: Tree, zero: jax.Array) -> Self:
        ones = optax.tree.real(optax.tree.ones_like(x))
        return cls(ones, zero + 1, tree.scalar(1, x), ones)

    @classmethod
    def measured(cls, terms: Terms, prox: Prox | None, x: Tree) -> Self:
        c, pull = terms.linearise(x)
        push = jax.linear_transpose(lambda v: optax.tree.conj(pull(v)), c)
        first = cls.unmeasured(x, jnp.zeros_like(c))

        def row_squares(units: Units, count: int) -> jax.Array:
            def image(seed: Any) -> Tree:
                return push(weighted(_roots(units.columns), tree.uniform(x, seed)))[0]

            return terms.pooled(_mean_square(image, count))

        def column_squares(units: Units, count: int) -> Tree:
            def image(seed: Any) -> Tree:
                return pull(jnp.sqrt(units.rows) * tree.uniform(c, seed))

            return _mean_square(image, count)

        def balanced(_: Any, units: Self) -> Self:
            squares = column_squares(units, _SAMPLES)
            units = units._replace(
                columns=_inverse(squares if prox is None else prox._pooled(squares))
            )
            return units._replace(rows=_inverse(row_squares(units, _SAMPLES)))

        columns = column_squares(first, _FEW)
        is_small = tree.size(x) + c.size <= _SMALL
        is_uneven = is_small or _is_uneven(columns) | _is_uneven(row_squares(first, _FEW))
        units = flow.fori_loop(0, jnp.where(is_uneven, _ROUNDS, 0), balanced, first)

        def power(_: Any, carry: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
            roots = _roots(units.columns)
            v = tree.scale(tree.ratio(1.0, carry[1]), weighted(roots, carry[0]))
            v = weighted(roots, pull(units.rows * push(v)[0]))
            return v, tree.norm(v)

        v = tree.uniform(x, 0)
        square = flow.fori_loop(0, _POWERS, power, (v, tree.norm(v)))[1]
        norm = jnp.where(square > 0, jnp.sqrt(_MARGIN * square), 1.0)
        return units._replace(norm=norm, coupled=jax.tree.map(jnp.sign, columns))

    def of_move(self, move: Tree) -> jax.Array:
        """The length of a move of x."""
        return tree.norm(weighted(jax.tree.map(jax.lax.rsqrt, self.columns), move))

    def of_slope(self, slope: Tree) -> jax.Array:
        return tree.norm(weighted(_roots(self.columns), slope))

    def of_multipliers(self, s: jax.Array) -> jax.Array:
        return tree.norm(s * jax.lax.rsqrt(self.rows))

    def of_terms(self, c: jax.Array) -> jax.Array:
        return tree.norm(c * jnp.sqrt(self.rows))


def weighted(weights: Tree, v: Tree) -> Tree:
    return tree.entrywise(jnp.multiply, v, weights)


def _roots(squares: Tree) -> Tree:
    return jax.tree.map(jnp.sqrt, squares)


def _mean_square(image: Callable[[Any], Tree], count: int) -> Tree:
    def add(seed: Any, total: Tree) -> Tree:
        sample = image(seed)
        return tree.add_scaled(total, 1 / count, jax.tree.map(tree.product, sample, sample))

    zero = optax.tree.real(optax.tree.zeros_like(jax.eval_shape(image, 0)))
    return flow.fori_loop(0, count, add, zero)


def _inverse(squares: Tree) -> Tree:
    """An empty row or column gets the geometric mean of the others."""
    logs, count = tree.sums(
        lambda a: (jnp.where(a > 0, jnp.log(a), 0.0), (a > 0).astype(a.dtype)), squares
    )
    usual = jnp.exp(tree.ratio(logs, count))
    return jax.tree.map(lambda a: 1 / jnp.where(a > 0, a, usual.astype(a.dtype)), squares)


def _is_uneven(squares: Tree) -> jax.Array:
    """Whether they differ by more than chance would make the extremes of so many differ."""
    flat = tree.ravel(squares)[0]
    chance = (4 * (100 * flat.size) ** (1 / _FEW)) ** 2
    return jnp.max(flat, initial=0) > chance * jnp.min(flat, where=flat > 0, initial=jnp.inf)
