"""From a job and its data to the result: the grid, a plan that fits, and the lanes gathered."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxopt_fo.backend.memory import nbytes, require_room
from jaxopt_fo.backend.store import compiled
from jaxopt_fo.backend.traces import split
from jaxopt_fo.backend.xla import explicitly_sharded
from jaxopt_fo.core import checks, tables
from jaxopt_fo.core.node import Tree
from jaxopt_fo.drivers.progress import open_bar
from jaxopt_fo.drivers.task import one_prox
from jaxopt_fo.objective.mean_loss import MeanLoss
from jaxopt_fo.solve.result import Result, with_model
from jaxopt_fo.sweeps import devices
from jaxopt_fo.sweeps.footprint import Footprint, footprint
from jaxopt_fo.sweeps.job import (
    Grid,
    Job,
    Solvers,
    blank_rows,
    is_function,
    stacked,
    typed_keys,
)
from jaxopt_fo.sweeps.plan import make_plan
from jaxopt_fo.sweeps.resume import columns_of, resume

_COPIES = 2  # of the result: it is gathered on the host, and then copied to the device
_FEWER = "Sweep fewer cases or starts at a time, and keep what you need of each result."


def grid_of(job: Job, cases: Tree, starts: Tree) -> Grid:
    """With its data checked, and any starts and bounds worked out."""
    task, bounds, rows = job.task, job.bounds, 1
    if cases is not None:
        cases, rows = stacked("cases", tables.with_names("cases", cases))
    elif any(map(is_function, (starts, bounds, task.prox, task.method, job.tol, job.target))):
        raise TypeError(
            "`starts`, `method`, `bounds`, `prox`, `tol` and `target` can be functions only of "
            "`cases`, and there are none. If one of them is a factory, call it, as in fo.lbfgs()."
        )
    shares_starts = not is_function(starts)
    if shares_starts:
        starts, model = checks.numbers_of(checks.as_array(starts, "starts"))
        job = job._replace(model=model)
        starts, width = stacked("starts", starts)
    else:
        first = jax.tree.map(lambda row: row[None], blank_rows(cases, 1))
        shapes = jax.eval_shape(functools.partial(_starts_of, starts), first)
        require_room(f"The starts of {rows:,} cases", shapes, _COPIES * rows, _FEWER)
        starts = stacked("starts(case)", compiled(_starts_of, given=(starts, cases))())[0]
        width = stacked("starts(case)", blank_rows(starts, 1))[1]
    grid = Grid(job, cases, starts, (rows, width), shares_starts)
    if bounds is not None and not is_function(bounds):
        task = task._replace(prox=one_prox(bounds, task.prox, job.model(grid.blank_lane()[1])))
        return grid._replace(job=job._replace(task=task, bounds=None))
    return grid


def _starts_of(starts: Callable[[Tree], Tree], cases: Tree) -> Tree:
    return jax.vmap(lambda case: checks.as_array(starts(typed_keys(case))))(cases)


def planned(grid: Grid, mesh: Mesh | None, is_watched: bool) -> devices.Work:
    """The work on a grid. It `is_watched` if a checkpoint or a bar waits for finished lanes."""
    (rows, width), (case, start) = grid.shape, grid.blank_lane()
    solvers = grid.job.read(case, start)
    if isinstance(grid.job.task.fun, MeanLoss):
        first_case, first_start = grid.on_host().lane(0)
        grid.job.with_case(first_case).check_rows(grid.job.model(first_start))
    needs = footprint(solvers, jax.tree.leaves(case), start, grid.job.entries)

    copies = _COPIES * rows * width
    remedy = _FEWER + (
        " Or raise `record_every`, or lower `max_steps`." if grid.job.entries else ""
    )
    require_room(f"The result of {rows:,} x {width:,} lanes", needs.blank, copies, remedy)
    if mesh is None and any(map(explicitly_sharded, split(solvers)[0])):
        needs = dataclasses.replace(needs, batchable=False)  # JAX cannot batch a branch on those
    return _fitted(grid, solvers, needs, mesh, is_watched)


def solved(
    work: devices.Work, checkpoint: str | os.PathLike[str] | None, progress: bool | str
) -> Result:
    if work.stays_on_device:
        result = devices.in_one_piece(work)
    else:
        result, axes = _gathered(work, checkpoint, progress), work.grid.axes
        result = jax.device_put(jax.tree.map(lambda a: a.reshape(axes + a.shape[1:]), result))
    history, job = result.history, work.grid.job
    if history is not None:
        history = jax.device_put(job.task.recorder.numbered(history, jax.device_get(result.steps)))
    result = dataclasses.replace(result, history=history, cases=_scalar_fields(work.grid))
    return with_model(result, job.model)


def _gathered(
    work: devices.Work, checkpoint: str | os.PathLike[str] | None, progress: bool | str
) -> Result:
    """The lanes of all batches, on the host and along one axis."""
    plan, mesh, blank, lanes = work.plan, work.mesh, work.needs.blank, math.prod(work.grid.shape)
    result: Result = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), blank)
    done, wholes = np.zeros(lanes, bool), jax.tree.leaves(result)
    store = None if checkpoint is None else resume(checkpoint, work, result, done)
    batches = (batch for batch in plan.batches() if not done[plan.lanes(batch)].all())
    with contextlib.ExitStack() as stack:
        if progress:
            label = progress if isinstance(progress, str) else "sweep"
            bar = stack.enter_context(open_bar(label, lanes, "lane"))
            bar.update(int(done.sum()))
        finished = (devices.on_threads if mesh is None else devices.on_mesh)(work, batches)
        for batch, part in stack.enter_context(contextlib.closing(finished)):
            index = plan.lanes(batch)
            # What a checkpoint holds is not replaced.
            new = np.flatnonzero(~done[index]) if done[index].any() else slice(len(index))
            for whole, leaf in zip(wholes, jax.tree.leaves(part), strict=True):
                whole[index[new]] = leaf[new]
            if store is not None:
                store.save(index[new], columns_of(result))
            if progress:
                bar.update(len(index[new]))
    return result


def _fitted(
    grid: Grid,
    solvers: Solvers,
    needs: Footprint,
    mesh: Mesh | None,
    is_watched: bool,
) -> devices.Work:
    """The work with a plan that fits. On an accelerator the compiler has the last word."""
    platform, workers = devices.platform_and_workers(mesh)
    workers = 1 if needs.exclusive and mesh is None else workers
    case_bytes = nbytes(grid.blank_lane()[0])
    while True:
        plan = make_plan(grid.shape, platform, workers, needs, case_bytes, is_watched)
        stays = plan.is_one_batch and mesh is None and not is_watched
        grid = grid if stays else grid.on_host()
        work = devices.Work(grid, solvers, plan, workers, needs, mesh, stays)
        if not platform.is_accelerator or plan.slots == 1:
            return work
        needed = devices.working_bytes(work)
        if needed <= platform.working:
            return work
        # At least twice the last guess, so that few plans are compiled.
        working = max(needed // plan.slots, 2 * needs.working)
        needs = dataclasses.replace(needs, working=working)


def _scalar_fields(grid: Grid) -> dict[str, np.ndarray] | None:
    fields: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(grid.cases, is_leaf=tables.is_table):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if tables.is_table(leaf):
            own = (c for c in leaf.columns if isinstance(c, str) and leaf.columns.count(c) == 1)
            fields |= {f"{name}.{column}" if name else column: leaf[column] for column in own}
        elif leaf.ndim == 1:
            fields[name or "case_value"] = leaf
    columns = zip(fields, jax.device_get([*fields.values()]), strict=True)
    return {name: np.broadcast_to(a.copy()[:, None], grid.shape) for name, a in columns} or None
