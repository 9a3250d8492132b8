"""Sets given by linear equations and inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Numbers, Scalar, Tree, node, static
from jaxopt_fo.prox.base import Prox, require_real, spread

_LEAST_COLUMN = 1e-12  # as a share of the rows that it is in


@node
class Plane(Prox):
    normal: Tree
    offset: Scalar
    one_sided: bool = static()

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        require_real("halfspace" if self.one_sided else "hyperplane", x)
        normal = spread("normal", self.normal, x)
        length = tree.norm(normal)
        unit = tree.scale(1 / length, normal)
        height = tree.dot(unit, x) - tree.scalar(self.offset, x) / length
        if self.one_sided:
            height = jnp.where(height <= 0, 0.0, height)
        return tree.add_scaled(x, -height, unit)


def _plane(normal: Tree, offset: Scalar, one_sided: bool) -> Prox:
    normal = checks.entries("normal", normal, "finite", np.isfinite)
    if not checks.traced(normal) and not any(map(np.any, jax.tree.leaves(normal))):
        raise ValueError("`normal` must not be zero.")
    return Plane(normal, checks.number("offset", offset, "finite", np.isfinite), one_sided)


@factory
def hyperplane(normal: Tree, offset: Scalar = 0.0) -> Prox:
    """normalᵀx = offset.

    >>> fo.prox.hyperplane([0, 2], 2)([5.0, 5.0]).tolist()
    [5.0, 1.0]
    """
    return _plane(normal, offset, one_sided=False)


@factory
def halfspace(normal: Tree, offset: Scalar = 0.0) -> Prox:
    """normalᵀx ≤ offset."""
    return _plane(normal, offset, one_sided=True)


@node
class Affine(Prox):
    matrix: jax.Array
    inverse: jax.Array
    target: jax.Array | None  # None stands for the row space of the matrix

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        require_real("affine", x)
        v, unravel = tree.ravel(x)
        if v.size != self.matrix.shape[1]:
            raise ValueError(
                f"The `affine` set or `subspace` lies in {self.matrix.shape[1]} dimensions, but "
                f"the parameters have {v.size} entries."
            )
        matrix, inverse = self.matrix.astype(v.dtype), self.inverse.astype(v.dtype)
        if self.target is None:
            return unravel(tree.matmul(inverse, tree.matmul(matrix, v)))
        for _ in range(2):  # the second pass removes the first one's rounding error
            v -= tree.matmul(inverse, tree.matmul(matrix, v) - self.target.astype(v.dtype))
        return unravel(v)


def _matrix(name: str, given: Any) -> Any:
    matrix = checks.entries(name, given, "finite", np.isfinite)
    matrix = jnp.asarray(matrix, float) if checks.traced(matrix) else np.asarray(matrix)
    if matrix.ndim != 2:
        raise ValueError(f"`{name}` must be a matrix, but it has shape {matrix.shape}.")
    return matrix


def _reciprocal(sizes: Any) -> Any:
    return 1 / (sizes + (sizes == 0))


def _equivalent(A: Any) -> tuple[Any, Any, Any]:
    """T, TA and the pseudo-inverse of TA, whose rank does not depend on the scale of a row.

    A concrete A gets orthonormal rows in float64, and the scale of a column does not matter either.
    """
    eps = 4 * tree.eps(jnp.zeros(())) * min(A.shape) ** 0.5
    rows = _reciprocal(abs(A).max(axis=1))
    if checks.traced(A):
        rows = jax.lax.stop_gradient(rows)
        return jnp.diag(rows), rows[:, None] * A, jnp.linalg.pinv(rows[:, None] * A, rtol=eps)
    # Entries that are rounding errors in their row must not be scaled up into equations.
    columns = np.maximum(abs(rows[:, None] * A).max(axis=0), _LEAST_COLUMN)
    left, values, _ = np.linalg.svd(rows[:, None] * A / columns, full_matrices=False)
    independent = left[:, values > eps * values[0]].T * rows
    left, values, basis = np.linalg.svd(independent @ A, full_matrices=False)
    return (left / values).T @ independent, basis, basis.T


@factory
def affine(A: Numbers, b: Numbers = 0.0) -> Prox:
    """Ax = b, for x the entries of the parameters in order. A may lack full rank.

    A is factorised here, once.

    >>> fo.prox.affine([[1, 1], [2, 2]], [1, 2])([3.0, 3.0]).round(4).tolist()
    [0.5, 0.5]
    """
    A, b = _matrix("A", A), checks.entries("b", b, "finite", np.isfinite)
    b = jnp.asarray(b, float) if checks.traced(b) else np.asarray(b)
    if b.shape not in ((), A.shape[:1]):
        raise ValueError(f"`b` must have shape {A.shape[:1]}, like the rows of A, not {b.shape}.")
    (T, matrix, inverse), arrays = _equivalent(A), jnp if checks.traced((A, b)) else np
    product = tree.matmul if arrays is jnp else np.matmul
    rows, b = _reciprocal(abs(A).max(axis=1)), arrays.broadcast_to(b, A.shape[:1])
    target = product(T, b)
    error = tree.norm(jnp.asarray(rows * (product(A, product(inverse, target)) - b)))
    miss = error > tree.eps(error) ** (1 / 3) * tree.norm(jnp.asarray(rows * b))
    if not checks.traced(miss) and miss:
        raise ValueError("Ax = b has no solution: `b` is not in the range of `A`.")
    return Affine(jnp.asarray(matrix), jnp.asarray(inverse), jnp.where(miss, jnp.nan, target))


@factory
def subspace(basis: Numbers) -> Prox:
    """The span of the columns of `basis`, which need not be independent."""
    _, matrix, inverse = _equivalent(_matrix("basis", basis).T)
    return Affine(jnp.asarray(matrix), jnp.asarray(inverse), None)
