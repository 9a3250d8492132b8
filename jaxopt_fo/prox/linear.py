"""Sets given by linear equations and inequalities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.prox.base import Prox, require_real, spread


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


def hyperplane(normal: Tree, offset: Scalar = 0.0) -> Prox:
    """normalᵀx = offset.

    >>> fo.prox.hyperplane([0, 2], 2)([5.0, 5.0]).tolist()
    [5.0, 1.0]
    """
    return _plane(normal, offset, one_sided=False)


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


def _matrix(name: str, given: Any) -> jax.Array:
    matrix = jnp.asarray(checks.entries(name, given, "finite", np.isfinite), float)
    if matrix.ndim != 2:
        raise ValueError(f"`{name}` must be a matrix, but it has shape {matrix.shape}.")
    return matrix


def affine(A: Any, b: Any = 0.0) -> Prox:
    """Ax = b, for x the entries of the parameters in order. A may lack full rank.

    A is factorised here, once.

    >>> fo.prox.affine([[1, 1], [2, 2]], [1, 2])([3.0, 3.0]).round(4).tolist()
    [0.5, 0.5]
    """
    A, b = _matrix("A", A), jnp.asarray(checks.entries("b", b, "finite", np.isfinite), float)
    if b.shape not in ((), A.shape[:1]):
        raise ValueError(f"`b` must have shape {A.shape[:1]}, like the rows of A, not {b.shape}.")
    inverse, b = jnp.linalg.pinv(A), jnp.broadcast_to(b, A.shape[:1])
    miss = tree.norm(tree.matmul(A, tree.matmul(inverse, b)) - b) > tree.eps(b) ** (
        1 / 3
    ) * tree.norm(b)
    if not checks.traced(miss) and miss:
        raise ValueError("Ax = b has no solution: `b` is not in the range of `A`.")
    return Affine(A, inverse, jnp.where(miss, jnp.nan, b))


def subspace(basis: Any) -> Prox:
    """The span of the columns of `basis`, which need not be independent."""
    rows = _matrix("basis", basis).T
    return Affine(rows, jnp.linalg.pinv(rows), None)
