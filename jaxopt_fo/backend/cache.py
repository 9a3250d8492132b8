"""Compilation on the user's behalf, of functions whose arguments are not all arrays."""

import collections
import copy
import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxopt_fo.backend.watch import watch

# Programs kept for each compiled function. One also goes as soon as a function that it was
# traced from is collected, so that fresh lambdas in a loop do not pile up.
_KEPT = 64
_DATA = (float, int, jax.Array, jax.core.Tracer, np.ndarray, np.number, complex)

# Pytrees that hold functions in their structure, where a key would keep those alive.
FUNCTION_FIELDS: dict[type, list[str]] = {}


def is_data(leaf: Any) -> bool:
    """Whether a leaf is traced, as opposed to static."""
    return isinstance(leaf, _DATA) and not isinstance(leaf, bool)


class _Opened(NamedTuple):
    """A pytree with its functions taken out, as leaves."""

    shell: Any
    functions: dict[str, Any]


def _holds_functions(item: Any) -> bool:
    return type(item) in FUNCTION_FIELDS and vars(item)[FUNCTION_FIELDS[type(item)][0]] is not None


def _with_fields(item: Any, fields: dict[str, Any]) -> Any:
    item = copy.copy(item)
    vars(item).update(fields)
    return item


def _flatten(args: Any) -> tuple[list[Any], Any]:
    def opened(item: Any) -> Any:
        if not _holds_functions(item):
            return item
        functions = {name: vars(item)[name] for name in FUNCTION_FIELDS[type(item)]}
        return _Opened(_with_fields(item, dict.fromkeys(functions)), functions)

    leaves, structure = jax.tree_util.tree_flatten(args, _holds_functions)
    if any(map(_holds_functions, leaves)):
        return _flatten(jax.tree.unflatten(structure, map(opened, leaves)))
    return leaves, structure


def _closed(args: Any) -> Any:
    def close(item: Any) -> Any:
        return _with_fields(_closed(item.shell), item.functions) if is_opened(item) else item

    def is_opened(item: Any) -> bool:
        return isinstance(item, _Opened)

    return jax.tree.map(close, args, is_leaf=is_opened)


def _by_identity(leaf: Any) -> bool:
    """Whether a static leaf is a function or a plain object, as opposed to a value."""
    plain = type(leaf).__hash__ in (object.__hash__, None) and hasattr(leaf, "__dict__")
    return callable(leaf) or (plain and not hasattr(leaf, "__array__"))


def _identity(leaf: Any) -> Hashable:
    """What tells one static leaf from another, without keeping a function alive."""
    if isinstance(leaf, types.MethodType):
        return id(leaf.__self__), id(leaf.__func__)
    if _by_identity(leaf):
        return id(leaf)
    if not isinstance(leaf, Hashable):
        raise TypeError(
            f"An argument holds a {type(leaf).__name__}, which JAX cannot trace. "
            "Pass arrays (numpy.asarray converts most things), or pytrees of them."
        )
    return type(leaf), leaf


def _reference(leaf: Any, forget: Callable[[Any], Any]) -> Callable[[], Any]:
    """A weak reference where the leaf is known by identity and allows one, else a strong one."""
    try:
        if isinstance(leaf, types.MethodType):
            return weakref.WeakMethod(leaf, forget)
        if _by_identity(leaf):
            return weakref.ref(leaf, forget)
    except TypeError:
        pass
    return lambda: leaf


class _Program:
    """A function of arrays alone, and its compiled forms."""

    def __init__(self, function: Callable[..., Any], statics: Callable[[], list[Any]]) -> None:
        # The closures see this and not the program, which can then be freed at once.
        shared = self._shared = types.SimpleNamespace(fresh=lambda: True)

        @functools.wraps(function)
        def traced(*data: Any) -> Any:
            outputs = function(*data)
            shared.fresh = watch(statics())  # after tracing, which may itself have changed things
            return outputs

        self._plain = jax.jit(traced)

    def is_fresh(self) -> bool:
        return bool(self._shared.fresh())

    def __call__(self, data: list[Any]) -> Any:
        return self._plain(*data)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, with every leaf that is no array and no number taken as static.

    Keyword arguments are static too. Unlike `jax.jit`, it traces again when something that a static
    leaf reads has changed.
    """
    programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
    lock = threading.RLock()

    def build(key: Hashable, structure: Any, leaves: list[Any], options: dict[str, Any]) -> Any:
        slots = [
            None if is_data(leaf) else _reference(leaf, lambda _: programs.pop(key, None))
            for leaf in leaves
        ]

        def program(*data: Any) -> Any:
            rest = iter(data)
            merged = [next(rest) if slot is None else slot() for slot in slots]
            return function(*_closed(structure.unflatten(merged)), **options)

        program.__name__ = function.__name__.strip("_")
        return _Program(program, lambda: [slot() for slot in slots if slot is not None])

    def call(*args: Any, **options: Any) -> Any:
        leaves, structure = _flatten(args)
        data, identities = [], []
        for position, leaf in enumerate(leaves):
            if is_data(leaf):
                data.append(leaf)
            else:
                identities.append((position, _identity(leaf)))
        key = (structure, *identities, *options.items())
        with lock:
            program = programs.pop(key, None)
            if program is None or not program.is_fresh():
                program = build(key, structure, leaves, options)
            programs[key] = program
            if len(programs) > _KEPT:
                programs.popitem(last=False)
        return program(data)

    return call
