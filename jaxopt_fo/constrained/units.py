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
_ALIKE = 5  # the factor by which chance puts the extremes of many such estimates off
_STRETCH = 1.3  # any factor that changes how a product rounds
_GENUINE = 100  # times the square of its rounding, from which an entry counts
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
            roots = _roots(units.columns)
            return terms.pooled(_mean_square(lambda v: push(weighted(roots, v))[0], x, count))

        def column_squares(units: Units, count: int) -> Tree:
            return _mean_square(lambda s: pull(jnp.sqrt(units.rows) * s), c, count)

        is_small = tree.size(x) + c.size <= _SMALL
        alike = 1 if is_small else _ALIKE

        def balanced(_: Any, units: Self) -> Self:
            squares = column_squares(units, _SAMPLES)
            squares = squares if prox is None else prox._pooled(squares)
            units = units._replace(columns=_inverse(squares, alike))
            return units._replace(rows=_inverse(row_squares(units, _SAMPLES), alike))

        columns = column_squares(first, _FEW)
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


def _mean_square(image: Callable[[Tree], Tree], like: Tree, count: int) -> Tree:
    """Of each entry of a linear map, over random vectors.

    Where terms cancel, as in u − u at the edge of a picture, rounding may be left. Unlike a true
    entry in small units it does not grow with the vector, and so it is known, and counts as zero.
    """

    def add(seed: Any, totals: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        v = tree.uniform(like, seed)
        sample = image(v)
        error = tree.add_scaled(image(tree.scale(_STRETCH, v)), -_STRETCH, sample)
        squares = jax.tree.map(tree.product, (sample, error), (sample, error))
        return tree.add_scaled(totals, 1 / count, squares)

    zero = optax.tree.real(optax.tree.zeros_like(jax.eval_shape(image, like)))
    squares, errors = flow.fori_loop(0, count, add, (zero, zero))
    return jax.tree.map(lambda a, error: jnp.where(a > _GENUINE * error, a, 0.0), squares, errors)


def _inverse(squares: Tree, alike: float) -> Tree:
    """What is empty counts as the geometric mean, and so does what is within a factor of it."""
    logs, count = tree.sums(
        lambda a: (jnp.where(a > 0, jnp.log(a), 0.0), (a > 0).astype(a.dtype)), squares
    )

    def leaf(a: jax.Array) -> jax.Array:
        usual = jnp.exp(tree.ratio(logs, count)).astype(a.dtype)
        stands_out = (a > alike * usual) | ((a > 0) & (alike * a < usual))
        return 1 / jnp.where(stands_out, a, usual)

    return jax.tree.map(leaf, squares)


def _is_uneven(squares: Tree) -> jax.Array:
    """Whether they differ by more than chance would make the extremes of so many differ."""
    flat = tree.ravel(squares)[0]
    chance = (4 * (100 * flat.size) ** (1 / _FEW)) ** 2
    return jnp.max(flat, initial=0) > chance * jnp.min(flat, where=flat > 0, initial=jnp.inf)
