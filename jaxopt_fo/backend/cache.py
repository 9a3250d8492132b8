"""Compilation of functions whose arguments are not all arrays."""

import collections
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

# Programs kept for each compiled function. One also goes as soon as a function that it was
# traced from is collected, so that fresh lambdas in a loop do not pile up.
_KEPT = 64
_DATA = (int, float, jax.Array, jax.core.Tracer, np.ndarray, np.number, complex)


def is_data(leaf: Any) -> bool:
    """Whether a leaf is traced, as opposed to static."""
    return isinstance(leaf, _DATA) and not isinstance(leaf, bool)


def _identity(leaf: Any) -> Hashable:
    """What tells one static leaf from another, without keeping a function alive."""
    if isinstance(leaf, types.MethodType):
        return id(leaf.__self__), id(leaf.__func__)
    if callable(leaf):
        return id(leaf)
    if not isinstance(leaf, Hashable):
        raise TypeError(
            f"An argument holds a {type(leaf).__name__}, which JAX cannot trace. "
            "Pass arrays (numpy.asarray converts most things), or pytrees of them."
        )
    return type(leaf), leaf


def _reference(leaf: Any, forget: Callable[[Any], Any]) -> Callable[[], Any]:
    """A weak reference where the leaf is a function that allows one, else a strong one."""
    try:
        if isinstance(leaf, types.MethodType):
            return weakref.WeakMethod(leaf, forget)
        if callable(leaf):
            return weakref.ref(leaf, forget)
    except TypeError:
        pass
    return lambda: leaf


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, with every leaf that is no array and no number taken as static.

    Keyword arguments are static too.
    """
    programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
    lock = threading.RLock()

    def build(key: Hashable, structure: Any, leaves: list[Any], options: dict[str, Any]) -> Any:
        slots = [
            None if is_data(leaf) else _reference(leaf, lambda _: programs.pop(key, None))
            for leaf in leaves
        ]

        def program(*data: Any) -> Any:
            rest = iter(data)
            merged = [next(rest) if slot is None else slot() for slot in slots]
            return function(*structure.unflatten(merged), **options)

        program.__name__ = program.__qualname__ = function.__name__.strip("_")
        return jax.jit(program)

    def call(*args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree_util.tree_flatten(args)
        data, identities = [], []
        for position, leaf in enumerate(leaves):
            if is_data(leaf):
                data.append(leaf)
            else:
                identities.append((position, _identity(leaf)))
        key = (structure, *identities, *options.items())
        with lock:
            program = programs.pop(key, None) or build(key, structure, leaves, options)
            programs[key] = program
            if len(programs) > _KEPT:
                programs.popitem(last=False)
        return program(*data)

    return call
