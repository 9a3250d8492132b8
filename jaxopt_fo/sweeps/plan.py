"""How a grid is cut into batches, and how many lanes of a batch run side by side.

A batch is some cases with some of their starts.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.sweeps.footprint import Footprint

_WATCHED_BATCHES = 16  # for each worker: a kill loses little, the bar moves, and files stay few
_WATCHED_WAVES = 4  # likewise on a CPU, where lanes in lockstep end together and gain by being many
_BUSY_LANES, _BUSY_BYTES = 4096, 2**24  # in flight; either keeps an accelerator at work
_CPU_LANES = 2**13  # in a batch; with over twice as many, each cheap lane takes twice as long


class Platform(NamedTuple):
    """The sizes that suit a device."""

    is_accelerator: bool
    working: int  # bytes, of all that the lanes in flight need
    batch: int  # bytes, of a batch's input and output
    batches: int  # for each worker, at least, so that they end together; unless lanes are light

    @classmethod
    def accelerator(cls, memory: int) -> "Platform":
        """For so many free bytes."""
        return cls(is_accelerator=True, working=memory // 2, batch=memory // 8, batches=1)


CPU = Platform(is_accelerator=False, working=2**25, batch=2**24, batches=4)


class Batch(NamedTuple):
    """Indices of cases and starts, in one shape for all batches. Only the first lanes count."""

    cases: np.ndarray
    starts: np.ndarray
    lanes: int


class Plan(NamedTuple):
    shape: tuple[int, int]  # of the grid
    rows: int  # and of a batch
    columns: int
    slots: int  # several are in lockstep

    @property
    def is_one_batch(self) -> bool:
        """If so, that has the lanes in the order of the grid."""
        return (self.rows, self.columns) == self.shape

    def batches(self) -> Iterator[Batch]:
        """Cases are dealt back and forth, so that a trend in their cost evens out."""
        (cases, starts), laps = self.shape, np.arange(self.rows)
        count = _parts(cases, self.rows)
        for k in range(count):
            hand = count - 1 - k // 2 if k % 2 == 0 else k // 2  # the longest is never the last
            own = laps * count + np.where(laps % 2, count - 1 - hand, hand)
            own = own[own < cases]
            for first in range(0, starts, self.columns):
                some = np.arange(first, min(first + self.columns, starts))
                lanes = own.size * some.size
                yield Batch(np.resize(own, self.rows), np.resize(some, self.columns), lanes)

    def lanes(self, batch: Batch) -> np.ndarray:
        """The flat indices of a batch's lanes, in the order of its output."""
        return (batch.cases[:, None] * self.shape[1] + batch.starts).ravel()[: batch.lanes]


def make_plan(
    shape: tuple[int, int],
    platform: Platform,
    workers: int,
    footprint: Footprint,
    case_bytes: int,
    is_watched: bool,
) -> Plan:
    """The plan for a grid. It `is_watched` if a checkpoint or a bar waits for finished lanes."""
    cases, starts = shape
    share = _parts(cases * starts, workers)
    batches = _WATCHED_BATCHES if is_watched else 1 if footprint.is_light else platform.batches
    batch_lanes = _parts(share, batches)
    # Lanes of one case share its data, of which each slot would otherwise hold a copy.
    fitting_apart = platform.working // (footprint.working + case_bytes)
    fitting_by_case = platform.working // footprint.working
    if platform.is_accelerator:
        busy = min(_BUSY_LANES, _parts(_BUSY_BYTES, footprint.working))
        wanted = max(batch_lanes, busy)
        by_case = min(wanted, starts, fitting_by_case) >= min(wanted, share, fitting_apart)
    else:
        batch_lanes = min(batch_lanes, _CPU_LANES)
        by_case = starts > 1 and footprint.own > footprint.together
        wanted = footprint.own if by_case else footprint.together
        wanted = min(wanted, _parts(share, _WATCHED_WAVES)) if is_watched else wanted
    slots = min(wanted, share, fitting_by_case if by_case else fitting_apart)
    slots = max(slots, 1) if footprint.batchable else 1

    lanes = min(max(batch_lanes, slots), platform.batch // nbytes(footprint.shapes))
    # Cases may differ in cost by far more than starts, so workers share each case if they can.
    columns = _even(starts, lanes)
    if not by_case and columns == starts and lanes < cases * starts:
        columns //= math.gcd(starts, workers)
    has_one_row = by_case or starts % columns > 0
    most_rows = 1 if has_one_row else min(lanes // columns, platform.batch // max(case_bytes, 1))
    rows = _even(cases, most_rows)
    return Plan(shape, rows, columns, min(slots, rows * columns))


def _parts(total: int, size: int) -> int:
    """How many parts of a size it takes to hold a total."""
    return (total + size - 1) // size


def _even(total: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`, or else one."""
    return _parts(total, _parts(total, max(most, 1)))
