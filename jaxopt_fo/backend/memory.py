"""Refusal of results that cannot fit, before any work is spent on them."""

import math
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxopt_fo.backend.versions import equations

_LANES = 1009  # a length by which the axis of a batch is known


def nbytes(shapes: Any) -> int:
    """The size of a tree of arrays, or of their shapes and dtypes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def batched_bytes(function: Callable[[Any], Any], x: Any) -> int:
    """The size of all intermediates of a function that each lane of a batch needs for itself."""
    batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((_LANES, *a.shape), a.dtype), x)
    program = jax.make_jaxpr(jax.vmap(function))(batch).jaxpr
    results = (v.aval for equation in equations(program) for v in equation.outvars)
    return nbytes([a for a in results if _LANES in getattr(a, "shape", ())]) // _LANES


def _capacity() -> float:
    """The memory of the devices together, or of the host where they report none."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit * jax.device_count())
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * jax.process_count()
    except (AttributeError, ValueError):  # not a POSIX system
        return math.inf


def require_room(what: str, shapes: Any, copies: int, remedy: str) -> None:
    """Raise if so many copies of a tree exceed the memory."""
    needed, capacity = nbytes(shapes) * copies, _capacity()
    if needed > capacity:
        raise ValueError(
            f"{what} would take {needed / 1e9:,.1f} GB, and there are {capacity / 1e9:,.1f} GB "
            f"of memory. {remedy}"
        )
