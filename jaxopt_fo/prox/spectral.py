"""Operators on the eigenvalues or singular values of each leaf, which is a matrix or a stack.

Autodiff of a decomposition divides by the gaps in the spectrum, so these bring their own
derivatives. Where values repeat, the first is right, and higher ones are finite but leave out the
turning of the vectors among those values.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.prox.base import Prox


def _adjoint(a: jax.Array) -> jax.Array:
    return a.mT.conj()


def _assemble(left: jax.Array, values: jax.Array, right: jax.Array) -> jax.Array:
    return tree.matmul(left * values[..., None, :].astype(left.dtype), right)


def _gaps(values: jax.Array) -> jax.Array:
    """The difference of each two values, and zero where rounding has most of its digits."""
    rows, columns = values[..., :, None], values[..., None, :]
    rounding = tree.eps(values) * jnp.max(jnp.abs(values), axis=-1)[..., None, None]
    close = jnp.abs(rows - columns) <= tree.eps(values) ** 0.5 * jnp.abs(rows + columns) + rounding
    return jnp.where(close, 0.0, rows - columns)


def _divided(mapped: jax.Array, values: jax.Array, slopes: jax.Array) -> jax.Array:
    """The divided differences of a function, given by its values and slopes."""
    mean_slopes = (slopes[..., :, None] + slopes[..., None, :]) / 2
    return tree.ratio(mapped[..., :, None] - mapped[..., None, :], _gaps(values), mean_slopes)


def _diagonal(a: jax.Array) -> jax.Array:
    return jnp.diagonal(a, axis1=-2, axis2=-1).real


@jax.custom_jvp
def _eigh(a: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(a)
    return values, vectors


@_eigh.defjvp
def _eigh_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    values, vectors = _eigh(*primals)
    inner = tree.matmul(_adjoint(vectors), tree.matmul(*tangents, vectors))
    turn = tree.ratio(-1.0, _gaps(values)).astype(inner.dtype) * inner
    return (values, vectors), (_diagonal(inner), tree.matmul(vectors, turn))


def _parts(left: jax.Array, right: jax.Array, da: jax.Array) -> tuple[jax.Array, ...]:
    """A change of UΣVᴴ as Uᴴ·da·V, and the parts of da·V and Uᴴ·da beside U and V."""
    columns, rows = tree.matmul(da, _adjoint(right)), tree.matmul(_adjoint(left), da)
    inner = tree.matmul(_adjoint(left), columns)
    return inner, columns - tree.matmul(left, inner), rows - tree.matmul(inner, right)


@jax.custom_jvp
def _svd(a: jax.Array) -> tuple[jax.Array, ...]:
    return tuple(jnp.linalg.svd(a, full_matrices=False))


@_svd.defjvp
def _svd_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    left, values, right = _svd(*primals)
    inner, beside_left, beside_right = _parts(left, right, *tangents)
    sized = jnp.where(values > tree.eps(values) * values[..., :1], values, 0.0)
    factors = (
        tree.ratio(-0.5, _gaps(values)),
        tree.ratio(0.5, sized[..., :, None] + sized[..., None, :]),
    )
    together = factors[0].astype(inner.dtype) * (inner + _adjoint(inner))
    apart = factors[1].astype(inner.dtype) * (inner - _adjoint(inner))
    inverse = tree.ratio(1.0, sized).astype(inner.dtype)
    dleft = tree.matmul(left, together + apart) + beside_left * inverse[..., None, :]
    dright = tree.matmul(apart - together, right) + inverse[..., :, None] * beside_right
    return (left, values, right), (dleft, _diagonal(inner), dright)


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
    values, vectors = _eigh(a)
    mapped, slopes = jax.jvp(lambda v: f(v, number), (values,), (jnp.ones_like(values),))
    _, shift = jax.jvp(lambda n: f(values, n), (number,), (dnumber,))

    divided = _divided(mapped, values, slopes)
    back = _adjoint(vectors)
    inner = divided.astype(a.dtype) * tree.matmul(back, tree.matmul(da, vectors))
    tangent = tree.matmul(vectors, tree.matmul(inner, back)) + _assemble(vectors, shift, back)
    return _assemble(vectors, mapped, back), tangent


@jax.custom_jvp
def _shrink_singular_values(a: jax.Array, threshold: jax.Array) -> jax.Array:
    left, values, right = jnp.linalg.svd(a, full_matrices=False)
    return jnp.where(threshold == 0, a, _assemble(left, jnp.maximum(values - threshold, 0), right))


@_shrink_singular_values.defjvp
def _by_divided_differences(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    (a, threshold), (da, dthreshold) = primals, tangents
    left, values, right = _svd(a)
    kept = ((values > threshold) | (threshold == 0)).astype(values.dtype)
    mapped = kept * (values - threshold)
    sums = [v[..., :, None] + v[..., None, :] for v in (mapped, values, kept)]
    across, share = tree.ratio(sums[0], sums[1], sums[2] / 2), tree.ratio(mapped, values, kept)

    inner, beside_left, beside_right = _parts(left, right, da)
    core = _divided(mapped, values, kept).astype(a.dtype) * (inner + _adjoint(inner)) / 2
    core += across.astype(a.dtype) * (inner - _adjoint(inner)) / 2
    tangent = tree.matmul(left, tree.matmul(core, right)) - _assemble(
        left, kept * dthreshold, right
    )
    tangent += _assemble(beside_left, share, right) + _assemble(left, share, beside_right)
    return _shrink_singular_values(*primals), tangent


@jax.custom_jvp
def _singular_values(a: jax.Array) -> jax.Array:
    return jnp.linalg.svdvals(a)


_singular_values.defjvp(lambda a, da: jax.jvp(lambda a: _svd(a)[1], a, da))


def polar_factor(a: jax.Array) -> jax.Array:
    """UVᴴ, the nearest matrix with orthonormal columns."""
    is_finite = jnp.all(jnp.isfinite(a), axis=(-2, -1), keepdims=True)
    left, _, right = _svd(jnp.where(is_finite, a, 0.0))
    return jnp.where(is_finite, tree.matmul(left, right), jnp.nan)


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


@factory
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
        sums = (jnp.sum(_singular_values(tree.widen(a))) for a in jax.tree.leaves(x))
        return tree.scalar(self.weight, x) * tree.total(sums, x)


@factory
def nuclear_norm(weight: Scalar = 1.0) -> Prox:
    """weight · (the sum of the singular values), which favours low rank."""
    return NuclearNorm(checks.non_negative("weight", weight))
