"""Penalties on entries and on groups of entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Numbers, Scalar, Tree, node, static
from jaxopt_fo.objective.padding import Padding
from jaxopt_fo.prox.balls import magnitude, with_magnitude
from jaxopt_fo.prox.base import Prox, padded_spread, require_real, spread, with_nan_of
from jaxopt_fo.prox.box import clip
from jaxopt_fo.prox.regular_groups import RegularGroups, group_axes


def _weights(name: str, weights: Tree) -> Tree:
    wanted = "zero or positive, and finite"
    return checks.entries(name, weights, wanted, lambda w: np.isfinite(w) & (w >= 0))


@node
class ElasticNet(Prox):
    """Σ l1·|x| + l2·|x|²/2, over x ≥ 0 if it is one-sided."""

    l1: Tree
    l2: Tree
    one_sided: bool = static(default=False)
    needs_leaves = False

    @property
    def exact_mapping(self) -> bool:
        return True

    def _spread(self, x: Tree) -> tuple[Tree, Tree]:
        if self.one_sided:
            require_real("non_negative_l1", x)
        return spread("weight", self.l1, x), spread("weight", self.l2, x)

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        def shrink(a: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            a, t = tree.widen(a), step.astype(l1.dtype)
            if jnp.iscomplexobj(a):
                shrunk = with_magnitude(a, jax.nn.relu(magnitude(a) - t * l1))
                shrunk = jnp.where(t * l1 == 0, a, shrunk)
            elif self.one_sided:
                shrunk = jax.nn.relu(a - t * l1)
            else:
                shrunk = jnp.where(jnp.abs(a) < t * l1, 0.0, a - jnp.sign(a) * t * l1)
            return shrunk / (1 + t * l2).astype(a.dtype)

        return jax.tree.map(shrink, x, *self._spread(x))

    def _conjugate(self, v: Tree, steps: Tree) -> Tree:
        def leaf(v: jax.Array, t: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            inside = jnp.minimum(v, l1) if self.one_sided else clip(v, -l1, l1)
            return inside + (v - inside) * (l2 / (l2 + t))

        return jax.tree.map(leaf, v, steps, *self._spread(v))

    def _weighted(self, factors: Tree) -> Prox:
        l1, l2 = (tree.entrywise(jnp.multiply, w, factors) for w in self._spread(factors))
        return ElasticNet(l1, l2, self.one_sided)

    def _padded(self, padding: Padding) -> Prox:
        l1, l2 = (padded_spread("weight", w, padding) for w in (self.l1, self.l2))
        return ElasticNet(l1, l2, self.one_sided)

    def _value(self, x: Tree) -> Scalar:
        def value(a: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            size = magnitude(tree.widen(a))
            return jnp.sum(size * (l1 + l2 * size / 2))

        return tree.total(jax.tree.leaves(jax.tree.map(value, x, *self._spread(x))), x)

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        def mapping(x: jax.Array, g: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            # The definition, arranged so that a small gradient is not lost beside x.
            t = jnp.asarray(step, x.dtype)
            least = jnp.full_like(x, -jnp.inf) if self.one_sided else g - l1
            return (clip(x / t, least, g + l1) + l2 * x) / (1 + t * l2)

        def leaf(x: jax.Array, g: jax.Array, l1: jax.Array, l2: jax.Array) -> jax.Array:
            if not jnp.iscomplexobj(x):
                return tree.entrywise(mapping, x, g, l1, l2)
            t = jnp.asarray(step, x.dtype)
            moved = x - t * g
            held = magnitude(moved) <= t.real * l1
            pulled = jnp.where(held, x / t, g + with_magnitude(moved, l1))
            return (pulled + l2.astype(x.dtype) * x) / (1 + t * l2.astype(x.dtype))

        return with_nan_of(g, jax.tree.map(leaf, x, g, *self._spread(x)))


@factory
def l1(weight: Tree = 1.0) -> Prox:
    """Σ weightᵢ·|xᵢ|. The weight is a number, an array or a pytree.

    >>> prox = fo.prox.l1([1, 2])
    >>> prox([3.0, -1.0]).tolist(), float(prox.value([3.0, -1.0]))
    ([2.0, 0.0], 5.0)
    """
    return ElasticNet(_weights("weight", weight), 0.0)


@factory
def non_negative_l1(weight: Tree = 1.0) -> Prox:
    """Σ weightᵢ·xᵢ over x ≥ 0."""
    return ElasticNet(_weights("weight", weight), 0.0, one_sided=True)


@factory
def squared_l2(weight: Tree = 1.0) -> Prox:
    """½ Σ weightᵢ·|xᵢ|²."""
    return ElasticNet(0.0, _weights("weight", weight))


@factory
def elastic_net(l1: Tree = 1.0, l2: Tree = 1.0) -> Prox:
    """Σ l1·|xᵢ| + ½ Σ l2·|xᵢ|². For scikit-learn's, l1 = α·l1_ratio and l2 = α·(1 − l1_ratio)."""
    return ElasticNet(_weights("l1", l1), _weights("l2", l2))


@node
class GroupLasso(Prox):
    weight: Any
    groups: Tree
    count: int | None = static()

    def _weight(self, x: Tree) -> jax.Array:
        count, weight = self.count or len(jax.tree.leaves(x)), tree.scalar(self.weight, x)
        if weight.shape not in ((), (count,)):
            raise ValueError(f"`weight` must be a number, or one for each of the {count} groups.")
        return weight

    def _labels(self, x: Tree) -> Tree:
        """The group of each entry, or of each leaf."""
        if self.count is None:
            leaves, structure = jax.tree.flatten(x)
            return jax.tree.unflatten(structure, range(len(leaves)))
        return jax.tree.map(lambda a: a.astype(jnp.int32), spread("groups", self.groups, x))

    def _norms(self, x: Tree) -> tuple[jax.Array, jax.Array, Tree]:
        """The weight and the norm of each group, and the labels."""
        leaves, labels = jax.tree.leaves(x), self._labels(x)
        count, weight = self.count, self._weight(x)
        if count is None:
            norms = jnp.stack([tree.norm(leaf).astype(weight.dtype) for leaf in leaves])
            return weight, norms, labels

        sizes = jnp.concatenate([magnitude(a).astype(weight.dtype).ravel() for a in leaves])
        flat = jnp.concatenate([label.ravel() for label in jax.tree.leaves(labels)])
        # In units of each group's largest entry nothing overflows, and a sum of deviations from
        # the mean stays accurate where a long sum in turn does not.
        units = jax.lax.stop_gradient(jnp.zeros(count, weight.dtype).at[flat].max(sizes))
        squares = tree.ratio(sizes, units[flat]) ** 2
        members = jnp.bincount(flat, length=count).astype(weight.dtype)
        means = jax.lax.stop_gradient(
            tree.ratio(jax.ops.segment_sum(squares, flat, count), members)
        )
        totals = members * means + jax.ops.segment_sum(squares - means[flat], flat, count)
        return weight, units * tree.root(totals), labels

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        """The step may be one for each group."""
        weight, norms, labels = self._norms(x)
        kept = jnp.where(
            step * weight == 0, 1.0, tree.ratio(jax.nn.relu(norms - step * weight), norms)
        )
        return jax.tree.map(lambda a, label: a * kept[label].astype(a.dtype), x, labels)

    def _means(self, numbers: Tree) -> jax.Array:
        """Of each group, for numbers that are not negative."""
        roots, ones = jax.tree.map(tree.root, numbers), optax.tree.ones_like(numbers)
        return tree.ratio(self._norms(roots)[1], self._norms(ones)[1]) ** 2

    def _pooled(self, numbers: Tree) -> Tree:
        means = self._means(numbers)
        spread_out = jax.tree.map(lambda label: means[label], self._labels(numbers))
        return tree.add(optax.tree.zeros_like(numbers), spread_out)

    def _with_steps(self, x: Tree, steps: Tree) -> Tree:
        return with_nan_of(x, self._apply(x, self._means(steps)))

    def _value(self, x: Tree) -> Scalar:
        weight, norms, _ = self._norms(x)
        return jnp.sum(weight * norms)


@factory
def group_lasso(weight: Numbers = 1.0, groups: Tree = None) -> Prox:
    """Σ weight_G·‖x_G‖ over groups G that do not overlap.

    Args:
        weight: One number, or one for each group in the order of the labels.
        groups: The label 0, 1, 2, ... of each entry: an array that broadcasts against the
            parameters, or a pytree of such. By default each leaf is a group.

    >>> fo.prox.group_lasso(2.5, groups=[0, 0, 1])([3.0, 4.0, 1.0]).tolist()
    [1.5, 2.0, 0.0]
    """
    count = None
    if groups is not None:
        wanted = "whole numbers from 0 to 2**24"
        groups = checks.entries("groups", groups, wanted, lambda a: a == a // 1 % 2**24)
        if checks.traced(groups):
            raise TypeError("`groups` fixes the structure of the penalty, and cannot be traced.")
        count = 1 + int(max(np.max(labels) for labels in jax.tree.leaves(groups)))
    weight = _weights("weight", weight)
    if (
        isinstance(groups, np.ndarray)
        and np.ndim(weight) == 0
        and (axes := group_axes(groups)) is not None
    ):
        return RegularGroups(weight, groups, count, axes)
    return GroupLasso(weight, groups, count)
