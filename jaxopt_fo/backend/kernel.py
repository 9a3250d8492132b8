"""A hint to XLA that it compile a small program for the CPU as one kernel.

A small solve otherwise spends its time dispatching tiny operations. The answers are the same
without the hint, up to rounding. The environment variable JAXOPT_FO_ONE_KERNEL=0 turns it off.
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

_ENTRIES = 4096  # of an array, from which XLA hands a sum to a library and refuses the hint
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
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor conj imag
    pmax psum
    """.split()  # noqa: SIM905
)
_CARRIERS = {"cond", "dot_general", "jit", "pjit", "transpose", "while"}
_DATA_ENTRIES = 2**15  # of an array that only those touch, such as a matrix of data
# A long program, such as that of L-BFGS, compiles in half the time with these options and runs as
# fast. A short loop of fixed steps would lose a third of its speed.
_LONG = 600  # operations
_OLDER_EMITTER = "xla_cpu_use_fusion_emitters", False
_FEWER_PASSES = "xla_backend_optimization_level", 1
_SECTIONS: contextvars.ContextVar[list[int] | None] = contextvars.ContextVar("lanes", default=None)
_SILENCE = threading.Lock()


def is_wanted() -> bool:
    """Whether the hint is on."""
    return os.environ.get("JAXOPT_FO_ONE_KERNEL") != "0"


def is_possible(data: list[Any]) -> bool:
    """Whether a call with these arguments runs on one CPU device."""
    placed = {d for leaf in data if isinstance(leaf, jax.Array) for d in leaf.devices()}
    devices = placed or {jax.device_put(0).device}
    return len(devices) == 1 and devices.pop().platform == "cpu" and versions.mesh_is_empty()


def _fits(equation: Any, lanes: int = 1) -> bool:
    name = equation.primitive.name
    shapes = (getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars))
    limit = _DATA_ENTRIES if name in _CARRIERS and lanes == 1 else _ENTRIES
    known = name in _CARRIERS or name in _PRIMITIVES
    return known and lanes * max(map(math.prod, shapes), default=0) < limit


def long_options() -> dict[str, Any]:
    """The compiler's options for a long program."""
    return _known(_OLDER_EMITTER) | _known(_FEWER_PASSES)


@contextlib.contextmanager
def hinting() -> Iterator[list[int]]:
    """Let the sections that are traced within take the hint. Each that does adds to the list."""
    lanes: list[int] = []
    token = _SECTIONS.set(lanes)
    try:
        yield lanes
    finally:
        _SECTIONS.reset(token)


def section(function: Callable[[], Any], lanes: int) -> Any:
    """Call a part of a program under `vmap`, as one kernel if it is small for so many lanes."""
    if (sections := _SECTIONS.get()) is None:
        return function()
    program = jax.jit(function)
    outputs = program()
    if not all(
        _fits(equation, lanes) for equation in versions.equations(program.trace().jaxpr.jaxpr)
    ):
        return outputs
    sections.append(lanes)
    return hinted(outputs)


def plan(jaxpr: Any) -> dict[str, Any] | None:
    """The compiler's options for a program that may take the hint, else None."""
    equations = list(versions.equations(jaxpr))
    if not all(map(_fits, equations)):
        return None
    return long_options() if len(equations) > _LONG else {}


def hinted(outputs: Any) -> Any:
    """The outputs of a jitted call, with the hint for that call."""
    leaves, structure = jax.tree.flatten(outputs)
    leaves = set_xla_metadata(leaves, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, leaves)


@functools.cache
def _known(option: tuple[str, Any]) -> dict[str, Any]:
    """An option, unless this release of XLA lacks it or the user has set it."""
    trial = jax.jit(lambda: None, compiler_options=dict([option]))
    is_free = option[0] not in os.environ.get("XLA_FLAGS", "")
    return dict([option]) if is_free and accepted(trial.lower) else {}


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
