"""The search for units in which the rows and columns of the Jacobian K are alike.

They balance the squares of its entries, by Sinkhorn's iteration. For a large K those come from
products with random vectors, as in Bradley and Murray (2011). A small one is formed, and first
scaled as by Curtis and Reid (1972), which undoes any units that it came in.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.constrained.units import Units, roots, weighted
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.linalg.estimates import geometric_mean
from jaxopt_fo.prox.base import Prox

_FEW = 8  # products that show whether the user's units will do
_ROUNDS, _SAMPLES = 4, 32  # that find others if not, to about a tenth
_SMALL = 2**17  # entries of K, up to which it costs less to form than a hundred steps
_AVERAGINGS = 32  # of the logarithms. What they leave varies slowly from one row to the next.
_FAR_APART = 1e3  # the factor between units, below which a quasi-Newton method needs no help
_ALIKE = 5  # the factor by which chance puts the extremes of many such estimates off
_STRETCH = 1.3  # any factor that changes how a product rounds
_GENUINE = 100  # times the square of its rounding, from which an entry counts
_POWERS = 16  # steps for ‖K‖, which end a few per cent short on a grid
_MARGIN = 1.05  # on the square of that estimate


def equilibrated(terms: Terms, prox: Prox | None, x: Tree, g: Tree) -> Units:
    """The units at a start x, where f has the gradient g."""
    c, pull = terms.linearise(x)
    push = terms.pushing(x)
    first = Units.unmeasured(x, jnp.zeros_like(c))
    if tree.size(x) * c.size <= _SMALL:
        sizes = terms.entries(x)
        units = _of_entries(first, terms, prox, sizes)
        if terms.are_boxes and (prox is None or prox.exact_mapping):
            units = _by_blocks(units, sizes > 0, *units.scales(terms, x, g))
    else:
        units = _of_samples(first, terms, prox, pull, push, x)

    def power(_: Any, carry: tuple[Tree, jax.Array]) -> tuple[Tree, jax.Array]:
        scales = roots(units.columns)
        v = tree.scale(tree.ratio(1.0, carry[1]), weighted(scales, carry[0]))
        v = weighted(scales, pull(units.rows * push(v)))
        return v, tree.norm(v)

    v = tree.uniform(x, 0)
    square = flow.fori_loop(0, _POWERS, power, (v, tree.norm(v)))[1]
    norm = jnp.where(square > 0, jnp.sqrt(_MARGIN * square), 1.0)
    return units._replace(norm=norm)


def _balanced(
    units: Units,
    terms: Terms,
    prox: Prox | None,
    column_squares: Callable[[jax.Array], Tree],
    row_squares: Callable[[Tree], jax.Array],
    alike: float,
) -> Units:
    """One round, with functions that weight the squares of K by the rows and by the columns."""
    squares = column_squares(units.rows)
    columns = _inverse(squares if prox is None else prox._pooled(squares), alike)
    return units._replace(columns=columns, rows=_inverse(terms.pooled(row_squares(columns)), alike))


def scales_of_variables(terms: Terms, x: Tree) -> Tree:
    """The units of the variables, where a small Jacobian shows them to be far apart; else ones."""
    ones = optax.tree.real(optax.tree.ones_like(x))
    if tree.size(x) * terms.zero.size > _SMALL:
        return ones
    sizes = terms.entries(x)
    is_present = jnp.any(sizes > 0, axis=0)
    scales = jnp.where(is_present, jnp.exp(_logarithmic_scales(sizes)[1]), 0.0)
    scales = jnp.where(is_present, scales / geometric_mean(scales), 1.0)
    are_far_apart = jnp.max(scales) > _FAR_APART * jnp.min(scales)
    return tree.where(are_far_apart, tree.ravel(ones)[1](scales), ones)


def confirmed(scales: Tree, g: Tree, variables: int | jax.Array) -> Tree:
    """Those scales, if the gradient of f shows them too; else ones.

    A true unit is in both. Among n coefficients, one is about n times as small by chance.
    """
    slopes = tree.ravel(jax.tree.map(abs, g))[0]
    by_terms, is_known = jnp.log(tree.ravel(scales)[0]), (slopes > 0) & (slopes < jnp.inf)
    beyond_chance = jnp.maximum(abs(by_terms) - jnp.log(tree.scalar(variables, g)), 0)
    by_slopes = jnp.log(geometric_mean(jnp.where(is_known, slopes, 0.0)) / slopes)
    support = jnp.where(is_known, jnp.sign(by_terms) * by_slopes, beyond_chance)
    agreed = jnp.sign(by_terms) * jnp.clip(support, 0, abs(by_terms))
    are_far_apart = jnp.max(agreed) - jnp.min(agreed) > jnp.log(_FAR_APART)
    return tree.where(are_far_apart, scales, optax.tree.ones_like(scales))


def _logarithmic_scales(sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of rows and columns, which bring the entries near one by least squares in the logs."""
    present = (sizes > 0).astype(sizes.dtype)
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1.0))

    def averaged(_: Any, scales: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        columns = -tree.ratio(logs.sum(0) + tree.matmul(scales[0], present), present.sum(0))
        return -tree.ratio(logs.sum(1) + tree.matmul(present, columns), present.sum(1)), columns

    return flow.fori_loop(0, _AVERAGINGS, averaged, (0 * logs.sum(1), 0 * logs.sum(0)))


def _of_entries(first: Units, terms: Terms, prox: Prox | None, sizes: jax.Array) -> Units:
    unravel = tree.ravel(first.columns)[1]
    rows = jnp.exp(2 * _logarithmic_scales(sizes)[0])

    def column_squares(rows: jax.Array) -> Tree:
        return unravel(jnp.sum((jnp.sqrt(rows)[:, None] * sizes) ** 2, axis=0))

    def row_squares(columns: Tree) -> jax.Array:
        return jnp.sum((sizes * jnp.sqrt(tree.ravel(columns)[0])[None, :]) ** 2, axis=1)

    def balanced(_: Any, units: Units) -> Units:
        return _balanced(units, terms, prox, column_squares, row_squares, alike=1)

    return flow.fori_loop(0, _ROUNDS, balanced, first._replace(rows=rows))


def _by_blocks(units: Units, present: jax.Array, margins: jax.Array, slopes: jax.Array) -> Units:
    """Units in which the independent blocks of K want about the same τ.

    K̂ stays as it is if the rows of a block get a factor, and its columns the reciprocal.
    """
    count = present.shape[1]
    rows, columns = _blocks(present)

    def mean_log(sizes: jax.Array, blocks: jax.Array) -> jax.Array:
        """NaN for a block that has none."""
        logs = jax.ops.segment_sum(jnp.log(jnp.where(sizes > 0, sizes, 1.0)), blocks, count + 1)
        return logs / jax.ops.segment_sum((sizes > 0).astype(logs.dtype), blocks, count + 1)

    wanted = mean_log(margins, rows) - mean_log(slopes, columns)
    apart = wanted - jnp.nanmean(wanted)
    are_far_apart = jnp.nanmax(apart) - jnp.nanmin(apart) > jnp.log(_FAR_APART) / 2
    factors = jnp.where(are_far_apart & jnp.isfinite(apart), jnp.exp(apart), 1.0)
    flat, unravel = tree.ravel(units.columns)
    return units._replace(columns=unravel(flat * factors[columns]), rows=units.rows / factors[rows])


def _blocks(present: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each row and column, the first column of its block; for an empty row, their count."""
    count = present.shape[1]

    def of_rows(columns: jax.Array) -> jax.Array:
        return jnp.min(jnp.where(present, columns[None, :], count), axis=1)

    def spread(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        reached = jnp.min(jnp.where(present, of_rows(carry[0])[:, None], count), axis=0)
        return jnp.minimum(reached, carry[0]), jnp.any(reached < carry[0])

    first = flow.like((jnp.arange(count, dtype=jnp.int32), jnp.array(True)), present)
    columns = flow.while_loop(lambda carry: carry[1], spread, first)[0]
    return of_rows(columns), columns


def _of_samples(
    first: Units,
    terms: Terms,
    prox: Prox | None,
    pull: Callable[[jax.Array], Tree],
    push: Callable[[Tree], jax.Array],
    x: Tree,
) -> Units:
    def column_squares(rows: jax.Array, count: int = _SAMPLES) -> Tree:
        return _mean_square(lambda s: pull(jnp.sqrt(rows) * s), rows, count)

    def row_squares(columns: Tree, count: int = _SAMPLES) -> jax.Array:
        return _mean_square(lambda v: push(weighted(roots(columns), v)), x, count)

    def balanced(_: Any, units: Units) -> Units:
        return _balanced(units, terms, prox, column_squares, row_squares, _ALIKE)

    columns, rows = column_squares(first.rows, _FEW), terms.pooled(row_squares(first.columns, _FEW))
    by_column, by_row = _unevenness(columns), _unevenness(rows)
    # A round undoes any units of the columns at once. Those of the rows must be undone before it.
    begins_with_rows = by_row > jnp.maximum(by_column, 1)
    first = first._replace(rows=jnp.where(begins_with_rows, _inverse(rows, 1), first.rows))
    is_uneven = jnp.maximum(by_column, by_row) > 1
    return flow.fori_loop(0, jnp.where(is_uneven, _ROUNDS, 0), balanced, first)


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
    mean = geometric_mean(squares)

    def leaf(a: jax.Array) -> jax.Array:
        usual = mean.astype(a.dtype)
        stands_out = (a > alike * usual) | ((a > 0) & (alike * a < usual))
        return 1 / jnp.where(stands_out, a, usual)

    return jax.tree.map(leaf, squares)


def _unevenness(squares: Tree) -> jax.Array:
    """The ratio of their extremes, over that which chance would give so many."""
    flat = tree.ravel(squares)[0]
    chance = (4 * (100 * flat.size) ** (1 / _FEW)) ** 2
    return jnp.max(flat, initial=0) / chance / jnp.min(flat, where=flat > 0, initial=jnp.inf)
