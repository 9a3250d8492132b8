"""Forms of simple operations that XLA runs faster on a CPU. Other devices get the plain ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_LIBRARY_SUM = 4096  # entries, from which XLA hands a lone sum to a vectorised library
_FEW = 512  # entries that cost less to write anew than the scatter that `vmap` makes of an update


def on_cpu() -> bool:
    """Whether programs are compiled for a CPU unless told otherwise."""
    return jax.default_backend() == "cpu"


def explicitly_sharded(leaf: jax.Array) -> bool:
    """Whether a leaf is split over an explicit mesh, on which only plain sums may reduce it."""
    return any(jax.typeof(leaf).sharding.spec)


def one() -> Any:
    """The factor of an addition: a lone one runs at half the speed of a multiply-add."""
    return jax.lax.optimization_barrier(np.float32(1)) if on_cpu() else 1.0


@jax.custom_jvp
def _one_pass(parts: tuple[jax.Array, ...]) -> Any:
    zeros, axes = tuple(np.zeros((), part.dtype) for part in parts), range(parts[0].ndim)
    return tuple(jax.lax.reduce(parts, zeros, lambda p, q: tuple(map(jnp.add, p, q)), axes))


@_one_pass.defjvp
def _one_pass_jvp(primals: Any, tangents: Any) -> Any:
    """JAX's own rule unrolls the sums, and fails where one of the parts is constant."""
    return _one_pass(*primals), tuple(map(jnp.sum, *tangents))


def totals(parts: tuple[jax.Array, ...]) -> Any:
    """The sum of each of several arrays of one shape."""
    first, alone = parts[0], len(parts) == 1
    # One pass adds the entries in turn, which a long sum in float32 cannot afford.
    long = first.size > _LIBRARY_SUM and (alone or any(p.dtype != np.float64 for p in parts))
    if not on_cpu() or explicitly_sharded(first) or long:
        return [jnp.sum(part) for part in parts]
    if alone:  # under vmap, one matrix-vector product sums all lanes
        return [jnp.tensordot(first, jnp.ones_like(first), first.ndim, precision="highest")]
    return _one_pass(parts)


def once(values: T) -> T:
    """Values that many others depend on. XLA would else compile their derivation into each."""
    if not on_cpu():
        return values
    blank = jax.tree.map(jnp.zeros_like, values)
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda: values, lambda: blank)


def with_row(rows: Any, new: Any, place: jax.Array) -> Any:
    """Overwrite one row of each leaf, in place."""

    def write(rows: Any) -> Any:
        return jax.tree.map(
            lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, place, 0), rows, new
        )

    def select(rows: jax.Array, row: jax.Array) -> jax.Array:
        here = jnp.arange(len(rows), dtype=place.dtype) == place
        return jnp.where(here.reshape(-1, *[1] * row.ndim), row[None], rows)

    if sum(leaf.size for leaf in jax.tree.leaves(rows)) <= _FEW:
        return jax.tree.map(select, rows, new)
    if not on_cpu() or all(leaf.ndim < 2 for leaf in jax.tree.leaves(new)):
        return write(rows)
    # XLA would fuse the write with the reshape of each product, and copy all rows every time.
    return jax.lax.cond(jax.lax.optimization_barrier(True), write, lambda rows: rows, rows)


def when(condition: jax.Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if a condition holds, else the value.

    It is a loop of one turn or none. Unlike `lax.cond`, that copies nothing when it is skipped,
    and under `vmap` it is skipped whenever no lane needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), change(carry[1])),
        (condition, value),
    )[1]
