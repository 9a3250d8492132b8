"""JAX's loops and branches, in a form that `shard_map` accepts.

There a type says over which axes of the mesh a value varies, and a count that starts at zero does
not. These make all of a carry vary as much as any part, and a branch as much as its predicate.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax

from jaxopt_fo.backend.versions import mark_varying, varying_axes

T = TypeVar("T")


def axes_of(tree: Any) -> frozenset[Any]:
    """The axes over which any leaf varies. Outside `shard_map` there are none."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*map(varying_axes, tracers))


def varying(tree: T, axes: frozenset[Any]) -> T:
    """The same values, all varying over these axes."""
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: mark_varying(leaf, tuple(axes - axes_of(leaf))), tree)


def like(tree: T, other: Any) -> T:
    """The same values, varying as others do. A tangent must vary as its point does."""
    return varying(tree, axes_of(other))


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], first: T) -> T:
    axes = axes_of(first)
    return jax.lax.while_loop(going, _varied(step, axes), varying(first, axes))


def fori_loop(lower: Any, upper: Any, step: Callable[[Any, T], T], first: T) -> T:
    axes = axes_of((lower, upper, first))
    lower = like(lower, upper)
    return jax.lax.fori_loop(lower, upper, _varied(step, axes), varying(first, axes))


def scan(step: Callable[[T, Any], tuple[T, Any]], first: T, xs: Any) -> tuple[T, Any]:
    axes = axes_of((first, xs))
    return jax.lax.scan(_varied(step, axes), varying(first, axes), xs)


def cond(test: Any, then: Callable[..., T], otherwise: Callable[..., T], *operands: Any) -> T:
    axes = axes_of((test, operands))
    return jax.lax.cond(test, _varied(then, axes), _varied(otherwise, axes), *operands)


def switch(index: jax.Array, branches: Iterable[Callable[[], T]]) -> T:
    return jax.lax.switch(index, [_varied(branch, axes_of(index)) for branch in branches])


def _varied(function: Callable[..., T], axes: frozenset[Any]) -> Callable[..., T]:
    return (lambda *args: varying(function(*args), axes)) if axes else function
