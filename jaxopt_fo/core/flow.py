"""JAX's loops and branches, in forms that suit `shard_map`, accelerators, and lanes in lockstep.

Under `shard_map` a type says over which axes of the mesh a value varies, and a count that
starts at zero does not. These make all of a carry vary as much as any part, and a branch as much as
its predicate.

Under `vmap`, JAX gives each lane a copy of all that a branch reads. So in lockstep there are no
branches: all are worked out, as `vmap` would do too, and each lane picks its own result.
"""

import contextvars
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.platforms import by_platform, may_be_batched, setting
from jaxopt_fo.backend.versions import mark_varying, varying_axes
from jaxopt_fo.backend.xla import traced_once

T = TypeVar("T")

_ROUND_TRIP_BYTES = 2**23  # that an accelerator can choose between in the time of asking the host
_STEPS_A_TEST = 16  # of a loop of unknown length, on an accelerator
_LANES = "jaxopt_fo.lanes"
_IN_LOCKSTEP = contextvars.ContextVar("in lockstep", default=False)


def in_lockstep(lane: Callable[..., T], in_axes: Any = 0) -> Callable[..., T]:
    """The `vmap` of a function whose loops and branches know that other lanes share them."""

    def told(*args: Any) -> T:
        with setting(_IN_LOCKSTEP, True):
            return lane(*args)

    return jax.vmap(told, in_axes, axis_name=_LANES)


def is_in_lockstep() -> bool:
    return _IN_LOCKSTEP.get()


def largest_of_lanes(count: jax.Array) -> jax.Array:
    """One count for all lanes in lockstep."""
    return jnp.max(jax.lax.all_gather(count, _LANES)) if is_in_lockstep() else count


def any_lane(flag: jax.Array) -> jax.Array:
    """As the test of a loop, it spares `vmap` a choice between two carries for each lane."""
    return largest_of_lanes(flag)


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


def short_loop(count: Any, most: int, step: Callable[[Any, T], T], first: T) -> T:
    """A `fori_loop` from zero. An accelerator takes the `most` turns, and never asks the host."""
    body = traced_once(step)

    def masked(k: jax.Array, carry: T) -> T:
        return _picked(jnp.int32(k < count), [carry, body(jnp.int32(k), carry)])

    return by_platform(
        cpu=lambda: fori_loop(0, count, body, first),
        accelerator=lambda: fori_loop(0, most, masked, like(first, count)),
    )


def long_loop(lower: Any, upper: Any, step: Callable[[Any, T], T], first: T) -> T:
    """A `fori_loop` with traced limits. An accelerator asks the host only after several steps."""
    body = traced_once(step)

    def in_blocks() -> T:
        def block(index: Any, carry: T) -> T:
            start = lower + index * _STEPS_A_TEST
            return fori_loop(0, _STEPS_A_TEST, lambda k, c: body(start + jnp.int32(k), c), carry)

        blocks = jnp.maximum(upper - lower, 0) // _STEPS_A_TEST
        carry = fori_loop(jnp.zeros_like(blocks), blocks, block, first)
        return fori_loop(lower + blocks * _STEPS_A_TEST, upper, body, carry)

    return by_platform(cpu=lambda: fori_loop(lower, upper, body, first), accelerator=in_blocks)


def scan(step: Callable[[T, Any], tuple[T, Any]], first: T, xs: Any) -> tuple[T, Any]:
    axes = axes_of((first, xs))
    return jax.lax.scan(_varied(step, axes), varying(first, axes), xs)


def cond(test: Any, then: Callable[..., T], otherwise: Callable[..., T], *operands: Any) -> T:
    if is_in_lockstep():
        return _picked(jnp.asarray(test, jnp.int32), [otherwise(*operands), then(*operands)])
    axes = axes_of((test, operands))
    return jax.lax.cond(test, _varied(then, axes), _varied(otherwise, axes), *operands)


def when(test: Any, work: Callable[[], T], otherwise: T) -> T:
    """A branch that reads the user's data, and needs no derivative in reverse mode.

    Where a `vmap` may come that is not ours, it is a loop of at most one turn: that copies none.
    """
    if is_in_lockstep() or not may_be_batched():
        return cond(test, work, lambda: otherwise)
    return while_loop(lambda c: c[0], lambda c: (~c[0], work()), (test, otherwise))[1]


def one_or_other(test: Any, then: Callable[[], T], otherwise: Callable[[], T], blank: T) -> T:
    """Two branches like that of `when`, whose results are like `blank`."""
    if is_in_lockstep() or not may_be_batched():
        return cond(test, then, otherwise)
    return when(test, then, when(~test, otherwise, blank))


def switch(index: jax.Array, branches: Iterable[Callable[[], T]]) -> T:
    if is_in_lockstep():
        return _picked(index, [branch() for branch in branches])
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
    if is_in_lockstep():
        return _picked(index, [branch(*operands) for branch in branches])
    axes = axes_of((index, operands))
    forms = [traced_once(_varied(branch, axes)) for branch in branches]

    def skip_others() -> T:
        return jax.lax.switch(index, forms, *operands)

    def work_out_all() -> T:
        results = [form(*operands) for form in forms]
        return skip_others() if nbytes(results[0]) > _ROUND_TRIP_BYTES else _picked(index, results)

    return by_platform(cpu=skip_others, accelerator=work_out_all)


def _picked(index: jax.Array, results: list[T]) -> T:
    picked: T = jax.tree.map(functools.partial(_selected, index), *results)
    return picked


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
