"""The record of a solve whose length is not known ahead."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks
from jaxopt_fo.solve.result import History, Result


def check_fields(record: Iterable[str] | str | None) -> frozenset[str]:
    """A driver's argument `record`."""
    fields = (record,) if isinstance(record, str) else record or ()
    return frozenset(checks.choice("record", name, History._fields) for name in fields)


def entry_of(now: Result, fields: frozenset[str]) -> History:
    """What is recorded of the result for a present solution."""
    return History(**{f: now.state.params if f == "params" else getattr(now, f) for f in fields})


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


def fields_of(history: History) -> frozenset[str]:
    return frozenset(name for name, rows in history._asdict().items() if rows is not None)


def with_entry(history: History, new: History, place: Any) -> History:
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=place, axis=0)
    return History(*jax.tree.map(write, history, new))
