"""The length of compiled calls that should return to Python often."""

import time

_SECONDS = 0.2  # for one call: Ctrl-C is prompt, and the cost of the return is lost in it
_GROWTH = 16  # the most from one call to the next, since short calls are timed badly


class Pace:
    """Finds how many units of work, such as steps, fit into one call."""

    def __init__(self, units: int, most: int = 2**30) -> None:
        self.units, self._most = min(units, most), most

    def learn(self, done: int, started: float) -> None:
        """Take in a call that began at a time of `time.perf_counter`, and did so many units."""
        if done > 0:
            fitting = done * _SECONDS / max(time.perf_counter() - started, 1e-9)
            self.units = int(max(1, min(fitting, max(_GROWTH * done, self.units), self._most)))
