"""What a function reads besides its arguments, so that a change can be noticed.

Tracing bakes globals, closure variables and attributes into a program. A watch follows them once,
by the names in the functions' code, and leaves a short list of cheap comparisons. It cannot see
into libraries, nor a large array or container that is changed in place.
"""

import contextlib
import dis
import functools
import itertools
import numbers
import operator
import site
import sys
import sysconfig
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

_BYTES = 2**16  # the largest array whose entries are compared: that takes a few microseconds
_ITEMS = 256  # the longest container whose items are compared
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_PLAIN = (numbers.Number, str, bytes, type(None), np.generic)
_IMPLICIT = ("__call__", "__getitem__", "__getattr__", "__iter__", "__len__", "__matmul__")
_MISSING = object()


def _names(code: types.CodeType) -> set[str]:
    """The names that some code reads. A list that it only appends to is a log, and not read."""
    names = {constant for constant in code.co_consts if isinstance(constant, str)}  # for getattr
    for this, following in itertools.pairwise(dis.get_instructions(code)):
        reads = this.opname.startswith("LOAD_") and this.opname != "LOAD_CLOSURE"
        if reads and isinstance(this.argval, str) and following.argval != "append":
            names.add(this.argval)
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return names.union(*map(_names, inner))


def _package(thing: Any) -> str:
    name = (
        thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", "")
    )
    return str(name).partition(".")[0]


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _MISSING


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, _PLAIN) and bool(a == b))


def _weakly(read: Callable[[Any], Any], holder: Any) -> Callable[[], Any]:
    """A reading of an object that does not keep it alive, if that can be helped."""
    try:
        reference = weakref.ref(holder)
    except TypeError:
        return lambda: read(holder)
    return lambda: _MISSING if (alive := reference()) is None else read(alive)


def _attribute(name: str, holder: Any) -> Any:
    """What an object itself holds under a name, without running any code of its own."""
    slot = getattr(type(holder), name, None)
    if isinstance(slot, types.MemberDescriptorType):
        return getattr(holder, name, _MISSING)
    return getattr(holder, "__dict__", {}).get(name, _MISSING)


class _Walk:
    """One pass over all that some roots can read."""

    def __init__(self, roots: list[Any]) -> None:
        self.checks: list[Callable[[], bool]] = []
        self._names, self._seen = set(_IMPLICIT), {}  # type: ignore[var-annotated]
        self._holders: list[tuple[Any, set[str]]] = []  # each with the names tried on it
        self._queue = list(roots)
        # An installed package is the user's own if the objective comes from it.
        self._own = {_package(root) for root in roots[:1]} - {"jax", "jaxlib", "optax", "functools"}
        while self._queue:
            while self._queue:
                self._visit(self._queue.pop())
            for holder, tried in self._holders:
                self._attributes(holder, self._names - tried)
                tried |= self._names

    def _is_library(self, thing: Any) -> bool:
        package = _package(thing)
        if package in (*sys.builtin_module_names, __name__.partition(".")[0]):
            return True
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return path.startswith(_LIBRARIES) and package not in (*self._own, "__main__")

    def _expect(self, read: Callable[[], Any]) -> None:
        value = read()
        self._queue.append(value)
        if isinstance(value, types.FunctionType):  # which may be the root itself
            reference = weakref.ref(value)
            self.checks.append(lambda: read() is reference())
        else:
            self.checks.append(lambda: _same(read(), value))

    def _expect_all(self, read: Callable[[], Iterable[Any]]) -> None:
        items = list(read())
        self._queue += items
        self.checks.append(
            lambda: len(now := list(read())) == len(items) and all(map(_same, now, items))
        )

    def _visit(self, thing: Any) -> None:
        if isinstance(thing, (*_PLAIN, jax.Array)) or thing is _MISSING or id(thing) in self._seen:
            return
        self._seen[id(thing)] = thing
        if isinstance(thing, types.FunctionType):
            self._function(thing)
        elif isinstance(thing, types.MethodType):
            self._queue += [thing.__self__, thing.__func__]
        elif isinstance(thing, functools.partial):
            self._queue += [thing.func, thing.args, thing.keywords]
        elif isinstance(thing, (property, staticmethod, classmethod, functools.cached_property)):
            self._queue += [getattr(thing, name, None) for name in ("fget", "__func__", "func")]
        elif isinstance(thing, (list, tuple, dict, set)):
            self._container(thing)
        elif isinstance(thing, (types.ModuleType, type)):
            if not self._is_library(thing):
                self._holders.append((thing, set()))
            self._queue += getattr(thing, "__bases__", ())
        elif hasattr(type(thing), "__array__") and self._is_library(type(thing)):
            self._array(thing)
        else:
            self._holders.append((thing, set()))
            self._queue.append(type(thing))
            if self._is_library(type(thing)) and not jax.tree_util.all_leaves([thing]):
                self._expect_all(_weakly(jax.tree.leaves, thing))  # such as a model of flax

    def _function(self, function: types.FunctionType) -> None:
        code, library = function.__code__, self._is_library(function)
        names = set(code.co_freevars) if library else _names(code)
        self._queue += [function.__defaults__, function.__kwdefaults__]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if name in names:
                self._expect(functools.partial(_contents, cell))
        if not library:
            self._names |= names
            self._holders.append((function, set()))
            for name in names & function.__globals__.keys():
                self._expect(functools.partial(function.__globals__.get, name, _MISSING))

    def _container(self, items: Any) -> None:
        if isinstance(items, tuple):
            self._queue += [*items[:_ITEMS], type(items)]
        elif len(items) > _ITEMS:
            self._expect(functools.partial(len, items))
        else:
            self._expect_all(items.values if isinstance(items, dict) else items.__iter__)

    def _array(self, array: Any) -> None:
        with contextlib.suppress(TypeError, ValueError, AttributeError):
            if 8 * operator.index(array.size) <= _BYTES:
                read = _weakly(lambda a: np.asarray(a).tobytes(), array)
                self._expect(read)

    def _attributes(self, holder: Any, names: set[str]) -> None:
        for name in names:
            # An object may come to hide what its class holds.
            inherited = not isinstance(holder, type) and any(
                name in vars(base) for base in type(holder).__mro__ if not self._is_library(base)
            )
            if inherited or _attribute(name, holder) is not _MISSING:
                self._expect(_weakly(functools.partial(_attribute, name), holder))


def watch(roots: list[Any]) -> Callable[[], bool]:
    """A test of whether all that some functions and objects read is still what it is now."""
    checks = _Walk(roots).checks
    return lambda: all(map(operator.call, checks))
