"""The leaves of a training loop that a method moves: not integers, nor those with no gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree


def _is_none(item: Any) -> bool:
    return item is None


def _is_discrete(leaf: Any) -> bool:
    is_numeric = hasattr(leaf, "dtype") or isinstance(leaf, int)
    return is_numeric and not jnp.issubdtype(getattr(leaf, "dtype", int), jnp.inexact)


def trainable(params: Tree) -> Tree:
    """The parameters with None for each integer leaf, unless all are integers."""

    def concrete(leaf: Any) -> Any:
        return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    params = jax.tree.map(concrete, params)
    if not all(map(_is_discrete, jax.tree.leaves(params))):
        params = jax.tree.map(lambda leaf: None if _is_discrete(leaf) else leaf, params)
    return checks.parameters("params", params)


def stand_in(updates: Tree, carried: Tree) -> Tree:
    """For parameters that were not passed. Where a gradient is None, the state knows the shape."""
    own = carried[0] if isinstance(carried, tuple) and carried else updates
    structure: Any = jax.tree.structure(own, _is_none)
    if structure != jax.tree.structure(updates, _is_none):
        return updates
    return jax.tree.map(lambda g, a: a if g is None else g, updates, own, is_leaf=_is_none)


def with_gradients(params: Tree, updates: Tree) -> Tree:
    """The parameters, with None wherever the gradient is None."""
    return jax.tree.map(lambda g, p: None if g is None else p, updates, params, is_leaf=_is_none)


def gradient_for(x: Tree, updates: Tree) -> Tree:
    """The gradient in the structure of the trainable parameters, with zeros for None."""

    def branch(g: Any, x: Tree) -> Tree:
        return optax.tree.zeros_like(x) if g is None or x is None else g

    return jax.tree.map(branch, updates, x, is_leaf=_is_none)


def updates_like(given: Tree, steps: Tree) -> Tree:
    """The steps in the structure of the gradient that was given, with its None and its integers."""

    def branch(g: Any, step: Tree) -> Tree:
        if g is None or step is not None:
            return None if g is None else step
        is_float0 = getattr(g, "dtype", None) == jax.dtypes.float0  # it cannot be added
        return np.zeros(g.shape, bool) if is_float0 else jnp.zeros_like(g)

    return jax.tree.map(branch, given, steps, is_leaf=_is_none)


def kept_where_none(updates: Tree, x: Tree, old: Tree, new: Tree) -> Tree:
    """A new state, which is the old one in the leaves whose gradient is None."""
    structure: Any = jax.tree.structure(x)

    def is_like_x(part: Tree) -> bool:
        return bool(jax.tree.structure(part) == structure)

    def part(old: Tree, new: Tree) -> Tree:
        if not is_like_x(old):
            return new
        return jax.tree.map(
            lambda g, a, b: a if g is None else b, updates, old, new, is_leaf=_is_none
        )

    return jax.tree.map(part, old, new, is_leaf=is_like_x)


def with_rest(x: Tree, params: Tree) -> Tree:
    """Trainable leaves with the others of the parameters."""
    return jax.tree.map(lambda a, p: p if a is None else a, x, params, is_leaf=_is_none)
