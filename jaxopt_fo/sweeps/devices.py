"""Where batches run: on threads that share one device, or in waves over a mesh.

A call on a device lasts a fraction of a second, so that an interrupted sweep soon ends.
"""

import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
import operator
import os
import threading
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.pace import Pace
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.backend.traces import join, split
from jaxopt_fo.backend.versions import present_settings
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.drivers.host import News, drive
from jaxopt_fo.sweeps.job import Grid, Solvers, plain_keys, typed_keys
from jaxopt_fo.sweeps.plan import CPU, Batch, Plan, Platform
from jaxopt_fo.sweeps.pool import Inputs, Pool, empty_pool, work

Finished: TypeAlias = Generator[tuple[Batch, Result], None, None]
Call: TypeAlias = Callable[..., Any]  # as `Arguments.call`
_AXIS = "batch"
_UNKNOWN_MEMORY = 2**30  # bytes, of a device that does not tell


def platform_and_workers(mesh: Mesh | None) -> tuple[Platform, int]:
    """The sizes to plan for, and how many batches run at once."""
    device = jax.device_put(0).device if mesh is None else mesh.devices.flat[0]
    platform = CPU if device.platform == "cpu" else Platform.accelerator(_free_bytes(device, mesh))
    if mesh is not None:
        return platform, mesh.size
    if device.platform != "cpu":
        return platform, 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return platform, cores or 1


def _free_bytes(device: Any, mesh: Mesh | None) -> int:
    """A power of two, so that the plan, and with it the program, seldom changes."""
    stats = device.memory_stats() or {}
    hosts_must_agree = mesh is not None and mesh.is_multi_process
    used = 0 if hosts_must_agree else stats.get("bytes_in_use", 0)
    free = max(stats.get("bytes_limit", _UNKNOWN_MEMORY) - used, 1)
    return int(2 ** (free.bit_length() - 1))


class Work(NamedTuple):
    """A grid, how it is cut up, and what is recorded."""

    grid: Grid
    solvers: Solvers
    plan: Plan
    workers: int
    options: dict[str, Any]

    def inputs(self, batch: Batch) -> Inputs:
        def starts(leaf: np.ndarray) -> np.ndarray:
            return leaf[np.ix_(batch.cases if len(leaf) > 1 else [0], batch.starts)]

        cases = [leaf[batch.cases] for leaf in jax.tree.leaves(self.grid.cases)]
        indices = batch.starts.astype(np.int32)
        return Inputs(cases, jax.tree.map(starts, self.grid.starts), indices, np.int32(batch.lanes))

    def empty(self, call: Call, inputs: Inputs) -> Pool:
        size = self.plan.rows * self.plan.columns
        pool: Pool = call(empty_pool, inputs, slots=self.plan.slots, size=size, **self.options)
        return pool

    def advance(self, call: Call, inputs: Inputs, steps: int, pool: Pool) -> Any:
        return call(work, inputs, np.int32(steps), spare=pool, schedule=self.plan.schedule)

    def solve(
        self, call: Call, inputs: Inputs, pace: Pace, stop: threading.Event | None = None
    ) -> Result:
        """The results of a batch."""
        pool = self.empty(call, inputs)

        def advance(first: int, most: int) -> News:
            nonlocal inputs, pool
            if first > 0:  # a long batch is worth moving to the device for good
                inputs = jax.tree.map(jnp.asarray, inputs)
            pool, done, is_finished = self.advance(call, inputs, most, pool)
            is_stopped = stop is not None and stop.is_set()
            return News(first + int(done), bool(is_finished) or is_stopped)

        drive(advance, pace)
        return dataclasses.replace(pool.results, history=pool.history)


def working_bytes(job: Work, mesh: Mesh | None) -> int:
    """What the compiler says that the lanes in flight on one device need."""
    batch = next(job.plan.batches())
    if mesh is None:
        arguments, inputs = Arguments(job.solvers), job.inputs(batch)
        pool = job.empty(arguments.call, inputs)
        scratch: int = job.advance(arguments.scratch_bytes, inputs, 0, pool)
        return scratch + nbytes(pool.solves)
    waves = _Waves(job, mesh)
    with jax.set_mesh(waves.mesh):
        inputs = waves.inputs([batch])
        pool = job.empty(waves.call, inputs)
        scratch = job.advance(waves.scratch_bytes, inputs, 0, pool)
    return scratch + nbytes(pool.solves) // mesh.size


def on_threads(job: Work, batches: Iterable[Batch]) -> Finished:
    """Give each free worker the next batch. XLA runs a small loop on one core."""
    arguments, queue, pace = Arguments(job.solvers), iter(batches), Pace()
    # On a mesh, two calls at once would each wait for devices of the other.
    workers = job.workers if arguments.mesh is None else 1
    settings, interrupted = present_settings(), threading.Event()  # settings are local to a thread

    def solve(batch: Batch) -> tuple[Batch, Result]:
        with settings():
            results = job.solve(arguments.call, job.inputs(batch), pace, interrupted)
            return batch, jax.tree.map(np.asarray, results)

    first = list(itertools.islice(queue, workers + 1))
    if not first:
        return
    solve(first[0]._replace(lanes=0))  # compile here, once
    threads = concurrent.futures.ThreadPoolExecutor(workers, "jaxopt_fo")
    with contextlib.ExitStack() as stack:
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        stack.callback(interrupted.set)
        running = {threads.submit(solve, batch) for batch in first}
        while running:
            done, running = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            running |= {threads.submit(solve, new) for new in itertools.islice(queue, len(done))}
            yield from (future.result() for future in done)


def _on_each(solvers: Solvers, *parts: Any, action: Any, mesh: Mesh, **options: Any) -> Any:
    """`empty_pool` or `work` on each device. They exchange only how far they have come."""
    data, *static = split(solvers)

    def on_device(data: list[Any], *parts: Any) -> Any:
        own = jax.tree.map(lambda leaf: leaf[0], parts)
        output = action(join(data, *static), *own, **options)
        if isinstance(output, Pool):
            return jax.tree.map(lambda leaf: leaf[None], output), ()
        pool, done, is_finished = output
        news = jax.lax.pmax(done, _AXIS), jax.lax.pmin(is_finished.astype(jnp.int32), _AXIS)
        return jax.tree.map(lambda leaf: leaf[None], pool), news

    specs: Any = {"in_specs": (P(), *[P(_AXIS)] * len(parts)), "out_specs": (P(_AXIS), P())}
    pool, news = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(data, *parts)
    return (pool, *news) if news else pool


class _Waves:
    """Calls that work on one batch on each device of a mesh."""

    def __init__(self, job: Work, mesh: Mesh) -> None:
        self.mesh = Mesh(mesh.devices.reshape(-1), (_AXIS,), axis_types=(AxisType.Auto,))
        self._job, arguments = job, Arguments(job.solvers, place=self._everywhere)
        self.call = functools.partial(self._on_all, arguments.call)
        self.scratch_bytes = functools.partial(self._on_all, arguments.scratch_bytes)

    def inputs(self, wave: list[Batch]) -> Inputs:
        filler = [wave[0]._replace(lanes=0)] * (self.mesh.size - len(wave))
        parts = map(self._job.inputs, wave + filler)
        inputs: Inputs = jax.tree.map(lambda *rows: self._spread(np.stack(rows), _AXIS), *parts)
        return inputs

    def _on_all(self, call: Call, action: Any, inputs: Inputs, *steps: Any, **options: Any) -> Any:
        each = [self._spread(np.full(self.mesh.size, count), _AXIS) for count in steps]
        return call(_on_each, inputs, *each, action=action, mesh=self.mesh, **options)

    def _spread(self, array: Any, *axes: str) -> jax.Array:
        array, sharding = np.asarray(array), NamedSharding(self.mesh, P(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def _everywhere(self, data: Tree) -> Tree:
        return typed_keys(jax.tree.map(self._spread, plain_keys(data)))


def on_mesh(job: Work, batches: Iterable[Batch], mesh: Mesh) -> Finished:
    """Run one batch on each device at a time. Every host gets every result."""
    waves, queue, pace = _Waves(job, mesh), iter(batches), Pace()
    while wave := list(itertools.islice(queue, mesh.size)):
        with jax.set_mesh(waves.mesh):
            results = job.solve(waves.call, waves.inputs(wave), pace)
        gather = multihost_utils.process_allgather if mesh.is_multi_process else None
        results = gather(results, tiled=True) if gather else jax.device_get(results)
        for i, batch in enumerate(wave):
            yield batch, jax.tree.map(operator.itemgetter(i), results)
