"""Spheres and orthonormal frames, after Absil, Mahony and Sepulchre (2008). They are not convex."""

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.prox.base import Prox, with_nan_of
from jaxopt_fo.prox.slices import along
from jaxopt_fo.prox.spectral import polar_factor


class Manifold(Prox):
    @property
    def is_manifold(self) -> bool:
        return True

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        """Its limit for a short step, the Riemannian gradient. A long step could flip x."""
        return with_nan_of(g, self._tangent(x, g))


@node
class Sphere(Manifold):
    radius: Scalar

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        return tree.scale(tree.scalar(self.radius, x), _direction(x))

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        normal = _direction(x)
        return tree.add_scaled(v, -tree.dot(normal, v), normal)


def _direction(x: Tree) -> Tree:
    """x/‖x‖. All points are equally near to zero, which gets the one with equal entries."""
    is_zero = tree.norm(x) == 0
    x = jax.tree.map(lambda a: jnp.where(is_zero, 1.0, tree.widen(a)), x)
    length = tree.norm(x)
    return jax.tree.map(lambda a: a / length.astype(a.dtype), x)


@factory
def sphere(radius: Scalar = 1.0, *, axis: int | None = None) -> Prox:
    """‖x‖ = radius. With `axis`, each slice along it in each leaf.

    >>> fo.prox.sphere(axis=1)([[0.0, 0.5], [-2.0, 0.0]]).tolist()
    [[0.0, 1.0], [-1.0, 0.0]]
    """
    return along(axis, Sphere(checks.positive("radius", radius)))


@node
class Stiefel(Manifold):
    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        for path, leaf in jax.tree.leaves_with_path(x):
            if leaf.ndim < 2 or leaf.shape[-2] < leaf.shape[-1]:
                raise ValueError(
                    "`stiefel` needs matrices with at least as many rows as columns, but "
                    f"`x{jax.tree_util.keystr(path)}` has the shape {leaf.shape}. Transpose it, "
                    "use fo.prox.sphere for a vector, or fo.prox.per_leaf to leave it out."
                )
        return tree.entrywise(polar_factor, x)

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        def tangent(v: jax.Array, x: jax.Array) -> jax.Array:
            inner = tree.matmul(x.mT.conj(), v)
            return v - tree.matmul(x, (inner + inner.mT.conj()) / 2)

        return tree.entrywise(tangent, v, x)


@factory
def stiefel() -> Prox:
    """Each leaf has orthonormal columns. It is a matrix, or a stack of them.

    >>> abs(fo.prox.stiefel()([[3.0, 0.0], [0.0, 0.5], [0.0, 0.0]])).round(4).tolist()
    [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
    """
    return Stiefel()
