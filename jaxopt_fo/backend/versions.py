"""What JAX names differently from one supported release to another."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.experimental
import jax.extend.core
import numpy as np


def _either(name: str) -> Any:
    return getattr(jax.extend.core, name, None) or getattr(jax.core, name)


inner_jaxprs = _either("jaxprs_in_params")
_trace_state = _either("get_opaque_trace_state")
if not hasattr(jax.extend.core, "get_opaque_trace_state"):
    _trace_state = functools.partial(_trace_state, None)
with jax.core.eval_context():
    _TOP_LEVEL = _trace_state()

enable_x64 = vars(jax if "enable_x64" in vars(jax) else jax.experimental)["enable_x64"]


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a program, with those of its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation.params):
            yield from equations(inner)


def is_tracing() -> bool:
    """Whether the caller stands under `jit`, `vmap`, `grad` or the like."""
    return bool(_trace_state() != _TOP_LEVEL)


def is_staging() -> bool:
    """Whether the caller stands under `jit`, `scan` or the like, where constants are traced too."""
    return is_tracing() and isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


def bind(primitive: Any, params: dict[str, Any], *operands: Any) -> list[Any]:
    """The results of an equation for other operands."""
    found = primitive.get_bind_params(params)
    functions, params = found if isinstance(found, tuple) else ((), found)
    results = primitive.bind(*functions, *operands, **params)
    return results if primitive.multiple_results else [results]


def has_high_primitives(closed: Any) -> bool:
    """Whether a jaxpr holds primitives that are Python objects, as with `jax_custom_jvp3`."""
    return bool(closed.jaxpr.is_high)


def expanded(closed: Any) -> Any:
    """Such a jaxpr as the compiler gets it: in plain primitives, and without their rules."""
    return jax.jit(jax.extend.core.jaxpr_as_fun(closed)).trace(*closed.in_avals).lojax.jaxpr


def present_settings() -> Callable[[], Any]:
    """A context in which another thread has the settings of JAX that this one has now."""
    kind = type(jax.default_matmul_precision)
    settings = {item: item.value for item in vars(jax).values() if isinstance(item, kind)}
    x64 = jax.config.read("jax_enable_x64")

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(enable_x64(x64))
            for setting, value in settings.items():
                if setting.value != value:
                    stack.enter_context(setting(value))
            yield

    return context


def present_mesh() -> jax.sharding.Mesh | None:
    """The mesh of `jax.set_mesh`, outside any trace."""
    if jax.sharding.get_abstract_mesh().empty:
        return None
    placed: Any = jax.device_put(0, jax.sharding.PartitionSpec())
    return placed.sharding.mesh


def without_mesh() -> Any:
    """A context in which no mesh is set."""
    return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))


def varying_axes(value: Any) -> frozenset[Any]:
    """The axes of a `shard_map` over which a value varies."""
    kind: Any = jax.typeof(value)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


mark_varying = vars(jax.lax).get("pvary") or functools.partial(jax.lax.pcast, to="varying")
