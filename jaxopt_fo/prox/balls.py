"""Norm balls, the simplex and the second-order cone. A whole pytree counts as one vector."""

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.prox.base import Prox, require_real
from jaxopt_fo.prox.slices import along


def magnitude(x: jax.Array) -> jax.Array:
    """|x| by entry, with derivative zero at zero for complex entries too."""
    return jnp.where(x == 0, 0.0, jnp.abs(jnp.where(x == 0, 1.0, x)))


def with_magnitude(x: jax.Array, size: jax.Array) -> jax.Array:
    """The entries of x, with their signs or phases kept and their magnitudes replaced."""
    phase = tree.ratio(x, magnitude(x).astype(x.dtype)) if jnp.iscomplexobj(x) else jnp.sign(x)
    return jnp.where(size == 0, 0.0, phase * size.astype(x.dtype))


def _onto_simplex(v: jax.Array, total: jax.Array) -> jax.Array:
    # Only differences from the level matter, and only down to −total. Shifting by the largest entry
    # finds the level among large entries, and shifting by that keeps the digits of small ones.
    order, mass = jax.lax.stop_gradient((-jnp.sort(-v), total))

    def level_above(shift: jax.Array) -> jax.Array:
        known = jnp.maximum(order - shift, order[0] - shift - 2 * mass)
        return jnp.max((jnp.cumsum(known) - mass) / jnp.arange(1, v.size + 1, dtype=v.dtype))

    shift = order[0] + level_above(order[0])
    shifted = v - shift
    support = (shifted > level_above(shift)) | (v == order[0])
    level = (jnp.sum(shifted, where=support) - total) / jnp.sum(support, dtype=v.dtype)
    return jnp.where(
        support & (shifted < level) | ~support & (level == level), 0.0, shifted - level
    )


def _inside(x: Tree, projected: Tree, radius: jax.Array, order: int) -> Tree:
    """x where it lies in the ball, else its projection, pulled in if rounding has left it out."""
    excess = jax.lax.stop_gradient(tree.ratio(tree.norm(projected, order), radius))
    pull = jnp.where(excess > 1, (1 - 2 * tree.eps(x)) / excess, 1.0)
    inside = (tree.norm(x, order) <= radius) & (radius > 0)
    return jax.tree.map(lambda a, b: jnp.where(inside, a, b), x, tree.scale(pull, projected))


def _finite(radius: jax.Array) -> jax.Array:
    """A stand-in for an infinite radius in the branch that it never takes."""
    return jnp.where(jnp.isinf(radius), 1.0, radius)


@node
class Simplex(Prox):
    total: Scalar

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        require_real("simplex", x)
        v, unravel = tree.ravel(x)
        return unravel(_onto_simplex(v, tree.scalar(self.total, x)))


@factory
def simplex(total: Scalar = 1.0, *, axis: int | None = None) -> Prox:
    """x ≥ 0 with entries that sum to `total`. With `axis`, each slice along it in each leaf.

    >>> fo.prox.simplex()([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]
    """
    return along(axis, Simplex(checks.positive("total", total)))


@node
class L1Ball(Prox):
    radius: Scalar

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        radius = tree.scalar(self.radius, x)
        sizes, unravel = tree.ravel(jax.tree.map(magnitude, x))
        shrunk = unravel(_onto_simplex(sizes, _finite(radius)))
        return _inside(x, jax.tree.map(with_magnitude, x, shrunk), radius, 1)


@factory
def l1_ball(radius: Scalar = 1.0, *, axis: int | None = None) -> Prox:
    """Σ|xᵢ| ≤ radius. With `axis`, each slice along it in each leaf."""
    return along(axis, L1Ball(checks.non_negative("radius", radius)))


@node
class L2Ball(Prox):
    radius: Scalar

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        radius, length = tree.scalar(self.radius, x), tree.norm(x)
        length = jnp.where((length > radius) & (length > 0), length, 1.0)
        unit = tree.entrywise(lambda a: a / length.astype(a.dtype), x)
        return _inside(x, tree.scale(_finite(radius), unit), radius, 2)


@factory
def l2_ball(radius: Scalar = 1.0, *, axis: int | None = None) -> Prox:
    """‖x‖ ≤ radius. With `axis`, each slice along it in each leaf.

    >>> fo.prox.l2_ball(2.0)([0.0, 8.0]).tolist()
    [0.0, 2.0]
    """
    return along(axis, L2Ball(checks.non_negative("radius", radius)))


@node
class LinfBall(Prox):
    radius: Scalar

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        def project(a: jax.Array) -> jax.Array:
            radius = tree.scalar(self.radius, a)
            return jnp.where(magnitude(a) < radius, a, with_magnitude(a, _finite(radius)))

        return tree.entrywise(project, x)


@factory
def linf_ball(radius: Scalar = 1.0) -> Prox:
    """|xᵢ| ≤ radius for every entry, real or complex."""
    return LinfBall(checks.non_negative("radius", radius))


@node
class SecondOrderCone(Prox):
    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        require_real("second_order_cone", x)
        v, unravel = tree.ravel(x)
        u, t = v[:-1], v[-1]
        length = tree.norm(u)
        height = jnp.where(length <= -t, 0.0, length / 2 + t / 2)
        surface = jnp.append(tree.ratio(height, length) * u, height)
        return unravel(jnp.where(length <= t, v, surface))


@factory
def second_order_cone() -> Prox:
    """‖u‖ ≤ t, where t is the last entry of the parameters and u all the others.

    >>> fo.prox.second_order_cone()([4.0, 0.0]).tolist()
    [2.0, 2.0]
    """
    return SecondOrderCone()
