"""Options, and forms of simple operations, that suit XLA. The code is right without."""

import functools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.platforms import by_platform

P = ParamSpec("P")
T = TypeVar("T")

_FEW_PARTS = 48  # of an array, whose own kernels compile within a second or two


def compiler_options(keeps_kernels: bool = False) -> dict[str, Any]:
    """XLA makes one kernel of a small loop. That is several times as fast, but how it rounds
    depends on the program around it."""
    users = re.findall(r"--xla_disable_hlo_passes=(\S+)", os.environ.get("XLA_FLAGS", ""))
    unmerged = {"xla_disable_hlo_passes": ",".join([*users, "small-while-loop-hoisting"])}
    return _full_width() | (unmerged if keeps_kernels else {})


@functools.cache
def _full_width() -> dict[str, Any]:
    """Left to itself, XLA uses half the width of AVX-512."""
    wishes: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    options = {k: v for k, v in wishes.items() if k not in os.environ.get("XLA_FLAGS", "")}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # this release does not know them
        return {}
    return options


def explicitly_sharded(leaf: jax.Array) -> bool:
    """Whether a leaf is split over an explicit mesh, on which only plain sums may reduce it."""
    return any(jax.typeof(leaf).sharding.spec)


def traced_once(function: Callable[P, T]) -> Callable[P, T]:
    """A function that both of those forms may call, at the price of one."""
    return cast(Callable[P, T], jax.jit(function, inline=True))


def unfused(compute: Callable[[], T], blank: T) -> T:
    """A branch that is always taken, and that XLA cannot see through."""
    return by_platform(
        cpu=lambda: jax.lax.cond(jax.lax.optimization_barrier(True), compute, lambda: blank),
        accelerator=compute,
    )


def once(values: T) -> T:
    """Values that many others depend on. XLA would else compile their derivation into each."""
    return unfused(lambda: values, jax.tree.map(jnp.zeros_like, values))


def together_once(numbers: T) -> T:
    """`once` for a tree of single booleans and small integers, which then share one kernel."""
    leaves, structure = jax.tree.flatten(numbers)
    together = once(jnp.stack([jnp.asarray(leaf, jnp.int8) for leaf in leaves]))
    parts = (a.astype(jnp.result_type(leaf)) for a, leaf in zip(together, leaves, strict=True))
    apart: T = jax.tree.unflatten(structure, parts)
    return apart


def split(array: jax.Array, sizes: Sequence[int]) -> Sequence[jax.Array]:
    """Cut the last axis into parts. Many get offsets that XLA cannot see, so that parts of one size
    share their kernels. It would else compile each anew, at some 20 ms and 1 MB for each use."""
    if isinstance(array, np.ndarray):
        return np.split(array, np.cumsum(sizes[:-1]), -1)

    def plain(array: jax.Array) -> Sequence[jax.Array]:
        return jax.lax.split(array, sizes, array.ndim - 1)

    if len(sizes) <= _FEW_PARTS:
        return plain(array)

    @jax.custom_jvp
    def shared(array: jax.Array) -> Sequence[jax.Array]:
        offsets = jax.lax.optimization_barrier(list(np.cumsum([0, *sizes[:-1]], dtype=np.int32)))
        cut = functools.partial(
            jax.lax.dynamic_slice_in_dim, array, axis=array.ndim - 1, allow_negative_indices=False
        )
        return list(map(cut, offsets, sizes))

    shared.defjvp(lambda x, dx: (shared(*x), list(plain(*dx))))  # whose transpose is one pass
    return shared(array)


def with_row(rows: Any, new: Any, place: jax.Array) -> Any:
    """Overwrite one row of each leaf, in place."""

    def write() -> Any:
        return jax.tree.map(
            lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, place, 0), rows, new
        )

    # XLA would fuse the write of a matrix with its later reshape, and copy all rows every time.
    return write() if all(leaf.ndim < 2 for leaf in jax.tree.leaves(new)) else unfused(write, rows)
