"""The history of a plain call, which grows by one entry or by a page of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.pace import spans_hosts
from jaxopt_fo.solve.result import History

_PAGE_BYTES, _PAGE_STEPS = 2**26, 1000  # the most history that one compiled call holds


class Pages:
    """Its arrays are on the host if they can be, where no new length compiles."""

    def __init__(self, fields: frozenset[str]) -> None:
        self.fields = fields
        self.length = _PAGE_STEPS
        self._parts: list[History] = []
        self._entries = 0

    def note(self, step: int, entry: History) -> None:
        """The entry of a step, in the place of any that it had before it was examined."""
        if step < self._entries:
            self._parts[-1] = _cut(self._parts[-1], slice(None, -1))
        self._parts.append(_cut(entry, None))
        self._entries = step + 1
        self.length = int(np.clip(_PAGE_BYTES // max(nbytes(entry), 1), 1, _PAGE_STEPS))

    def add(self, first: int, last: int, page: History) -> None:
        """The entries after step `first` and up to `last`, of a page that begins at `first`."""
        self._parts.append(_cut(page, slice(1, last - first + 1)))
        self._entries = last + 1

    def joined(self) -> History:
        def join(*parts: Any) -> Any:
            return (jnp if spans_hosts(parts) else np).concatenate(parts)

        history: History = jax.tree.map(join, *self._parts)
        return history


def _cut(history: History, index: slice | None) -> History:
    def cut(rows: Any) -> Any:
        return rows[index] if spans_hosts(rows) else np.array(np.asarray(rows)[index])

    part: History = jax.tree.map(cut, history)
    return part
