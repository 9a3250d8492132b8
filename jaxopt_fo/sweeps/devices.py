"""Where batches run: on threads that share one device, or in waves over a mesh.

A call on a device lasts a fraction of a second, so that an interrupted sweep soon ends.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
import itertools
import operator
import os
import threading
from collections.abc import Callable, Generator, Hashable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxopt_fo.backend.memory import default_device, nbytes
from jaxopt_fo.backend.pace import Pace
from jaxopt_fo.backend.platforms import rehearsal
from jaxopt_fo.backend.store import Arguments, on_device, signature
from jaxopt_fo.backend.traces import join, split
from jaxopt_fo.backend.versions import present_settings, without_mesh
from jaxopt_fo.core.node import Tree
from jaxopt_fo.drivers.host.calls import News, drive
from jaxopt_fo.solve.result import Result
from jaxopt_fo.sweeps.footprint import Footprint
from jaxopt_fo.sweeps.job import Grid, Solvers, plain_keys, typed_keys
from jaxopt_fo.sweeps.plan import CPU, Batch, Plan, Platform
from jaxopt_fo.sweeps.pool import Inputs, Pool, empty_pool, work

T = TypeVar("T")
Finished: TypeAlias = Generator[tuple[Batch, Result], None, None]
Call: TypeAlias = Callable[..., Any]  # as `Arguments.call`
_AXIS = "batch"
_UNKNOWN_MEMORY = 2**30  # bytes, of a device that does not tell


def apart_from_mesh(mesh: Mesh | None) -> contextlib.AbstractContextManager[None]:
    """Around a sweep with this argument, whose devices it lays out in its own way."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    return contextlib.nullcontext() if mesh is None else without_mesh()


def platform_and_workers(mesh: Mesh | None) -> tuple[Platform, int]:
    """The sizes to plan for, and how many batches run at once."""
    if (play := rehearsal()) is not None:
        return Platform.accelerator(play.memory), 1 if mesh is None else mesh.size
    device = default_device() if mesh is None else mesh.local_devices[0]
    platform = CPU if device.platform == "cpu" else Platform.accelerator(_free_bytes(device, mesh))
    if mesh is not None:
        return platform, mesh.size
    if device.platform != "cpu":
        return platform, 1
    return platform, _cores()


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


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
    needs: Footprint
    mesh: Mesh | None
    stays_on_device: bool  # the grid is one batch, whose results nothing on the host waits for

    def inputs(self, batch: Batch) -> Inputs:
        grid, indices = self.grid, batch.starts.astype(np.int32)
        cases, starts = jax.tree.leaves(grid.cases), grid.starts
        if not self.stays_on_device:
            places = batch.starts if grid.shares_starts else np.ix_(batch.cases, batch.starts)
            cases = [leaf[batch.cases] for leaf in cases]
            starts = jax.tree.map(lambda leaf: leaf[places], starts)
        return Inputs(cases, starts, indices, np.int32(batch.lanes), grid.shares_starts)

    def empty(self, call: Call, inputs: Inputs) -> Pool:
        shape = self.grid.axes if self.stays_on_device else (self.plan.rows * self.plan.columns,)
        pool: Pool = call(
            empty_pool, inputs, slots=self.plan.slots, shape=shape, length=self.grid.job.entries
        )
        return pool

    def kept(self, name: Hashable, make: Callable[[], T]) -> T:
        """Something that holds for all work with the same programs."""
        shapes = signature((jax.tree.leaves(self.grid.cases), self.grid.starts))
        key = name, self.plan, self.stays_on_device, shapes, self.grid.job.entries
        return Arguments(self.solvers, place=list).kept(key, make)

    def pace(self) -> Pace:
        return self.kept(Pace, Pace) if self.needs.is_steady else Pace()


def _order(steps: int, is_new: bool) -> np.ndarray:
    return np.array([steps, is_new], np.int32)


def _solved(
    call: Call, inputs: Inputs, pool: Pool, pace: Pace, stop: threading.Event | None = None
) -> Pool:
    """The pool with the results of a batch, in the place of any that it had."""

    def advance(first: int, most: int) -> News:
        nonlocal inputs, pool
        if first > 0:  # a long batch is worth moving to the device for good
            inputs = on_device(inputs)
        pool, news = call(work, inputs, _order(most, first == 0), spare=pool)
        done, is_finished = jax.device_get(news).tolist()
        return News(first + done, bool(is_finished) or (stop is not None and stop.is_set()))

    drive(advance, pace)
    return pool


def working_bytes(job: Work) -> int:
    """What the compiler says that the lanes in flight on one device need."""

    def of(programs: Arguments | _Waves, inputs: Inputs, devices: int) -> int:
        pool = job.empty(programs.call, inputs)
        scratch: int = programs.scratch_bytes(work, inputs, _order(0, True), spare=pool)
        return scratch + nbytes(pool.solves) // devices

    def measured() -> int:
        batch, mesh = next(job.plan.batches()), job.mesh
        if mesh is None:
            return of(Arguments(job.solvers), job.inputs(batch), 1)
        waves = _Waves(job, mesh)
        with jax.set_mesh(waves.mesh):
            return of(waves, waves.inputs([batch]), mesh.size)

    return job.kept((working_bytes, job.mesh), measured)


def compile_ahead(jobs: Iterable[Work]) -> None:
    """Compile side by side the programs of some work with no mesh. Each takes XLA one core."""
    with concurrent.futures.ThreadPoolExecutor(_cores(), "jaxopt_fo") as threads:
        for job in jobs:
            job.kept(compile_ahead, functools.partial(_prepare, job, threads))


def _prepare(job: Work, threads: concurrent.futures.Executor) -> None:
    arguments, inputs = Arguments(job.solvers), job.inputs(next(job.plan.batches()))
    pool = job.empty(arguments.call, inputs)
    arguments.prepare_call(work, inputs, _order(0, True), spare=pool, threads=threads)


def in_one_piece(job: Work) -> Result:
    """The result of work that `stays_on_device`. Only the news come to the host."""
    solvers, inputs = on_device((job.solvers, job.inputs(next(job.plan.batches()))))
    call = Arguments(solvers).call
    return _solved(call, inputs, job.empty(call, inputs), job.pace()).results


def on_threads(job: Work, batches: Iterable[Batch]) -> Finished:
    """Give each free worker the next batch. XLA runs a small loop on one core."""
    arguments, queue, pace = Arguments(job.solvers), iter(batches), job.pace()
    # On a mesh, two calls at once would each wait for devices of the other.
    workers = job.workers if arguments.mesh is None else 1
    settings, interrupted = present_settings(), threading.Event()  # settings are local to a thread
    own = threading.local()  # each worker keeps its pool

    def solve(batch: Batch) -> tuple[Batch, Result]:
        inputs = job.inputs(batch)
        with settings():
            pool = vars(own).pop("pool", None) or job.empty(arguments.call, inputs)
            own.pool = _solved(arguments.call, inputs, pool, pace, interrupted)
        return batch, jax.tree.map(np.array, own.pool.results)

    def submitted(some: Iterable[Batch]) -> set[concurrent.futures.Future[tuple[Batch, Result]]]:
        return {threads.submit(contextvars.copy_context().run, solve, batch) for batch in some}

    first = list(itertools.islice(queue, 2 * workers))
    if not first:
        return
    compile_ahead([job])  # or each worker would
    threads = concurrent.futures.ThreadPoolExecutor(workers, "jaxopt_fo")
    with contextlib.ExitStack() as stack:
        stack.callback(threads.shutdown, wait=False, cancel_futures=True)
        stack.callback(interrupted.set)
        running = submitted(first)
        while running:
            done, running = concurrent.futures.wait(running, return_when="FIRST_COMPLETED")
            running |= submitted(itertools.islice(queue, len(done)))
            yield from (future.result() for future in done)


def _on_each(solvers: Solvers, *parts: Any, action: Any, mesh: Mesh, **options: Any) -> Any:
    """`empty_pool` or `work` on each device. They exchange only how far they have come."""
    data, *static = split(solvers)

    def on_one(data: list[Any], *parts: Any) -> Any:
        own = jax.tree.map(lambda leaf: leaf[0], parts)
        output = action(join(data, *static), *own, **options)
        if isinstance(output, Pool):
            return jax.tree.map(lambda leaf: leaf[None], output), ()
        pool, (done, is_finished) = output
        news = jnp.stack([jax.lax.pmax(done, _AXIS), jax.lax.pmin(is_finished, _AXIS)])
        return jax.tree.map(lambda leaf: leaf[None], pool), (news,)

    specs: Any = {"in_specs": (P(), *[P(_AXIS)] * len(parts)), "out_specs": (P(_AXIS), P())}
    pool, news = jax.shard_map(on_one, mesh=mesh, check_vma=False, **specs)(data, *parts)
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

    def _on_all(self, call: Call, action: Any, inputs: Inputs, *orders: Any, **options: Any) -> Any:
        each = [self._spread(np.tile(order, (self.mesh.size, 1)), _AXIS) for order in orders]
        return call(_on_each, inputs, *each, action=action, mesh=self.mesh, **options)

    def _spread(self, array: Any, *axes: str) -> jax.Array:
        array, sharding = np.asarray(array), NamedSharding(self.mesh, P(*axes))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def _everywhere(self, data: Tree) -> Tree:
        return typed_keys(jax.tree.map(self._spread, plain_keys(data)))


def on_mesh(job: Work, batches: Iterable[Batch]) -> Finished:
    """Run one batch on each device at a time. Every host gets every result."""
    mesh = job.mesh
    assert mesh is not None
    waves, queue, pace = _Waves(job, mesh), iter(batches), Pace()
    while wave := list(itertools.islice(queue, mesh.size)):
        with jax.set_mesh(waves.mesh):
            inputs = waves.inputs(wave)
            results = _solved(waves.call, inputs, job.empty(waves.call, inputs), pace).results
        gather = multihost_utils.process_allgather if mesh.is_multi_process else None
        results = gather(results, tiled=True) if gather else jax.device_get(results)
        for i, batch in enumerate(wave):
            yield batch, jax.tree.map(operator.itemgetter(i), results)
