"""A hint to XLA that it compile a small program for the CPU as one kernel.

A small solve otherwise spends its time dispatching tiny operations. The answers are the same
without the hint, up to rounding. Set the environment variable JAXOPT_FO_ONE_KERNEL=0 to turn it off.
"""

import contextlib
import contextvars
import functools
import math
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_fo.backend import versions

_REDUCED = 4096  # entries of a sum or product, from which XLA calls a library and refuses the hint
_ENTRIES = 4096  # entries of any other array, from which dispatch no longer matters
# What one kernel can hold. Some releases of XLA abort on other things, such as a callback.
_PRIMITIVES = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call clz concatenate cond convert_element_type copy copy_p cos cosh cumsum
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice eq erf erfc
    exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max
    min mul ne neg not optimization_barrier or pad pjit pow real reduce reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor conj imag axis_index
    pmax psum
    """.split()  # noqa: SIM905
)
# Scalar code gains nothing from the slower of XLA's code generators, nor from LLVM's later passes.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_HINTED: contextvars.ContextVar[list[bool] | None] = contextvars.ContextVar("hinted", default=None)
_SILENCE = threading.Lock()


def is_wanted() -> bool:
    """Whether the hint is on."""
    return os.environ.get("JAXOPT_FO_ONE_KERNEL") != "0"


def is_possible(data: list[Any]) -> bool:
    """Whether a call with these arguments runs on one CPU device."""
    placed = {d for leaf in data if isinstance(leaf, jax.Array) for d in leaf.devices()}
    devices = placed or {jax.device_put(0).device}
    return len(devices) == 1 and devices.pop().platform == "cpu" and versions.mesh_is_empty()


def _fits(jaxpr: Any, lanes: int) -> bool:
    for equation in jaxpr.eqns:
        shapes = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
        name, entries = equation.primitive.name, lanes * max(map(math.prod, shapes), default=0)
        heavy = name.startswith(("reduce_", "dot_"))
        if name not in _PRIMITIVES or entries >= (_REDUCED if heavy else _ENTRIES):
            return False
        if not all(_fits(inner, lanes) for inner in versions.inner_jaxprs(equation.params)):
            return False
    return True


@contextlib.contextmanager
def hinting() -> Iterator[list[bool]]:
    """Let the sections that are traced within take the hint. Each that does adds to the list."""
    hinted: list[bool] = []
    token = _HINTED.set(hinted)
    try:
        yield hinted
    finally:
        _HINTED.reset(token)


def section(function: Callable[[], Any], lanes: int = 1) -> Any:
    """Call a function while tracing, as one kernel if it is small for so many lanes of `vmap`."""
    hinted = _HINTED.get()
    if hinted is None:
        return function()
    program = jax.jit(function)
    outputs = program()
    if not _fits(program.trace().jaxpr.jaxpr, lanes):
        return outputs
    hinted.append(True)
    leaves, structure = jax.tree.flatten(outputs)
    leaves = set_xla_metadata(leaves, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, leaves)


@functools.cache
def options() -> dict[str, Any]:
    """Those of `_OPTIONS` that this release of XLA knows, and that the user has not set."""

    def known(name: str) -> bool:
        return accepted(jax.jit(lambda: None, compiler_options={name: _OPTIONS[name]}).lower)

    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _OPTIONS.items() if name not in flags and known(name)}


@contextlib.contextmanager
def _held_back() -> Iterator[None]:
    """Hold back what is written to the standard error stream, and drop it if XLA refuses."""
    with _SILENCE, tempfile.TemporaryFile() as held:
        stream = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stream, 2)
            os.close(stream)
            if not isinstance(sys.exception(), jax.errors.JaxRuntimeError):
                held.seek(0)
                os.write(2, held.read())


def accepted(lower: Callable[[], Any]) -> bool:
    """Compile a hinted program, and say whether XLA has taken it."""
    lowered = lower()
    try:
        with _held_back():
            lowered.compile()
    except (jax.errors.JaxRuntimeError, OSError):
        return False
    return True
