"""JAX's loops and branches, in a form that `shard_map` accepts.

There a type says over which axes of the mesh a value varies, and a count that starts at zero does
not. These make all of a carry vary as much as any part, and a branch as much as its predicate.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.versions import mark_varying, varying_axes
from jaxopt_fo.backend.xla import by_platform, traced_once

T = TypeVar("T")

_ROUND_TRIP_BYTES = 2**23  # that an accelerator can choose between in the time of asking the host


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


def either(test: Any, then: Callable[..., T], otherwise: Callable[..., T], *operands: Any) -> T:
    """A `cond` whose branches do no harm where they are not wanted. See `one_of`."""
    if not isinstance(test, jax.core.Tracer):
        return then(*operands) if test else otherwise(*operands)
    return one_of(test.astype(jnp.int32), [otherwise, then], *operands)


def one_of(index: jax.Array, branches: Iterable[Callable[..., T]], *operands: Any) -> T:
    """The result of one of some branches.

    A CPU skips the others. An accelerator would have to ask the host which to take, so it works
    them all out, unless they are large.
    """
    axes = axes_of((index, operands))
    forms = [traced_once(_varied(branch, axes)) for branch in branches]

    def skip_others() -> T:
        return jax.lax.switch(index, forms, *operands)

    def work_out_all() -> T:
        results = [form(*operands) for form in forms]
        if nbytes(results[0]) > _ROUND_TRIP_BYTES:
            return skip_others()
        return jax.tree.map(functools.partial(_selected, index), *results)

    return by_platform(cpu=skip_others, accelerator=work_out_all)


def _selected(index: jax.Array, chosen: jax.Array, *others: jax.Array) -> jax.Array:
    for place, other in enumerate(others, 1):
        chosen = chosen if other is chosen else jnp.where(index == place, other, chosen)
    return chosen


def repeated(count: int, step: Callable[[T], T], first: T) -> T:
    """A few steps. An accelerator fuses them if they are written out, and a CPU loses by that."""
    axes = axes_of(first)
    body = traced_once(_varied(step, axes))

    def loop(unroll: bool) -> T:
        return jax.lax.fori_loop(
            0, count, lambda _, c: body(c), varying(first, axes), unroll=unroll
        )

    return by_platform(cpu=lambda: loop(False), accelerator=lambda: loop(True))


def _varied(function: Callable[..., T], axes: frozenset[Any]) -> Callable[..., T]:
    return (lambda *args: varying(function(*args), axes)) if axes else function
