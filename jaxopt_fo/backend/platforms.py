"""Which kind of device a program is for, and a rehearsal of an accelerator's programs on a CPU."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax

T = TypeVar("T")
Program: TypeAlias = Callable[..., Any]


class Rehearsal(NamedTuple):
    memory: int  # the free bytes of the accelerator
    speedup: float  # by which it is taken to be faster, and so to do more in one call
    observer: Callable[[Program], Program] | None  # each compiled call goes through it


_REHEARSAL: contextvars.ContextVar[Rehearsal | None] = contextvars.ContextVar("play", default=None)
_IS_CPU = contextvars.ContextVar("is known to be a CPU", default=False)
_IS_PLAIN = contextvars.ContextVar("is the program of a plain call", default=False)


@contextlib.contextmanager
def setting(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def as_on_accelerator(
    memory: int = 2**33, speedup: float = 1000, observer: Callable[[Program], Program] | None = None
) -> contextlib.AbstractContextManager[None]:
    """Within it the drivers take the plans, the schedules and the loops of an accelerator.

    A function under the caller's own `jit` keeps those with which it was first traced.
    """
    return setting(_REHEARSAL, Rehearsal(memory, speedup, observer))


def rehearsal() -> Rehearsal | None:
    return _REHEARSAL.get()


def runs_on_cpu() -> bool:
    """Whether all programs do, and in a CPU's own form."""
    return rehearsal() is None and jax.default_backend() == "cpu"


def has_sizes_of_cpu() -> bool:
    """Whether what is traced now should be cut to suit one."""
    return _IS_CPU.get() or runs_on_cpu()


def traced_for_cpu() -> contextlib.AbstractContextManager[None]:
    """Around a trace that must be the same on every machine."""
    return setting(_IS_CPU, True)


@contextlib.contextmanager
def compiling(is_plain: bool) -> Iterator[None]:
    """Around the trace of one of our programs. Only a plain call knows how that will run."""
    is_cpu = _IS_CPU.get() or (is_plain and runs_on_cpu())
    with setting(_IS_CPU, is_cpu), setting(_IS_PLAIN, is_plain):
        yield


def may_be_batched() -> bool:
    """Whether the user's own `vmap` may yet be put around what is traced now."""
    return not _IS_PLAIN.get()


def by_platform(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """One of two forms of the same work. Both are traced only if the platform is not known yet."""
    if _IS_CPU.get():
        return cpu()
    if rehearsal() is not None:
        return accelerator()
    return jax.lax.platform_dependent(cpu=cpu, default=accelerator)
