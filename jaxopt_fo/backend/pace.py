"""The length of compiled calls that should return to Python often."""

import functools
import time

_SECONDS = 0.1  # for one call: Ctrl-C is prompt, and the cost of the return is lost in it


class Pace:
    """Finds how many units of work, such as steps, fit into one call. The first call does one."""

    units = 1

    def learn(self, done: int, started: float) -> None:
        """Take in a call that began at a time of `time.perf_counter`, and did so many units."""
        if done > 0:
            fitting = done * _SECONDS / max(time.perf_counter() - started, 1e-9)
            self.units = int(max(1, min(fitting, 2**30)))


pace_of = functools.lru_cache(lambda *work: Pace())  # what earlier calls have found for such work
