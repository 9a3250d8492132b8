"""Where batches run: on threads that share one device, or in waves over a mesh.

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
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxopt_fo.backend.pace import Pace
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.backend.traces import join, split
from jaxopt_fo.backend.versions import present_settings
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.sweeps.job import Grid, Solvers, plain_keys, typed_keys
from jaxopt_fo.sweeps.plan import ACCELERATOR, CPU, Batch, Plan, Platform
from jaxopt_fo.sweeps.pool import Inputs, Pool, empty_pool, work

Finished: TypeAlias = Generator[tuple[Batch, Result], None, None]
_AXIS = "batch"


def platform_and_workers(mesh: Mesh | None) -> tuple[Platform, int]:
    """The sizes to plan for, and how many batches run at once."""
    device = jax.device_put(0).device if mesh is None else mesh.devices.flat[0]
    platform = CPU if device.platform == "cpu" else ACCELERATOR
    if mesh is not None:
        return platform, mesh.size
    if device.platform != "cpu":
        return platform, 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return platform, cores or 1


class Work(NamedTuple):
    """A grid, how it is cut up, and what is recorded."""

    grid: Grid
    solvers: Solvers
    plan: Plan
    lockstep: bool
    options: dict[str, Any]

    def inputs(self, batch: Batch) -> Inputs:
        def starts(leaf: np.ndarray) -> np.ndarray:
            return leaf[np.ix_(batch.cases if len(leaf) > 1 else [0], batch.starts)]

        cases = [leaf[batch.cases] for leaf in jax.tree.leaves(self.grid.cases)]
        return Inputs(cases, jax.tree.map(starts, self.grid.starts), np.int32(batch.lanes))

    def empty(self, call: Any, inputs: Inputs) -> Pool:
        size = self.plan.rows * self.plan.columns
        pool: Pool = call(empty_pool, inputs, slots=self.plan.slots, size=size, **self.options)
        return pool

    def solve(self, call: Any, inputs: Inputs, pool: Pool, pace: Pace, stop: Any = None) -> Pool:
        """Solve a batch in a pool that is not in use, by calls of a fraction of a second."""
        left, options = -1, self.options | {"lockstep": self.lockstep}
        while left < 0 and not (stop and stop.is_set()):
            steps, started = np.int32(pace.units), time.perf_counter()
            pool, rest = call(work, inputs, steps, spare=pool, **options)
            left = int(rest)
            pace.learn(int(steps) - max(left, 0), started)
            if left < 0:  # a long batch is worth moving to the device for good
                inputs = jax.tree.map(jnp.asarray, inputs)
        return pool


def on_threads(job: Work, batches: Iterable[Batch], workers: int) -> Finished:
    """Give each free worker the next batch. XLA runs a small loop on one core."""
    arguments, queue = Arguments(job.solvers), iter(batches)
    pace = Pace()
    if arguments.mesh is not None:  # two calls at once would each wait for devices of the other
        workers = 1
    settings, interrupted = present_settings(), threading.Event()  # settings are local to a thread

    def solve(batch: Batch) -> tuple[Batch, Result]:
        with settings():
            inputs = job.inputs(batch)
            pool = getattr(own, "pool", None) or job.empty(arguments.call, inputs)
            own.pool = job.solve(arguments.call, inputs, pool, pace, interrupted)
            return batch, jax.tree.map(np.array, own.pool.results)

    first, own = list(itertools.islice(queue, workers + 1)), threading.local()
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
    """`empty_pool` or `work` on each device. They exchange only the steps that are left."""
    data, *static = split(solvers)

    def on_device(data: list[Any], *parts: Any) -> Any:
        own = jax.tree.map(lambda leaf: leaf[0], parts)
        output = action(join(data, *static), *own, **options)
        pool, *left = (output,) if isinstance(output, Pool) else output
        return jax.tree.map(lambda leaf: leaf[None], pool), jax.lax.pmin(left, _AXIS)

    specs: Any = {"in_specs": (P(), *[P(_AXIS)] * len(parts)), "out_specs": (P(_AXIS), P())}
    pool, left = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(data, *parts)
    return (pool, *left) if left else pool


def on_mesh(job: Work, batches: Iterable[Batch], mesh: Mesh) -> Finished:
    """Run one batch on each device at a time. Every host gets every result."""
    mesh = Mesh(mesh.devices.reshape(-1), (_AXIS,), axis_types=(AxisType.Auto,))

    def spread(array: Any, *axes: str) -> jax.Array:
        array, sharding = np.asarray(array), NamedSharding(mesh, P(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def everywhere(data: Tree) -> Tree:
        return typed_keys(jax.tree.map(spread, plain_keys(data)))

    def call(action: Any, inputs: Inputs, *steps: Any, **options: Any) -> Any:
        each = [spread(np.full(mesh.size, count), _AXIS) for count in steps]
        return arguments.call(_on_each, inputs, *each, action=action, mesh=mesh, **options)

    arguments, queue = Arguments(job.solvers, place=everywhere), iter(batches)
    pace = Pace()
    while wave := list(itertools.islice(queue, mesh.size)):
        filler = [wave[0]._replace(lanes=0)] * (mesh.size - len(wave))
        parts = map(job.inputs, wave + filler)
        with jax.set_mesh(mesh):
            inputs = jax.tree.map(lambda *rows: spread(np.stack(rows), _AXIS), *parts)
            results = job.solve(call, inputs, job.empty(call, inputs), pace).results
        gather = multihost_utils.process_allgather if mesh.is_multi_process else None
        results = gather(results, tiled=True) if gather else jax.device_get(results)
        for i, batch in enumerate(wave):
            yield batch, jax.tree.map(operator.itemgetter(i), results)
