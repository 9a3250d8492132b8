"""The length of compiled calls that should return to Python often."""

import time
from typing import Any

import jax

from jaxopt_fo.backend.platforms import rehearsal

_SECONDS = 0.1  # for one call: Ctrl-C is prompt, and the cost of the return is lost in it
_GROWTH = 32  # from one call to the next, since a few cheap steps say little of the later ones
_SHARED_UNITS = 100  # of a call that several hosts make together; it outlasts their meeting


class Pace:
    """Finds how many units of work, such as steps, fit into one call. The first call does one.

    It holds for one solve: on other data, the same program may take a thousand times as long.
    """

    units = 1

    def learn(self, done: int, started: float) -> None:
        """Take in a call that began at a time of `time.perf_counter`, and did so many units."""
        if done > 0:
            seconds = _SECONDS * (play.speedup if (play := rehearsal()) else 1)
            fitting = done * seconds / max(time.perf_counter() - started, 1e-9)
            self.units = int(max(1, min(fitting, _GROWTH * self.units, 2**30)))


class _SharedPace(Pace):
    """Hosts that work together must end each call at the same step, so none may ask its clock."""

    def learn(self, done: int, started: float) -> None:
        self.units = _SHARED_UNITS


def spans_hosts(arrays: Any) -> bool:
    """Whether other hosts hold a part of some array."""
    return not all(getattr(a, "is_fully_addressable", True) for a in jax.tree.leaves(arrays))


def pace_for(state: Any) -> Pace:
    """The pace of calls that advance this state."""
    return _SharedPace() if spans_hosts(state) else Pace()
