"""The loop on the host, which every plain call has: compiled calls of a fraction of a second each.

Between two of them Python sees Ctrl-C, moves the progress bar, and calls the callback.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxopt_fo.backend.pace import Pace
from jaxopt_fo.drivers.progress import StepBar


class News(NamedTuple):
    """How a call has ended."""

    steps: int  # in all calls so far
    has_ended: bool
    residual: Any = None


def drive(call: Callable[[int, int], News], pace: Pace, bar: StepBar | None = None) -> None:
    """Repeat `call(steps so far, the most to take now)` until the work has ended."""
    news = News(steps=0, has_ended=False)
    try:
        while not news.has_ended:
            first, started = news.steps, time.perf_counter()
            news = call(first, pace.units)
            pace.learn(news.steps - first, started)
            if bar is not None:
                bar.show(news.steps, news.residual)
    finally:
        if bar is not None:
            bar.close(finished=news.has_ended)
