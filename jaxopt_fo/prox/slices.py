"""A set for each slice of an array."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.prox.base import Prox


def by_slices(action: Callable[..., jax.Array], axis: int, x: Tree, *others: Tree) -> Tree:
    """Apply an action on vectors to each slice along an axis of each leaf."""

    def leaf(first: jax.Array, *rest: jax.Array) -> jax.Array:
        if not -first.ndim <= axis < first.ndim:
            raise ValueError(
                f"`axis` is {axis}, but a leaf has the shape {first.shape}. Use fo.prox.per_leaf "
                "to leave it out."
            )
        if not first.size:
            return first
        moved = [jnp.moveaxis(a, axis, -1) for a in (first, *rest)]
        rows = jax.vmap(action)(*(a.reshape(-1, first.shape[axis]) for a in moved))
        return jnp.moveaxis(rows.reshape(moved[0].shape), -1, axis)

    return jax.tree.map(leaf, x, *others)


@node
class Slices(Prox):
    each: Prox
    axis: int = static()

    @property
    def is_manifold(self) -> bool:
        return self.each.is_manifold

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        return by_slices(lambda x, g: self.each.gradient_mapping(x, g, step), self.axis, x, g)

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        return by_slices(lambda v: self.each(v, step), self.axis, x)

    def _tangent(self, x: Tree, v: Tree) -> Tree:
        return by_slices(self.each._tangent, self.axis, x, v)

    def _pooled(self, numbers: Tree) -> Tree:
        return by_slices(self.each._pooled, self.axis, numbers)


def along(axis: Any, each: Prox) -> Prox:
    """A set, as its factory's argument `axis` asks for it."""
    if axis is None:
        return each
    if not isinstance(axis, numbers.Integral) or isinstance(axis, bool):
        raise TypeError(f"`axis` must be one whole number or None, not {axis!r}.")
    return Slices(each, int(axis))
