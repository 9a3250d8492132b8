"""Where tiles run: on threads that share one device, or in waves over a mesh.

A call on a device lasts a fraction of a second, so that an interrupted sweep soon ends.
"""

import concurrent.futures
import contextlib
import itertools
import operator
import os
import threading
import time
from collections.abc import Generator, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxopt_fo.backend.pace import Pace
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.backend.traces import join, split
from jaxopt_fo.backend.versions import present_settings
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.sweeps.block import Lane
from jaxopt_fo.sweeps.job import Grid, Solvers, plain_keys, typed_keys
from jaxopt_fo.sweeps.plan import ACCELERATOR, CPU, Plan, Platform, Tile
from jaxopt_fo.sweeps.tile import Inputs, Pool, advance_tile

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


class Work(NamedTuple):
    """A grid, how it is cut up, and the shapes of one lane and its result."""

    grid: Grid
    solvers: Solvers
    plan: Plan
    lane: Lane
    result: Result
    options: dict[str, Any]

    def inputs(self, tile: Tile) -> Inputs:
        def starts(leaf: np.ndarray) -> np.ndarray:
            if not self.plan.by_case:
                return leaf[tile.cases[0] % len(leaf), tile.starts, None]
            return leaf if len(leaf) == 1 else leaf[tile.cases]

        cases = [leaf[tile.cases] for leaf in jax.tree.leaves(self.grid.cases)]
        return Inputs(cases, jax.tree.map(starts, self.grid.starts), np.int32(tile.units))

    def empty_pool(self) -> Pool:
        plan = self.plan

        def zeros(shapes: Tree, rows: int) -> Tree:
            return jax.tree.map(lambda a: np.zeros((rows, plan.width, *a.shape), a.dtype), shapes)

        no: Any = np.zeros(plan.slots, bool)
        return Pool(
            units=no.astype(np.int32),
            filled=no,
            careful=no,
            fresh=no,
            lanes=zeros(self.lane, plan.slots),
            taken=no.sum(dtype=np.int32),
            results=zeros(self.result, plan.length),
        )


def on_threads(work: Work, tiles: Iterable[Tile], workers: int) -> Finished:
    """Give each free worker the next tile. XLA runs a small block on one core."""
    job, queue = Arguments(work.solvers), iter(tiles)
    settings, interrupted = present_settings(), threading.Event()  # settings are local to a thread
    empty, pace = jax.device_put(work.empty_pool()), Pace()

    def solve(tile: Tile) -> tuple[Tile, Result]:
        with settings():
            inputs, pool, finished = jax.device_put(work.inputs(tile)), empty, False
            while not (finished or interrupted.is_set()):
                turns, started = pace.units, time.perf_counter()
                pool, flag = job.call(advance_tile, inputs, pool, np.int32(turns), **work.options)
                if not (finished := bool(flag)):
                    pace.learn(turns, started)
            return tile, jax.tree.map(np.asarray, pool.results)

    first = list(itertools.islice(queue, workers + 1))
    if not first:
        return
    solve(first[0]._replace(units=0))  # compile here, once
    threads = concurrent.futures.ThreadPoolExecutor(workers, "jaxopt_fo")
    with contextlib.ExitStack() as stack:
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        stack.callback(interrupted.set)
        running = {threads.submit(solve, tile) for tile in first}
        while running:
            done, running = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            running |= {threads.submit(solve, tile) for tile in itertools.islice(queue, len(done))}
            yield from (future.result() for future in done)


def _advance_wave(job: Solvers, parts: Tree, *, mesh: Mesh, **options: Any) -> Any:
    data, *static = split(job)

    def on_device(data: list[Any], parts: Tree) -> Any:
        job = join(data, *static)
        pool, finished = advance_tile(job, *jax.tree.map(lambda leaf: leaf[0], parts), **options)
        gathered = jax.lax.all_gather((pool.results, finished), _AXIS)
        return jax.tree.map(lambda leaf: leaf[None], pool), gathered

    specs = {"in_specs": (P(), P(_AXIS)), "out_specs": (P(_AXIS), P())}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(data, parts)  # type: ignore[call-overload]


def on_mesh(work: Work, tiles: Iterable[Tile], mesh: Mesh) -> Finished:
    """Run one tile on each device at a time. Every host gets every result."""
    mesh = Mesh(mesh.devices.reshape(-1), (_AXIS,), axis_types=(AxisType.Auto,))

    def spread(array: Any, *axes: str) -> jax.Array:
        sharding = NamedSharding(mesh, P(*axes))
        return jax.make_array_from_callback(array.shape, sharding, np.asarray(array).__getitem__)

    def one_each(parts: Iterable[Tree]) -> Tree:
        return jax.tree.map(lambda *rows: spread(np.stack(rows), _AXIS), *parts)

    def everywhere(data: Tree) -> Tree:
        return typed_keys(jax.tree.map(lambda a: spread(np.asarray(a)), plain_keys(data)))

    job, queue, pace = Arguments(work.solvers, place=everywhere), iter(tiles), Pace()
    while wave := list(itertools.islice(queue, mesh.size)):
        filler, finished = [wave[0]._replace(units=0)] * (mesh.size - len(wave)), False
        with jax.set_mesh(mesh):
            inputs = one_each(map(work.inputs, wave + filler))
            pool = one_each([work.empty_pool()] * mesh.size)
            while not finished:
                turns, started = pace.units, time.perf_counter()
                parts = inputs, pool, one_each([np.int32(turns)] * mesh.size)
                pool, (results, flags) = job.call(_advance_wave, parts, mesh=mesh, **work.options)
                if not (finished := bool(np.all(jax.device_get(flags)))):
                    pace.learn(turns, started)
        results = jax.device_get(results)
        for i, tile in enumerate(wave):
            yield tile, jax.tree.map(operator.itemgetter(i), results)
