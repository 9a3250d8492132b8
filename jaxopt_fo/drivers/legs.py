"""The legs of a plain call: compiled calls of a fraction of a second each.

Between two of them Python sees Ctrl-C, moves the progress bar, and calls the callback.
"""

import time
from typing import Any, Self

import numpy as np

from jaxopt_fo.backend.pace import pace_for
from jaxopt_fo.drivers.progress import open_bar


class Legs:
    """Plans each leg by the time that the last one took. `state` is what the legs advance."""

    def __init__(self, name: str, total: int, state: Any, progress: bool = False) -> None:
        self.steps, self._total, self._pace, self._started = 0, total, pace_for(state), 0.0
        self._bar = open_bar(name, total, "step") if progress else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def next(self, every: int | None = None, most: int = 2**30) -> np.int32:
        """The step after which the next leg ends. It passes no multiple of `every`."""
        self._started = time.perf_counter()
        until = min(self.steps + min(self._pace.units, most), self._total)
        return np.int32(until if every is None else min(until, (self.steps // every + 1) * every))

    def reach(self, steps: int, residual: Any = None) -> None:
        """Take in a leg that has ended."""
        self._pace.learn(steps - self.steps, self._started)
        if self._bar is not None:
            if residual is not None:
                self._bar.set_postfix_str(f"residual {float(residual):.2e}", refresh=False)
            self._bar.update(steps - self.steps)
        self.steps = steps
