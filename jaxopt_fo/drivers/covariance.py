"""The uncertainty of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.backend.store import compiled, own_transfers
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import evaluator, for_numbers
from jaxopt_fo.core.squares import SumOfSquares, jacobian

_MOST_PARAMETERS = 20_000  # the time grows with their cube
_COPIES, _JACOBIANS = 8, 3  # of the matrix, and of a Jacobian, that the factorisation holds
_ROUNDING = 16  # times eps, up to which a singular value or an eigenvalue is as good as zero


@jax.custom_jvp
def _as_inverse(inverse: jax.Array, matrix: jax.Array) -> jax.Array:
    """An inverse with its derivative, which its factors lack wherever two eigenvalues meet."""
    return inverse


@_as_inverse.defjvp
def _inverse_tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    inverse = _as_inverse(*primals)
    return inverse, -tree.matmul(tree.matmul(inverse, tangents[1]), inverse)


def _covariance(fun: Any, x: Tree, args: tuple[Any, ...], scaled: bool) -> jax.Array:
    """Either matrix is first given a unit diagonal, so that no units decide its rank."""
    objective, eps = evaluator(fun, args), tree.eps(x)
    x = flow.like(x, objective.outputs(x))
    if isinstance(fun, SumOfSquares):
        r, columns = fun.weighted(x, *args), jacobian(lambda x: fun.weighted(x, *args), x)
        require_room("The Jacobian", columns, _JACOBIANS, "Use fewer rows or parameters.")
        lengths = jax.vmap(tree.norm)(columns)
        unit = tree.ratio(columns, lengths[:, None])
        matrix = tree.matmul(unit, unit.T)
        square = jnp.pad(jax.lax.stop_gradient(unit), ((0, 0), (0, max(len(unit) - r.size, 0))))
        vectors, spectrum, _ = jnp.linalg.svd(square, full_matrices=False)
        known, values = spectrum > _ROUNDING * eps * spectrum[0], spectrum**2
        freedom = tree.scalar(r.size - jnp.sum(known), x)
        variance = tree.ratio(tree.scalar(tree.dot(r, r), x), freedom, jnp.inf) if scaled else 1.0
    else:
        hessian = jacobian(lambda x: tree.ravel(objective(x).grad)[0], x)
        lengths, variance = jnp.sqrt(abs(jnp.diag(hessian))), 1.0
        matrix = unit = tree.ratio(tree.ratio(hessian, lengths[:, None]), lengths[None, :])
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(unit))
        known = values > _ROUNDING * eps * jnp.max(abs(values))
    weights = jnp.where(known, tree.ratio(1.0, values), 0.0)
    inverse = _as_inverse(tree.matmul(vectors * weights[None, :], vectors.T), matrix)
    inverse = variance * tree.ratio(tree.ratio(inverse, lengths[:, None]), lengths[None, :])
    loose = jnp.sum(jnp.where(known[None, :], 0.0, vectors**2), axis=1) > eps**0.75
    inverse = jnp.where(loose[:, None] | loose[None, :], jnp.inf, inverse)
    return jnp.where(tree.finite(unit), inverse, jnp.nan)


@own_transfers
def covariance(
    fun: Callable[..., Any], x: Tree, *, args: tuple[Any, ...] = (), scaled: bool = True
) -> jax.Array:
    """The covariance of the parameters at a minimiser x, in the order of `ravel_pytree`.

    For a `sum_of_squares` it is (JᵀJ)⁻¹, with the rows weighted as the loss weights them. Any other
    objective is read as a negative log-likelihood, and gives its inverse Hessian. A parameter that
    the data do not determine has infinity in its row and column, and the others keep their values.

    Args:
        fun: The objective, `fun(x, *args)`.
        x: The fitted parameters, a pytree of real arrays.
        args: Further arguments of `fun`.
        scaled: Whether to multiply (JᵀJ)⁻¹ by the residuals' variance, ‖r‖²/(rows − rank). Pass
            False if each residual has been divided by its true standard deviation.

    >>> fo.covariance(lambda x: x @ x / 8, jnp.zeros(2)).tolist()
    [[4.0, 0.0], [0.0, 4.0]]
    """
    checks.objective(fun, args)
    fun, x = for_numbers(fun, checks.as_array(x), "x")
    if tree.is_complex(x):
        raise TypeError("`x` must be real for a covariance. Fit the real and imaginary parts.")
    n, remedy = tree.size(x), "Hold most of them fixed, by passing them in `args`."
    if n > _MOST_PARAMETERS:
        raise ValueError(
            f"`x` has {n:,} parameters, and {_MOST_PARAMETERS:,} are the most. {remedy}"
        )
    require_room(f"The covariance of {n:,} parameters", x, _COPIES * n, remedy)
    matrix: jax.Array = compiled(_covariance, given=(fun, x, args, bool(scaled)))()
    return matrix


@own_transfers
def standard_errors(
    fun: Callable[..., Any], x: Tree, *, args: tuple[Any, ...] = (), scaled: bool = True
) -> Tree:
    """The roots of the diagonal of `covariance`, in the structure of x.

    Args:
        fun: As in `covariance`.
        x: Likewise.
        args: Likewise.
        scaled: Likewise.

    >>> mean = fo.sum_of_squares(lambda m: jnp.array([1.0, 3.0]) - m)
    >>> round(float(fo.standard_errors(mean, 2.0)), 4)
    1.0
    """
    variances = jnp.diag(covariance(fun, x, args=args, scaled=scaled))
    numbers = checks.parameters("x", checks.numbers_of(checks.as_array(x))[0])
    return tree.ravel(numbers)[1](jnp.sqrt(variances))
