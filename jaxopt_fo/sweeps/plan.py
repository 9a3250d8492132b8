"""How a grid of lanes is cut up for a platform.

A *tile* is the work of one call on one device. It is a queue of *units*, which pass through a
fixed number of *slots*. A unit is a case with all its starts or, where those are too many for one
block, a single start of the tile's one case. Either way, no case is copied for each start.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Platform(NamedTuple):
    """The sizes that suit a kind of device, in bytes."""

    block: int  # one copy of the parameters of all lanes in flight
    cases: int  # the cases in flight
    tile: int  # the input and output of a tile
    tiles_per_worker: int  # at least, so that workers end together
    working: int = 2**21  # all that the lanes in flight need


CPU = Platform(block=2**15, cases=2**19, tile=2**24, tiles_per_worker=4)  # stay in cache
ACCELERATOR = Platform(block=2**25, cases=2**29, tile=2**30, tiles_per_worker=1, working=2**28)
_READERS = 32  # lanes that are enough to make a pass over their data worth its while
_REFILLS = 16  # the most units in a tile for each slot


class Tile(NamedTuple):
    """Indices of cases and starts. Those of the units repeat the last one beyond `units`."""

    cases: np.ndarray
    starts: np.ndarray
    units: int


class Plan(NamedTuple):
    cases: int
    starts: int
    by_case: bool  # whether units are cases
    slots: int
    queues: list[np.ndarray]  # the units of each tile; without `by_case`, of each tile of a case

    @property
    def length(self) -> int:
        """The most units in a tile."""
        return max(map(len, self.queues))

    @property
    def width(self) -> int:
        """The lanes in a unit."""
        return self.starts if self.by_case else 1

    def tiles(self) -> Iterator[Tile]:
        length = self.length
        padded = [(np.resize(queue, length), len(queue)) for queue in self.queues]
        if self.by_case:
            starts = np.arange(self.starts)
            return (Tile(padded[i][0], starts, padded[i][1]) for i in _inwards(len(padded)))
        return (Tile(np.array([i]), *queue) for i in _inwards(self.cases) for queue in padded)

    def lanes(self, tile: Tile) -> np.ndarray:
        """The flat indices of a tile's lanes, in the order of its output."""
        grid = tile.cases[:, None] * self.starts + tile.starts[None, :]
        return (grid if self.by_case else grid.T)[: tile.units].ravel()


def _inwards(count: int) -> list[int]:
    """From both ends to the middle: on a sorted grid, the longest job is then never the last."""
    return sorted(range(count), key=lambda i: (min(i, count - 1 - i), -i))


def _queues(units: int, tiles: int, together: int) -> list[np.ndarray]:
    """Give runs of units to the tiles back and forth, so that a trend in their cost evens out."""
    lap, place = np.divmod(np.arange(units) // together, tiles)
    tile = np.where(lap % 2, tiles - 1 - place, place)
    sizes = np.bincount(tile, minlength=tiles)
    return np.split(np.argsort(tile, kind="stable"), np.cumsum(sizes)[:-1])


def make_plan(
    shape: tuple[int, int],
    lane_bytes: int,
    case_bytes: int,
    shared_bytes: int,
    platform: Platform,
    workers: int,
    lockstep: bool,
    working_bytes: int = 1,
    result_bytes: int = 0,
) -> Plan:
    """Plan for `workers` threads that take tiles as they come, or devices that run in lockstep."""
    cases, starts = shape
    lane_bytes = max(lane_bytes, 1)
    result_bytes = max(result_bytes, lane_bytes)
    lanes = min(platform.block // lane_bytes, platform.working // working_bytes)
    # Where the data outweighs the parameters, more lanes share each pass over it.
    readers = min((case_bytes + shared_bytes) // lane_bytes, _READERS)
    lanes = max(lanes, min(readers, _READERS * platform.working // working_bytes), 1)
    by_case = starts <= lanes and (cases >= workers or starts == 1)
    if by_case:
        units, unit_bytes = cases, case_bytes + starts * result_bytes
        slots = min(lanes // starts, platform.cases // max(case_bytes, 1))
    else:
        units, unit_bytes, slots = starts, lane_bytes + result_bytes, lanes
    sharing = workers if by_case or lockstep else -(-workers // cases)
    rounds = -(-units // (max(slots, 1) * sharing))
    slots = -(-units // (rounds * sharing))  # so that each worker gets as many blocks
    blocks = -(-units // slots)

    tiles = -(-blocks // min(max(platform.tile // (slots * unit_bytes), 1), _REFILLS))
    if lockstep:
        return Plan(*shape, by_case, slots, _queues(units, -(-tiles // workers) * workers, 1))
    tiles = min(max(tiles, sharing * platform.tiles_per_worker * (sharing > 1)), blocks)
    return Plan(*shape, by_case, slots, _queues(units, tiles, slots))
