"""Refusal of results that cannot fit, before any work is spent on them."""

import contextlib
import contextvars
import math
import os
import pathlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_fo.backend.platforms import setting
from jaxopt_fo.backend.versions import equations, is_tracing

# A loop or a callback may cost anything, and a step can leave the domain of a root or a logarithm.
_OF_ANY_COST = {"while", "pure_callback", "io_callback"}
_NOT_LIGHT = _OF_ANY_COST | {"scan", "random_bits", "sqrt", "rsqrt", "pow", "log", "log1p"}
_LANES = 1009  # a length by which the axis of a batch is known
_ARGUMENTS: contextvars.ContextVar[Any] = contextvars.ContextVar("arguments", default=None)


def nbytes(shapes: Any) -> int:
    """The size of a tree of arrays, or of their shapes and dtypes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def _batched(function: Callable[[Any], Any], x: Any) -> Any:
    batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((_LANES, *a.shape), a.dtype), x)
    return jax.make_jaxpr(jax.vmap(function))(batch).jaxpr


def batched_bytes(function: Callable[[Any], Any], x: Any) -> int:
    """The size of all intermediates of a function that each lane of a batch needs for itself."""
    return bytes_along(_batched(function, x), _LANES)


def bytes_along(program: Any, length: int) -> int:
    """The size of the intermediates of a jaxpr, for each place on the axis of this length."""
    results = (v.aval for equation in equations(program) for v in equation.outvars)
    return nbytes([a for a in results if length in getattr(a, "shape", ())]) // length


def can_batch(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether lanes can run a function side by side.

    A callback may have no rule for that, and one for input or output cannot wait for other lanes.
    Only the default generator of random numbers draws for each lane from its own key.
    """
    try:
        program = _batched(function, x)
    except (NotImplementedError, ValueError):
        return False
    return not any(map(_needs_own_turn, equations(program)))


def _needs_own_turn(equation: Any) -> bool:
    dtypes = (str(getattr(operand.aval, "dtype", "")) for operand in equation.invars)
    has_other_keys = any(dtype.startswith("key<") and dtype != "key<fry>" for dtype in dtypes)
    return has_other_keys or equation.primitive.name == "io_callback"


def holds_reference(program: Any) -> bool:
    """Whether a jaxpr reads a `jax.Ref`, which only one call at a time may have."""
    return any(hasattr(variable.aval, "inner_aval") for variable in program.constvars)


def is_light(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether a function is a few passes over x that are defined everywhere, whatever it prints."""
    program, size = jax.make_jaxpr(lambda x: function(x))(x), sum(map(np.size, jax.tree.leaves(x)))
    return all(
        equation.primitive.name not in _NOT_LIGHT
        and all(math.prod(getattr(v.aval, "shape", ())) <= 4 * size + 64 for v in equation.invars)
        for equation in equations(program.jaxpr)
        if equation.outvars
    )


def has_loops(program: Any) -> bool:
    """Whether a jaxpr has any."""
    return any(equation.primitive.name in ("while", "scan") for equation in equations(program))


def has_steady_cost(program: Any) -> bool:
    """Whether a jaxpr takes about as long on any data."""
    return not any(equation.primitive.name in _OF_ANY_COST for equation in equations(program))


def has_effects(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether a call can be noticed, as that of `jax.debug.print` can."""
    return bool(jax.make_jaxpr(lambda x: function(x))(x).effects)


def working_on(data: Any) -> contextlib.AbstractContextManager[None]:
    """A plain call with these arguments, whose devices will hold all that it makes."""
    return setting(_ARGUMENTS, _ARGUMENTS.get() if is_tracing() else data)


def default_device() -> Any:
    chosen = jax.config.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _holders(like: Any) -> set[Any]:
    """The devices that will hold arrays like these."""
    default, arguments = default_device(), _ARGUMENTS.get()
    is_placed_later = arguments is None and is_tracing()
    if is_placed_later or not jax.sharding.get_abstract_mesh().empty:
        return set(jax.devices(default.platform))
    arrays = (a for a in jax.tree.leaves((like, arguments)) if not isinstance(a, jax.core.Tracer))
    placed = (a.sharding.device_set for a in arrays if isinstance(a, jax.Array))
    return set().union(*placed) or {default}


def _capacity(devices: set[Any]) -> float:
    """The memory of some devices, or of their hosts where they report none."""
    own = next((d for d in devices if d.process_index == jax.process_index()), None)
    limit = own and (own.memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit * len(devices))
    return _host_memory() * len({device.process_index for device in devices})


def _host_memory() -> float:
    """The memory of this machine, or what `ulimit -v` or a container allows of it."""
    if os.name != "posix":
        return math.inf
    import resource  # which only POSIX has

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):  # no container, or one with no limit
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)


def require_room(what: str, shapes: Any, copies: int, remedy: str) -> None:
    """Raise if so many copies of a tree exceed the memory."""
    needed, capacity = nbytes(shapes) * copies, _capacity(_holders(shapes))
    if needed > capacity:
        raise ValueError(
            f"{what} would take {needed / 1e9:,.1f} GB, and there are {capacity / 1e9:,.1f} GB "
            f"of memory. {remedy}"
        )


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    """An array of NumPy's floats that has not been made yet."""
    return jax.ShapeDtypeStruct(shape, np.float64)
