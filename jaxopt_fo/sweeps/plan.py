"""How a grid is cut into batches, and how many lanes of a batch run side by side.

A batch is some cases with all their starts, or one case with some.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Platform(NamedTuple):
    """The sizes that suit a kind of device."""

    lockstep: bool  # whether lanes always run side by side
    working: int  # bytes, of all that the lanes in flight need
    batch: int  # bytes, of a batch's input and output
    batches: int  # for each worker, at least, so that they end together


CPU = Platform(lockstep=False, working=2**25, batch=2**24, batches=4)
ACCELERATOR = Platform(lockstep=True, working=2**29, batch=2**30, batches=1)


class Batch(NamedTuple):
    """Indices of cases and starts, in one shape for all batches. Only the first lanes count."""

    cases: np.ndarray
    starts: np.ndarray
    lanes: int


class Plan(NamedTuple):
    shape: tuple[int, int]  # of the grid
    rows: int  # and of a batch
    columns: int
    slots: int

    def batches(self) -> Iterator[Batch]:
        """Cases are dealt back and forth, so that a trend in their cost evens out."""
        (cases, starts), laps = self.shape, np.arange(self.rows)
        count = -(-cases // self.rows)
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
    slots: int,
    by_case: bool,
    case_bytes: int,
    lane_bytes: int,
) -> Plan:
    """Plan for at most so many slots. With `by_case`, the lanes of a batch share their case."""
    cases, starts = shape
    share = -(-cases * starts // workers)
    lanes = max(-(-share // platform.batches), min(slots, share))
    lanes = max(min(lanes, platform.batch // lane_bytes), 1)
    columns = -(-starts // -(-starts // lanes))
    rows = min(lanes // starts, platform.batch // max(case_bytes, 1))
    rows = 1 if by_case else -(-cases // -(-cases // max(rows, 1)))
    return Plan(shape, rows, columns, min(slots, rows * columns))
