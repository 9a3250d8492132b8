"""The history of a plain call, which grows by one entry or by a page of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.pace import spans_hosts
from jaxopt_fo.solve.history import Recorder
from jaxopt_fo.solve.result import History

_PAGE_BYTES, _PAGE_STEPS = 2**26, 1000  # the most history that one compiled call holds


class Pages:
    """Its arrays are on the host if they can be, where no new length compiles.

    The solver fills each page by a `recorder` with no monitors. Once a page can change no more,
    `finish` turns it into what the user has asked for.
    """

    def __init__(self, recorder: Recorder, finish: Callable[[History], History]) -> None:
        self.recorder, self._finish = recorder, finish
        self.length = _PAGE_STEPS
        self._finished: list[History] = []
        self._open: History | None = None
        self._entries = 0

    def note(self, step: int, entry: History) -> None:
        """The entry of a step, in the place of any that it had before it was examined."""
        place = self.recorder.place(step)
        if place < self._entries and self._open is not None:
            self._open = _cut(self._open, slice(None, -1))
        self._turn_to(_cut(entry, None), place)
        self.length = int(np.clip(_PAGE_BYTES // max(nbytes(entry), 1), 1, _PAGE_STEPS))

    def add(self, first: int, last: int, page: History) -> None:
        """The entries that are due after step `first` and by `last`, of a page from `first` on."""
        before, place = first // self.recorder.every, last // self.recorder.every
        if place > before:
            self._turn_to(_cut(page, slice(1, place - before + 1)), place)

    def _turn_to(self, page: History | None, last_place: int) -> None:
        if any(map(len, jax.tree.leaves(self._open))) and self._open is not None:
            self._finished.append(self._finish(self._open))
        self._open, self._entries = page, last_place + 1

    def joined(self) -> History:
        def join(*parts: Any) -> Any:
            return (jnp if spans_hosts(parts) else np).concatenate(parts)

        self._turn_to(None, self._entries - 1)
        history: History = jax.tree.map(join, *self._finished or [History()])
        return history


def _cut(history: History, index: slice | None) -> History:
    def cut(rows: Any) -> Any:
        return rows[index] if spans_hosts(rows) else np.array(np.asarray(rows)[index])

    part: History = jax.tree.map(cut, history)
    return part
