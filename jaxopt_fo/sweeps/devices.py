"""Where tiles run: on threads that share one device, or in waves over a mesh."""

import concurrent.futures
import contextlib
import itertools
import operator
import os
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxopt_fo.backend.cache import compiled, is_data
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.sweeps.plan import ACCELERATOR, CPU, Plan, Platform, Tile
from jaxopt_fo.sweeps.tile import Job, solve_tile

Finished: TypeAlias = Generator[tuple[Tile, Result], None, None]
_AXIS = "tile"


def platform_and_workers(mesh: Mesh | None) -> tuple[Platform, int]:
    """The sizes to plan for, and how many tiles run at once."""
    device = jax.device_put(0).device if mesh is None else mesh.devices.flat[0]
    platform = CPU if device.platform == "cpu" else ACCELERATOR
    if mesh is not None:
        return platform, mesh.size
    if device.platform != "cpu":
        return platform, 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return platform, cores or 1


class Grid(NamedTuple):
    """A job, with its cases and starts on the host."""

    job: Job
    cases: Tree
    starts: Tree

    def inputs(self, tile: Tile) -> tuple[Tree, Tree, np.int32]:
        cases = jax.tree.map(lambda leaf: leaf[tile.cases], self.cases)
        return (
            cases,
            jax.tree.map(lambda leaf: leaf[tile.starts], self.starts),
            np.int32(tile.units),
        )


def _place(job: Job, put: Callable[[Any], Any]) -> Job:
    """Move the shared arrays to the devices, once."""
    return jax.tree.map(lambda a: put(a) if is_data(a) and hasattr(a, "shape") else a, job)


_solve_tile = compiled(solve_tile)


def on_threads(grid: Grid, plan: Plan, tiles: Iterable[Tile], workers: int) -> Finished:
    """Give each free worker the next tile. XLA runs a small block on one core."""
    job, queue = _place(grid.job, jax.device_put), iter(tiles)
    # JAX's settings are local to a thread.
    x64, device = jax.config.read("jax_enable_x64"), jax.device_put(0).device

    def solve(tile: Tile) -> tuple[Tile, Result]:
        with jax.enable_x64(x64), jax.default_device(device):
            result = _solve_tile(job, *grid.inputs(tile), by_case=plan.by_case, slots=plan.slots)
            return tile, jax.tree.map(np.asarray, result)

    first = list(itertools.islice(queue, workers + 1))
    if not first:
        return
    solve(first[0]._replace(units=0))  # compile here, once
    pool = concurrent.futures.ThreadPoolExecutor(workers, "jaxopt_fo")
    with contextlib.ExitStack() as stack:
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        running = {pool.submit(solve, tile) for tile in first}
        while running:
            done, running = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            running |= {pool.submit(solve, tile) for tile in itertools.islice(queue, len(done))}
            yield from (future.result() for future in done)


@compiled
def _solve_wave(job: Job, inputs: Tree, *, mesh: Mesh, **plan: Any) -> Result:
    def on_device(inputs: Tree) -> Result:
        result = solve_tile(job, *jax.tree.map(lambda leaf: leaf[0], inputs), **plan)
        return jax.lax.all_gather(result, _AXIS)

    result: Result = jax.shard_map(
        on_device, mesh=mesh, in_specs=P(_AXIS), out_specs=P(), check_vma=False
    )(inputs)
    return result


def on_mesh(grid: Grid, plan: Plan, tiles: Iterable[Tile], mesh: Mesh) -> Finished:
    """Run one tile on each device at a time. Every host gets every result."""
    mesh = Mesh(mesh.devices.reshape(-1), (_AXIS,), axis_types=(AxisType.Auto,))

    def spread(array: Any, *axes: str) -> jax.Array:
        sharding = NamedSharding(mesh, P(*axes))
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    job, queue = _place(grid.job, spread), iter(tiles)
    while wave := list(itertools.islice(queue, mesh.size)):
        filler = [wave[0]._replace(units=0)] * (mesh.size - len(wave))
        with jax.set_mesh(mesh):
            inputs = jax.tree.map(
                lambda *rows: spread(np.stack(rows), _AXIS), *map(grid.inputs, wave + filler)
            )
            result = _solve_wave(job, inputs, mesh=mesh, by_case=plan.by_case, slots=plan.slots)
        result = jax.device_get(result)
        for i, tile in enumerate(wave):
            yield tile, jax.tree.map(operator.itemgetter(i), result)
