"""Operators on the eigenvalues or singular values of each leaf, which is a matrix or a stack.

Autodiff of a decomposition divides by the gaps in the spectrum, so these bring their own
derivatives, which stay finite where values repeat.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.prox.base import Prox


def _adjoint(a: jax.Array) -> jax.Array:
    return a.mT.conj()


def _assemble(left: jax.Array, values: jax.Array, right: jax.Array) -> jax.Array:
    return tree.matmul(left * values[..., None, :].astype(left.dtype), right)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_eigenvalues(f: Callable[..., jax.Array], a: jax.Array, number: jax.Array) -> jax.Array:
    """f(·, number) applied to a Hermitian matrix."""
    values, vectors = jnp.linalg.eigh(a)
    return _assemble(vectors, f(values, number), _adjoint(vectors))


@_on_eigenvalues.defjvp
def _daleckii_krein(
    f: Callable[..., jax.Array], primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    (a, number), (da, dnumber) = primals, tangents
    values, vectors = jnp.linalg.eigh(a)
    mapped, slopes = jax.jvp(lambda v: f(v, number), (values,), (jnp.ones_like(values),))
    _, shift = jax.jvp(lambda n: f(values, n), (number,), (dnumber,))

    rows, columns = values[..., :, None], values[..., None, :]
    close = jnp.abs(rows - columns) <= tree.eps(a) ** 0.5 * jnp.abs(rows + columns)
    gaps = jnp.where(close, 0.0, rows - columns)
    mean_slopes = (slopes[..., :, None] + slopes[..., None, :]) / 2
    divided = tree.ratio(mapped[..., :, None] - mapped[..., None, :], gaps, mean_slopes)
    back = _adjoint(vectors)
    inner = divided.astype(a.dtype) * tree.matmul(back, tree.matmul(da, vectors))
    tangent = tree.matmul(vectors, tree.matmul(inner, back)) + _assemble(vectors, shift, back)
    return _assemble(vectors, mapped, back), tangent


@jax.custom_jvp
def _shrink_singular_values(a: jax.Array, threshold: jax.Array) -> jax.Array:
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    return jnp.where(threshold == 0, a, _assemble(left, jnp.maximum(values - threshold, 0), right))


@_shrink_singular_values.defjvp
def _through_gram_matrix(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    def factor(square: jax.Array, threshold: jax.Array) -> jax.Array:
        kept = square > threshold**2
        shrunk = 1 - threshold / jnp.sqrt(jnp.where(kept, square, 1.0))
        return jnp.where(kept | (threshold == 0), shrunk, 0.0)

    def shrink(a: jax.Array, threshold: jax.Array) -> jax.Array:
        if a.shape[-2] < a.shape[-1]:
            return shrink(a.mT, threshold).mT
        return tree.matmul(a, _on_eigenvalues(factor, tree.matmul(_adjoint(a), a), threshold))

    return _shrink_singular_values(*primals), jax.jvp(shrink, primals, tangents)[1]


def _require_matrices(name: str, x: Tree, square: bool) -> None:
    for path, leaf in jax.tree.leaves_with_path(x):
        if leaf.ndim < 2 or (square and leaf.shape[-1] != leaf.shape[-2]):
            raise ValueError(
                f"`{name}` needs {'square ' * square}matrices, but x{jax.tree_util.keystr(path)} "
                f"has shape {leaf.shape}. Choose the leaves with fo.prox.per_leaf."
            )


@node
class PsdCone(Prox):
    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        def floor(values: jax.Array, least: jax.Array) -> jax.Array:
            return jnp.where(values <= least, least, values)

        def project(a: jax.Array) -> jax.Array:
            b = _on_eigenvalues(floor, (a + _adjoint(a)) / 2, tree.scalar(0, a))
            return (b + _adjoint(b)) / 2

        _require_matrices("psd_cone", x, square=True)
        return tree.entrywise(project, x)


def psd_cone() -> Prox:
    """The symmetric or Hermitian positive semidefinite matrices.

    >>> fo.prox.psd_cone()([[2.0, 0.0], [0.0, -1.0]]).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """
    return PsdCone()


@node
class NuclearNorm(Prox):
    weight: Scalar

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        _require_matrices("nuclear_norm", x, square=False)
        threshold = step * tree.scalar(self.weight, x)
        return tree.entrywise(lambda a: _shrink_singular_values(a, tree.scalar(threshold, a)), x)

    def _value(self, x: Tree) -> Scalar:
        _require_matrices("nuclear_norm", x, square=False)
        sums = (jnp.sum(jnp.linalg.svdvals(tree.widen(a))) for a in jax.tree.leaves(x))
        return tree.scalar(self.weight, x) * tree.total(sums, x)


def nuclear_norm(weight: Scalar = 1.0) -> Prox:
    """weight · (the sum of the singular values), which favours low rank."""
    return NuclearNorm(checks.non_negative("weight", weight))
