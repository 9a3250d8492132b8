"""A group lasso whose groups lie along whole axes, as those of an image's total variation do.

Sums along axes are some twenty times as quick as the scatters that other labels need.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.prox.balls import magnitude
from jaxopt_fo.prox.base import Prox, spread

_FEW = 4  # entries of a group along an axis, whose slices fuse with other work where a sum does not


def group_axes(labels: np.ndarray) -> frozenset[int] | None:
    """The axes, counted from the last, along which labels differ; or None if some repeat there."""
    axes = [a for a in range(-labels.ndim, 0) if np.any(labels != labels.take([0], a))]
    distinct = labels[tuple(slice(None) if a in axes else 0 for a in range(-labels.ndim, 0))]
    return frozenset(axes) if np.bincount(np.ravel(distinct).astype(int)).max() == 1 else None


@node
class RegularGroups(Prox):
    weight: Scalar
    groups: Any  # these two are as in `GroupLasso`, by which a checkpoint knows the penalty
    count: int | None = static()
    axes: frozenset[int] = static()  # that tell the groups apart

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        """The step may be one for each group."""
        threshold, norms = step * tree.scalar(self.weight, x), self._norms(x)
        kept = jnp.where(threshold == 0, 1.0, tree.ratio(jax.nn.relu(norms - threshold), norms))
        return self._times(kept, x)

    def _value(self, x: Tree) -> Scalar:
        return tree.scalar(self.weight, x) * jnp.sum(self._norms(x))

    def _conjugate(self, v: Tree, steps: Tree) -> Tree:
        weight = tree.scalar(self.weight, v)
        squares = jax.tree.map(jnp.square, tree.scale(tree.ratio(1.0, weight), v))
        shrinkage = jax.lax.rsqrt(jnp.maximum(self._reduced(jnp.add, squares), 1))
        return self._times(jnp.where(weight > 0, shrinkage, 0.0), v)

    def _pooled(self, numbers: Tree) -> Tree:
        return self._times(self._means(numbers), optax.tree.ones_like(numbers))

    def _with_steps(self, x: Tree, steps: Tree) -> Tree:
        return self._apply(x, self._means(steps))

    def _means(self, numbers: Tree) -> jax.Array:
        totals = self._reduced(jnp.add, numbers)
        return totals * (totals.size / tree.size(numbers))

    def _norms(self, x: Tree) -> jax.Array:
        """In units of each group's largest entry nothing overflows."""
        sizes = jax.tree.map(lambda a: tree.scalar(magnitude(tree.widen(a)), x), x)
        units = jax.lax.stop_gradient(self._reduced(jnp.maximum, sizes))
        shares = self._times(tree.ratio(1.0, units), sizes)
        return units * tree.root(self._reduced(jnp.add, jax.tree.map(jnp.square, shares)))

    def _reduced(self, combine: Any, numbers: Tree) -> jax.Array:
        """One number for each group, from its entries in all leaves."""
        jax.eval_shape(lambda: spread("groups", self.groups, numbers))  # they must fit

        def leaf(a: jax.Array) -> jax.Array:
            within = [axis for axis in range(a.ndim) if axis - a.ndim not in self.axes]
            for axis in reversed(within):
                a = _along(combine, a, axis)
            return a

        return functools.reduce(combine, map(leaf, jax.tree.leaves(numbers)))

    def _times(self, factors: jax.Array, x: Tree) -> Tree:
        def leaf(a: jax.Array) -> jax.Array:
            within = [axis for axis in range(a.ndim) if axis - a.ndim not in self.axes]
            return a * jnp.expand_dims(factors, within).astype(a.dtype)

        return jax.tree.map(leaf, x)


def _along(combine: Any, a: jax.Array, axis: int) -> jax.Array:
    if 0 < a.shape[axis] <= _FEW:
        return functools.reduce(combine, jnp.unstack(a, axis=axis))
    return combine.reduce(a, axis, initial=0)
