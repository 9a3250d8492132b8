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

from jaxopt_fo.backend import kernel
from jaxopt_fo.backend.versions import is_tracing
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


class _Unguarded(Exception):
    """A hinted program is traced anew, for other settings of JAX, where no refusal is caught."""


class _Program:
    """A function of arrays alone, and its compiled forms."""

    def __init__(
        self, function: Callable[..., Any], statics: Callable[[], list[Any]], sections: bool
    ) -> None:
        # The closures see this and not the program, which can then be freed at once.
        shared = self._shared = types.SimpleNamespace(fresh=lambda: True, guard=threading.local())

        @functools.wraps(function)
        def traced(*data: Any) -> Any:
            outputs = function(*data)
            shared.fresh = watch(statics())  # after tracing, which may itself have changed things
            return outputs

        self._plain, self._sectioned = jax.jit(traced), traced if sections else None
        self._by_shapes: dict[Hashable, Callable[..., Any]] = {}

    def is_fresh(self) -> bool:
        return bool(self._shared.fresh())

    def __call__(self, data: list[Any]) -> Any:
        if is_tracing() or not kernel.is_wanted():
            return self._plain(*data)
        shapes = tuple(map(_signature, data))
        if (program := self._by_shapes.get(shapes)) is not None:
            try:
                return program(*data)
            except _Unguarded:
                pass
        self._shared.guard.on = True
        try:
            program = self._by_shapes[shapes] = self._best_form(data)
            return program(*data)
        finally:
            self._shared.guard.on = False

    def _best_form(self, data: list[Any]) -> Callable[..., Any]:
        """The program with the hint of one kernel, if it suits and XLA takes it."""
        plain, guard = self._plain, self._shared.guard
        if not kernel.is_possible(data):
            return plain
        if self._sectioned is not None:
            return self._in_sections(self._sectioned, data)
        if (options := kernel.plan(plain.trace(*data).jaxpr.jaxpr)) is None:
            return plain

        def hinted(*data: Any) -> Any:
            if not getattr(guard, "on", False):
                raise _Unguarded
            return kernel.hinted(plain(*data))

        program = jax.jit(hinted, compiler_options=options)
        return program if kernel.accepted(lambda: program.lower(*data)) else plain

    def _in_sections(self, traced: Callable[..., Any], data: list[Any]) -> Callable[..., Any]:
        """Likewise for a program that marks its own sections."""
        guard, found = self._shared.guard, []

        @jax.jit
        def marked(*data: Any) -> Any:
            if not getattr(guard, "on", False):
                raise _Unguarded
            with kernel.hinting() as sections:
                outputs = traced(*data)
            found.extend(sections)
            return outputs

        marked.trace(*data)
        if not found:
            return marked
        program = jax.jit(lambda *data: marked(*data), compiler_options=kernel.long_options())
        return program if kernel.accepted(lambda: program.lower(*data)) else self._plain


def _signature(leaf: Any) -> Any:
    if isinstance(leaf, (float, int, complex)):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "sharding", None)


def compiled(function: Callable[..., Any], sections: bool = False) -> Callable[..., Any]:
    """Like `jax.jit`, with every leaf that is no array and no number taken as static.

    Keyword arguments are static too. Unlike `jax.jit`, it traces again when something that a static
    leaf reads has changed. With `sections`, the hint of one kernel goes where the function calls
    `kernel.section`, and not around the whole.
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
        return _Program(program, lambda: [slot() for slot in slots if slot is not None], sections)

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
