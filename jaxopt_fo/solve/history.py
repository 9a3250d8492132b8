"""What is recorded of a solve, and at which steps."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxopt_fo.backend.traces import read
from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.solve.result import RUNNING, History, Result

Monitors: TypeAlias = Mapping[str, Callable[..., Tree]]

_FIELDS = tuple(name for name in History._fields if name not in ("monitor", "step"))
_COLUMNS = (*_FIELDS, "step", "lane", "case", "start")  # of a table, which no monitor may hide
_FAR = 2**30  # steps, which a 32-bit count can go on by


@node
class Recorder:
    """It keeps the start, the steps whose number is a multiple of `every`, and the last one."""

    fields: frozenset[str] = static(default=frozenset())
    every: int = static(default=1)
    monitors: dict[str, Callable[..., Tree]] | None = None  # once `bound`, functions of x alone

    @classmethod
    def checked(cls, record: Iterable[str] | str | None, monitor: Any, every: Any) -> Self:
        """From a driver's arguments `record`, `monitor` and `record_every`."""
        names = (record,) if isinstance(record, str) else record or ()
        fields = frozenset(checks.choice("record", name, _FIELDS) for name in names)
        if checks.traced(every):
            raise TypeError("`record_every` sets a shape, and cannot be traced.")
        every = checks.count("record_every", every, least=1, most=_FAR)
        return cls(fields, every, _checked_monitors(monitor))

    def __bool__(self) -> bool:
        return bool(self.fields or self.monitors)

    def bound(self, x0: Tree, args: tuple[Any, ...], is_traced: bool = True) -> Self:
        """With the monitors as they are now, as functions of the numbers in a model like x0."""
        if self.monitors is None:
            return self
        x, whole = checks.numbers_of(x0)

        def look(name: str, x: Tree, monitor: Callable[..., Tree], args: Any) -> Tree:
            return _as_arrays(name, monitor(whole(x), *args))

        def bind(name: str, monitor: Callable[..., Tree]) -> Callable[[Tree], Tree]:
            if not is_traced:
                return lambda x: look(name, x, monitor, args)
            like = checks.parameters("x0", x)
            return read(functools.partial(look, name), like, given=(monitor, args))

        monitors = {name: bind(name, monitor) for name, monitor in self.monitors.items()}
        return dataclasses.replace(self, monitors=monitors)

    def monitored(self, x: Tree) -> dict[str, Tree] | None:
        """What the monitors make of a solution."""
        return self.monitors and {name: monitor(x) for name, monitor in self.monitors.items()}

    def entry_of(self, now: Result, step_size: Callable[[], jax.Array]) -> History:
        """What is recorded of the result for a present solution."""
        others = {"params": lambda: now.state.params, "step_size": step_size}
        found = {f: others[f]() if f in others else getattr(now, f) for f in self.fields}
        return History(**found, monitor=self.monitored(now.x))

    def place(self, steps: Any) -> Any:
        """The index of the entry that this step has if it is kept, and else of the next."""
        return steps if self.every == 1 else (steps + self.every - 1) // self.every

    def length(self, steps: int | jax.Array) -> int:
        """The number of entries for so many steps."""
        return int(self.place(steps)) + 1 if self else 0

    def keeps(self, steps: Any, status: Any = RUNNING) -> Any:
        """Whether the present step has an entry."""
        return (steps % self.every == 0) | (status != RUNNING)

    def reach(self, steps: Any, entries: int) -> Any:
        """How many more steps it takes to fill so many more entries."""
        if self.every == 1:
            return entries
        return min(entries * self.every, _FAR) - steps % self.every

    def numbered(self, history: History, steps: Any) -> History:
        """With the `step` of each entry, for lanes that have taken so many."""
        if not (leaves := jax.tree.leaves(history)):
            return history
        library = jnp if checks.traced(steps) else np
        last = library.asarray(steps, np.int32)[..., None]
        places = np.arange(leaves[0].shape[last.ndim - 1], dtype=np.int32).reshape(
            *[1] * (last.ndim - 1), -1
        )
        step = library.minimum(places * np.int32(self.every), last)
        return history._replace(step=library.where(places <= self.place(last), step, np.int32(-1)))


def _checked_monitors(monitor: Any) -> dict[str, Callable[..., Tree]] | None:
    if monitor is None:
        return None
    if not isinstance(monitor, Mapping):
        raise TypeError(
            '`monitor` must be a dict from names to functions, as in {"validation": f}.'
        )
    for name, function in monitor.items():
        if not isinstance(name, str) or name in _COLUMNS:
            raise ValueError(
                f"`monitor` cannot have the name {name!r}. A name is a string, and none of "
                f"{', '.join(_COLUMNS)}."
            )
        checks.function(f"monitor[{name!r}]", function)
    return dict(monitor) or None


def _as_arrays(name: str, found: Tree) -> Tree:
    leaves = jax.tree.leaves(found)
    if not leaves or not all(isinstance(leaf, ArrayLike) for leaf in leaves):
        raise TypeError(f"`monitor[{name!r}]` must return an array, not {type(found).__name__}.")
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), found)


def no_number() -> float:
    """What stands where a history has no number. JAX may have been told to stop at any NaN."""
    return np.inf if jax.config.jax_debug_nans else np.nan


def after_step(size: jax.Array, steps: Any) -> jax.Array:
    """The `step_size` of an entry. No step has led to the first."""
    return jnp.where(steps > 0, size, no_number())


def blank(entry: History, length: int, none: float = jnp.nan) -> History:
    """A history with room for entries of these shapes. Integers are filled with zero."""

    empty: History = jax.tree.map(lambda row: repeated(row, _filler(row, none), length), entry)
    return empty


def emptied(history: History) -> History:
    """A history in the same shapes, as `blank` makes it."""
    empty: History = jax.tree.map(lambda rows: jnp.full_like(rows, _filler(rows, jnp.nan)), history)
    return empty


def _filler(leaf: Any, none: float) -> float:
    return none if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0


def repeated(row: Any, filler: Any, length: int) -> jax.Array:
    """So many rows of one number, in the shape, dtype and sharding of a row."""
    return jnp.broadcast_to(jnp.full_like(row, filler), (length, *row.shape))


def with_entry(history: History, new: History, place: Any) -> History:
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=place, axis=0)
    return History(*jax.tree.map(write, history, new))
