"""A user's function as it is now: a pytree whose structure says what it computes."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxopt_fo.backend import xla
from jaxopt_fo.backend.platforms import setting
from jaxopt_fo.backend.programs import Operation, separate
from jaxopt_fo.backend.structure import Structure, flatten
from jaxopt_fo.backend.versions import expanded, has_high_primitives, is_staging, is_tracing

_DATA = (float, int, jax.Array, jax.core.Tracer, np.ndarray, np.number, complex)


def is_data(leaf: Any) -> bool:
    """Whether a leaf is traced, as opposed to static."""
    return isinstance(leaf, _DATA) and not isinstance(leaf, bool)


def split(tree: Any) -> tuple[list[Any], list[Any], Any]:
    """The data of a tree; its leaves, with None for those data; and its `Structure`."""
    leaves, structure = flatten(tree)
    return list(filter(is_data, leaves)), [None if is_data(a) else a for a in leaves], structure


def join(data: Any, rest: list[Any], structure: Any) -> Any:
    """The inverse of `split`."""
    data = iter(data)
    return structure.unflatten([next(data) if leaf is None else leaf for leaf in rest])


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["stores", "static_outputs"],
    meta_fields=["program", "places", "structure", "lost_rules", "size"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """A function for arguments of given shapes. Its leaves are the values that it reads."""

    program: Operation
    stores: list[Any]  # the values that stand alone, and then a vector of scalars for each dtype
    places: tuple[tuple[int, int], ...]
    static_outputs: list[Any]
    structure: Structure
    lost_rules: bool  # its derivative is not that of the function
    size: int  # the entries of its output

    def __call__(self, *args: Any) -> Any:
        alone, *vectors = self.stores
        stores = [alone, *map(_entries, vectors)]
        values = [stores[k][i] for k, i in self.places]
        outputs = self.program.run(*jax.tree.leaves(args), *values)
        return join(outputs, self.static_outputs, self.structure)


def _entries(vector: Any) -> list[Any]:
    return [jax.lax.squeeze(part, [0]) for part in xla.split(vector, [1] * len(vector))]


def _packed(values: list[Any]) -> tuple[list[Any], tuple[tuple[int, int], ...]]:
    """A model has thousands of literals, each of which would else be an argument of its own."""
    stores: dict[Hashable, list[Any]] = collections.defaultdict(list, {None: []})
    places = []
    for value in values:
        kind = value.dtype.name if type(value) is np.ndarray and not value.shape else None
        stores[kind].append(value)
        places.append((list(stores).index(kind), len(stores[kind]) - 1))
    return [np.stack(part) if kind else part for kind, part in stores.items()], tuple(places)


@dataclasses.dataclass(eq=False)
class _Unread:
    """A function that is known by its identity alone."""

    function: Callable[..., Any]
    static: list[Any]


def _call_unread(held: _Unread, data: list[Any], *args: Any) -> Any:
    return held.function(*args, *join(data, *held.static))


def unread(function: Callable[..., Any], given: tuple[Any, ...] = ()) -> Callable[..., Any]:
    """`function(*args, *given)` as a pytree that is equal to no other, for any shapes."""
    data, *static = split(given)
    return jax.tree_util.Partial(_call_unread, _Unread(function, static), data)


def is_unread(leaf: Any) -> bool:
    """Whether a leaf stands for a function that has not been read."""
    return isinstance(leaf, _Unread)


_READING: contextvars.ContextVar[bool | None] = contextvars.ContextVar("reading", default=None)

_BEING_READ = contextvars.ContextVar("being read", default=False)


def reading(plainly: bool | None) -> contextlib.AbstractContextManager[None]:
    """Make `read` act as in a plain call, or leave all unread, or with None judge for itself."""
    return setting(_READING, plainly)


def is_being_read() -> bool:
    """Whether the caller stands within a function that `read` is tracing."""
    return _BEING_READ.get()


def read(
    function: Callable[..., Any], *examples: Any, given: tuple[Any, ...] = ()
) -> Callable[..., Any]:
    """Trace `function(*examples, *given)` afresh. The arrays and numbers of `given` are traced too.

    In a plain call nobody can ask for a derivative, and custom rules are left out. A function stays
    unread where that can save no compilation, as under the user's `jit`.
    """
    plainly = _READING.get()
    if jax.config.jax_disable_jit or (is_staging() if plainly is None else not plainly):
        return unread(function, given)
    data, *static = split(given)
    rest: list[Any] = []

    def flat(examples: Any, data: list[Any]) -> list[Any]:  # new, so JAX has no trace of it
        with reading(None), setting(_BEING_READ, True):
            outputs, *rest[:] = split(function(*examples, *join(data, *static)))
        return outputs

    closed = jax.make_jaxpr(flat)(examples, data)
    keep_rules = is_tracing() and not plainly
    expands = has_high_primitives(closed) and not keep_rules
    parts = separate(expanded(closed) if expands else closed, keep_rules)
    if parts is None or any(map(is_unread, rest[0])):
        return unread(function, given)
    stores, places = _packed(data + parts.values)
    size = sum(getattr(a, "size", 0) for a in closed.out_avals)
    return Trace(parts.program, stores, places, rest[0], rest[1], parts.lost_rules or expands, size)


def has_lost_rules(function: Any) -> bool:
    """Whether what `read` has returned must not be differentiated."""
    return isinstance(function, Trace) and function.lost_rules


def read_differentiable(
    function: Callable[..., Any], x: Any, *examples: Any, given: tuple[Any, ...] = ()
) -> Callable[..., Any]:
    """As `read`, for a function whose first derivative in x is needed."""
    primal = read(function, x, *examples, given=given)
    if not has_lost_rules(primal):
        return primal

    def push(x: Any, dx: Any, *rest: Any) -> Any:
        return jax.jvp(lambda x: function(x, *rest), (x,), (dx,))[1]

    def pull(x: Any, dy: Any, *rest: Any) -> Any:
        return jax.vjp(lambda x: function(x, *rest), x)[1](dy)[0]

    y = jax.eval_shape(primal, x, *examples)
    for attach, rule, seed in ((_with_jvp, push, x), (_with_vjp, pull, y)):
        try:
            derivative = read(rule, x, seed, *examples, given=given)
            jax.eval_shape(jax.vmap(derivative, axis_size=1, in_axes=None), x, seed, *examples)
            return jax.tree_util.Partial(attach, primal, derivative)
        except (TypeError, ValueError, NotImplementedError):
            continue
    return unread(function, given)


def _with_jvp(primal: Trace, push: Trace, x: Any, *rest: Any) -> Any:
    function = jax.custom_jvp(lambda x, rest, data: join(data, *static)[0](x, *rest))
    data, *static = split((primal, push))

    @function.defjvp
    def rule(inputs: Any, tangents: Any) -> Any:
        x, rest, data = inputs
        return function(*inputs), join(data, *static)[1](x, tangents[0], *rest)

    return function(x, rest, data)


def _with_vjp(primal: Trace, pull: Trace, x: Any, *rest: Any) -> Any:
    function = jax.custom_vjp(lambda x, rest, data: join(data, *static)[0](x, *rest))
    data, *static = split((primal, pull))

    def backward(inputs: Any, dy: Any) -> Any:
        x, rest, data = inputs
        return join(data, *static)[1](x, dy, *rest), None, None

    function.defvjp(lambda *inputs: (function(*inputs), inputs), backward)
    return function(x, rest, data)
