"""The uncertainty of a fit.

Each matrix is inverted in a basis in which it is nearly the identity. That basis counts as a
constant, so the derivative needs none of a factorisation, which would fail where eigenvalues meet.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.closures import without_derivative
from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.backend.precision import full_precision
from jaxopt_fo.backend.store import compiled, own_transfers
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.drivers.bounds import Bounds, as_box
from jaxopt_fo.linalg import whitening
from jaxopt_fo.linalg.whitening import Whitening
from jaxopt_fo.objective.differences import mended_jacobian
from jaxopt_fo.objective.marks import mark_of
from jaxopt_fo.objective.mean_loss import MeanLoss, require_independent_rows
from jaxopt_fo.objective.oracle import Function, evaluator, for_numbers
from jaxopt_fo.objective.squares import SumOfSquares, jacobian
from jaxopt_fo.prox.box import Box

_MOST_PARAMETERS = 20_000  # the time grows with their cube
_COPIES, _JACOBIANS = 8, 3  # of the matrix, and of a Jacobian, that the factorisation holds


class _Factors(NamedTuple):
    """The covariance is sᵢ·Cᵢⱼ·sⱼ. An error may be in range where its square is not."""

    matrix: jax.Array  # C
    scales: jax.Array  # s


class _Estimator(NamedTuple):
    """The arguments of `covariance` that choose among its formulas."""

    scaled: bool
    sandwich: bool


def _padded(matrix: jax.Array, white: Whitening) -> jax.Array:
    """A matrix in a whitened basis, with ones for its open directions, which are zero."""
    return matrix + jnp.diag(jnp.where(white.known, 0, 1).astype(matrix.dtype))


def _factors(inner: jax.Array, white: Whitening, lengths: jax.Array, noise: Any) -> _Factors:
    """From the covariance in a whitened basis, for residuals whose noise is one."""
    matrix = tree.matmul(tree.matmul(white.basis, inner), white.basis.T)
    matrix = jnp.where(white.loose[:, None] | white.loose[None, :], jnp.inf, matrix)
    scales = jnp.where(white.loose, 1.0, tree.ratio(noise, lengths))
    return _Factors(jnp.where(tree.finite(lengths), matrix, jnp.nan), scales)


def _of_fit(
    fun: SumOfSquares, x: Tree, args: Any, free: jax.Array, estimator: _Estimator
) -> _Factors:
    def residuals(x: Tree) -> jax.Array:
        return tree.ravel(fun.gathered(x, *args))[0]

    r, unravel = tree.ravel(fun.gathered(x, *args))
    r, columns = tree.scalar(r, x), jacobian(residuals, x)
    require_room("The Jacobian", columns, _JACOBIANS, "Use fewer rows or parameters.")
    columns = mended_jacobian(columns, residuals, x)
    is_padding = (r == 0) & jnp.all(columns == 0, axis=0)
    columns = jnp.where(free[:, None], columns, 0.0)
    lengths = jax.lax.stop_gradient(jax.vmap(tree.norm)(columns))
    columns = tree.ratio(columns, lengths[:, None])
    white = whitening.of_jacobian(jax.lax.stop_gradient(columns), tree.eps(x))
    columns = tree.matmul(white.basis.T, columns)
    rows = tree.scalar(jnp.sum(~is_padding), x)
    freedom = rows - tree.scalar(jnp.sum(white.known), x)

    if fun.loss == "linear" and not estimator.sandwich:
        inner = jnp.linalg.inv(_padded(tree.matmul(columns, columns.T), white))
        noise = tree.ratio(tree.norm(r), tree.root(freedom), jnp.inf) if estimator.scaled else 1.0
        return _factors(inner, white, lengths, noise)

    if fun.loss == "linear":  # which has no scale of its own, and gets one that keeps r² in range
        size = jax.lax.stop_gradient(tree.norm(r))
        fun = dataclasses.replace(fun, scale=jnp.where(size > 0, size, 1.0))
    # Huber's sandwich. Far from a minimum of its loss, a robust fit has no curvature to invert.
    curvature, scatter, rounding = fun.robust_terms(unravel(r), jax.vmap(unravel)(columns))
    curvature = _padded(tree.scalar(curvature, x), white)
    is_minimum = jnp.linalg.eigvalsh(jax.lax.stop_gradient(curvature))[0] > rounding
    bread = jnp.linalg.inv(curvature)
    inner = tree.matmul(tree.matmul(bread, tree.scalar(scatter, x)), bread)
    noise = tree.scalar(fun.scale, x) * tree.root(tree.ratio(rows, freedom, jnp.inf))
    return _factors(inner, white._replace(loose=white.loose | ~is_minimum), lengths, noise)


def _curvature(objective: Any, x: Tree, free: jax.Array) -> tuple[jax.Array, Whitening, jax.Array]:
    """The inverse of the Hessian in a whitened basis, that basis, and the units that it is in."""
    point, unravel = tree.ravel(x)

    def gradient(v: jax.Array) -> jax.Array:
        return jnp.where(free, tree.ravel(objective(unravel(v)).grad)[0], 0.0)

    def hessian_along(at: jax.Array, directions: jax.Array) -> jax.Array:
        directions = jnp.where(free[:, None], directions, 0.0)
        origin = flow.like(jnp.zeros_like(at), at)
        changes = jacobian(lambda z: gradient(at + tree.matmul(directions, z)), origin)
        return tree.matmul(changes, directions)

    def measure() -> tuple[Whitening, jax.Array]:
        hessian = jnp.where(free[:, None], jacobian(gradient, point), 0.0)
        lengths = jnp.where(tree.finite(hessian), jnp.sqrt(abs(jnp.diag(hessian))), jnp.nan)
        units = tree.ratio(1.0, lengths)
        white = whitening.of_hessian(
            lengths * point,
            units[:, None] * hessian * units[None, :],
            units * gradient(point),
            lambda move, vectors: hessian_along(point + units * move, units[:, None] * vectors),
            tree.eps(x),
        )
        return white, lengths

    white, lengths = without_derivative(measure)
    hessian = hessian_along(point, tree.ratio(white.basis, lengths[:, None]))
    return jnp.linalg.inv(_padded((hessian + hessian.T) / 2, white)), white, lengths


def _of_mean(fun: MeanLoss, x: Tree, args: Any, free: jax.Array, estimator: _Estimator) -> _Factors:
    """A is the Hessian of the sum over the rows, and B the sum of their gradients' outer products.

    The covariance is φA⁻¹, with the dispersion φ = tr(A⁻¹B)/rank, or White's sandwich A⁻¹BA⁻¹
    (1982). Both are corrected for the degrees of freedom, and no factor on the loss changes them.
    """
    inverse, white, lengths = _curvature(evaluator(fun, args), x, free)
    per_row = fun.rows.count**-0.5  # the matrices here are means, and not sums
    if not (estimator.scaled or estimator.sandwich):
        return _factors(inverse, white, lengths, per_row)

    (point, unravel), directions = tree.ravel(x), tree.ratio(white.basis, lengths[:, None])
    origin = flow.like(jnp.zeros_like(point), point)

    def at(z: jax.Array) -> Tree:
        return unravel(point + tree.matmul(directions, z))

    def of_chunk(rows: Tree, counts: jax.Array) -> tuple[jax.Array, jax.Array]:
        def losses(z: jax.Array) -> jax.Array:
            return jnp.where(counts, tree.gathered(fun.losses(at(z), rows, *args)), 0)

        gradients = jacobian(losses, origin)
        is_padding = (losses(origin) == 0) & jnp.all(gradients == 0, axis=0)
        return tree.matmul(gradients, gradients.T), tree.scalar(jnp.sum(~is_padding), x)

    scatter, share = fun.rows.mean(of_chunk, fun.rows.fitted(lambda _: of_chunk)[0])
    rank, rows = tree.scalar(jnp.sum(white.known), x), share * fun.rows.count
    if (regularizer := fun.regularizer) is not None:  # only what the rows decide counts
        penalty = jacobian(jax.grad(lambda z: tree.scalar(regularizer(at(z), *args), z)), origin)
        rank -= jnp.sum(inverse * penalty)
    correction = tree.ratio(rows, jnp.maximum(rows - rank, 0), jnp.inf)
    if estimator.sandwich:
        inner = tree.matmul(tree.matmul(inverse, scatter), inverse)
        return _factors(inner, white, lengths, per_row * tree.root(correction))
    dispersion = tree.ratio(jnp.sum(inverse * scatter), rank) * correction
    return _factors(inverse, white, lengths, per_row * tree.root(dispersion))


def _uncertainty(fun: Any, x: Tree, args: Any, box: Box | None, estimator: _Estimator) -> _Factors:
    objective = evaluator(fun, args)
    x = flow.like(x, objective.outputs(x))
    point = tree.ravel(x)[0]
    free = jnp.ones(point.size, bool)
    if box is not None:
        lower, upper = (tree.ravel(limit)[0] for limit in box.limits(x))
        free = (lower < point) & (point < upper)
    if isinstance(fun, SumOfSquares):
        matrix, scales = _of_fit(fun, x, args, free, estimator)
    elif isinstance(fun, MeanLoss):
        matrix, scales = _of_mean(fun, x, args, free, estimator)
    else:
        matrix, scales = _factors(*_curvature(objective, x, free), 1.0)
    matrix = jnp.where(free[:, None] & free[None, :], matrix, 0.0)
    return _Factors(matrix, jnp.where(free, scales, 1.0))


def _covariance(*problem: Any) -> jax.Array:
    matrix, scales = _uncertainty(*problem)
    return jnp.where(jnp.isinf(matrix), jnp.inf, scales[:, None] * matrix * scales[None, :])


def _standard_errors(fun: Any, x: Tree, *rest: Any) -> Tree:
    matrix, scales = _uncertainty(fun, x, *rest)
    return tree.ravel(x)[1](scales * tree.root(jnp.diag(matrix)))


def _checked(fun: Any, x: Tree, args: Any, bounds: Any, estimator: _Estimator) -> tuple[Any, ...]:
    """The arguments of `_uncertainty`."""
    checks.objective(fun, args)
    x = checks.as_array(x)
    box = None if bounds is None else as_box(bounds, x)
    fun, x = for_numbers(fun, x, "x")
    if tree.is_complex(x):
        raise TypeError("`x` must be real for a covariance. Fit the real and imaginary parts.")
    n, remedy = tree.size(x), "Hold most of them fixed, by passing them in `args`."
    if n > _MOST_PARAMETERS:
        raise ValueError(
            f"`x` has {n:,} parameters, and {_MOST_PARAMETERS:,} are the most. {remedy}"
        )
    require_room(f"The covariance of {n:,} parameters", x, _COPIES * n, remedy)
    if not isinstance(fun, (SumOfSquares, MeanLoss)):
        if kind := mark_of(lambda x: fun(x, *args), x):
            raise TypeError(
                f"`fun` wraps a `{kind}`, as jax.jit, functools.partial or a lambda does, and so "
                f"hides its rows. Pass the `{kind}` itself, with any further data in `args`."
            )
        if estimator.sandwich:
            raise TypeError(
                "`sandwich` needs the gradient of each row. Make `fun` with fo.mean_loss or "
                "fo.sum_of_squares."
            )
    require_independent_rows(fun, x, args)
    return fun, x, args, box, estimator


@own_transfers
@full_precision()
def covariance(
    fun: Function,
    x: Tree,
    *,
    args: tuple[object, ...] = (),
    bounds: Bounds | None = None,
    scaled: bool = True,
    sandwich: bool = False,
) -> jax.Array:
    """The covariance of the parameters at a minimiser x, in the order of `ravel_pytree`.

    For a `sum_of_squares` it is (JᵀJ)⁻¹ times the variance of the residuals, and with a robust loss
    Huber's sandwich. For a `mean_loss` it is the inverse Hessian of the sum over the rows, times a
    dispersion that their gradients show. Any other objective is read as a negative log-likelihood,
    and gives its inverse Hessian. A parameter that the data do not determine has infinity in its
    row and column, and the others keep their values.

    Args:
        fun: The objective, `fun(x, *args)`.
        x: The fitted parameters, a pytree of real arrays.
        args: Further arguments of `fun`.
        bounds: Those of the fit. A parameter on its bound is held there: its row and column are
            zero, and the others are those of the fit without it.
        scaled: Whether to estimate the variance or the dispersion from the data. Pass False if
            each residual has been divided by its true standard deviation, or each row's loss is
            exactly its negative log-likelihood. A sandwich always takes its scale from the data.
        sandwich: Whether to give the sandwich, which holds even if the noise differs from row to
            row. It needs a `sum_of_squares` or a `mean_loss`.

    >>> fo.covariance(lambda x: x @ x / 8, jnp.zeros(2)).tolist()
    [[4.0, 0.0], [0.0, 4.0]]
    """
    problem = _checked(fun, x, args, bounds, _Estimator(bool(scaled), bool(sandwich)))
    matrix: jax.Array = compiled(_covariance, given=problem)()
    return matrix


@own_transfers
@full_precision()
def standard_errors(
    fun: Function,
    x: Tree,
    *,
    args: tuple[object, ...] = (),
    bounds: Bounds | None = None,
    scaled: bool = True,
    sandwich: bool = False,
) -> Tree:
    """The roots of the diagonal of `covariance`, in the structure of x.

    Args:
        fun: The objective, `fun(x, *args)`.
        x: The fitted parameters, a pytree of real arrays.
        args: Further arguments of `fun`.
        bounds: Those of the fit. A parameter on its bound is held there, and has the error zero.
        scaled: Whether to estimate the size of the noise from the data.
        sandwich: Whether to allow for noise that differs from row to row.

    >>> mean = fo.sum_of_squares(lambda m: jnp.array([1.0, 3.0]) - m)
    >>> round(float(fo.standard_errors(mean, 2.0)), 4)
    1.0
    """
    problem = _checked(fun, x, args, bounds, _Estimator(bool(scaled), bool(sandwich)))
    return compiled(_standard_errors, given=problem)()
