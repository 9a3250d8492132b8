"""A solve for every pair of a case and a start."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxopt_fo.backend.memory import nbytes, require_room
from jaxopt_fo.backend.precision import full_precision
from jaxopt_fo.backend.store import Arguments, compiled, own_transfers
from jaxopt_fo.backend.traces import split
from jaxopt_fo.backend.versions import is_tracing, without_mesh
from jaxopt_fo.backend.xla import explicitly_sharded
from jaxopt_fo.constrained.terms import check_terms
from jaxopt_fo.core import checks
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.method import check_method
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.drivers.progress import check_progress, open_bar
from jaxopt_fo.drivers.task import Fixed, Task, one_prox
from jaxopt_fo.engine.history import check_fields
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.sweeps import devices
from jaxopt_fo.sweeps.job import (
    Grid,
    Job,
    Solvers,
    is_function,
    plain_keys,
    stacked,
    typed_keys,
)
from jaxopt_fo.sweeps.plan import make_plan
from jaxopt_fo.sweeps.resume import columns_of, resume
from jaxopt_fo.sweeps.survey import Survey, survey

_MAX_STEPS = 10_000
_COPIES = 2  # of the result: it is gathered on the host, and then copied to the device
_FEWER = "Sweep fewer cases or starts at a time, and keep what you need of each result."


@with_hints
@own_transfers
def sweep(
    fun: Callable[..., Any],
    starts: Tree,
    method: Any = None,
    cases: Tree = None,
    *,
    args: tuple[Any, ...] = (),
    tol: Any = None,
    norm: float = 2,
    target: Any = None,
    max_steps: int = _MAX_STEPS,
    steps: int | None = None,
    key: Any = None,
    batch_size: int | None = None,
    bounds: Any = None,
    prox: Any = None,
    constraints: Any = None,
    penalties: Any = None,
    has_aux: bool = False,
    record: Iterable[str] = (),
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | str = False,
) -> Result:
    """Minimise `fun(x, case, *args)` for every case, from every start.

    Lane `[i, j]` of the result is what `minimize` gives for case i from start j, without its
    `state`; with `steps`, it is what `run` gives. The sweep schedules its work from the host, so it
    cannot stand under `jit` or `grad`.

    Args:
        fun: The objective.
        starts: A pytree whose leaves share a leading axis, or a function from a case to one.
        method: A method, a function from a case to one, or None for the default.
        cases: A pytree whose leaves share a leading axis. Without it the sweep is a multistart:
            the objective is `fun(x, *args)`, and the result has one axis.
        args: Further arguments, which all lanes share.
        tol: As in `minimize`, or a function from a case to it.
        norm: As in `minimize`.
        target: As in `minimize`, or a function from a case to it.
        max_steps: As in `minimize`.
        steps: A fixed number of steps for every lane, in the place of a tolerance.
        key: With `steps`, as in `run`. Start j gets `jax.random.fold_in(key, j)` in every case, so
            that the cases meet the same noise.
        batch_size: With `steps`, as in `run`.
        bounds: As in `minimize`, or a function from a case to them.
        prox: As in `minimize`, or a function from a case to one.
        constraints: As in `minimize`. Their functions get the arguments of `fun`.
        penalties: Likewise.
        has_aux: As in `minimize`.
        record: The fields of `History` to keep. Each has `max_steps + 1` entries for a lane, with
            NaN after its last step; or `steps + 1`.
        mesh: Devices to spread the lanes over. With several hosts, each makes the same call and
            gets the whole result.
        checkpoint: A folder in which finished lanes are saved, and from which the same sweep
            resumes.
        progress: Whether to show a progress bar, or a label for it.

    >>> f = lambda x, c: c * x**2 / 2
    >>> fo.sweep(f, [1.0, 4.0], fo.gradient_descent(0.5), [1.0, 2.0], tol=0.1).steps.tolist()
    [[4, 6], [1, 1]]
    """
    checks.objective(fun, args)
    if is_tracing():
        raise TypeError("`sweep` cannot be traced. Under jit or grad, use jax.vmap of fo.minimize.")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    check_progress(progress)
    terms, fields, fixed = check_terms(constraints, penalties, target), check_fields(record), None
    if steps is not None:
        if max_steps != _MAX_STEPS or any(a is not None for a in (tol, target, terms)):
            raise ValueError(
                "`steps` is a fixed budget, as in `run`. It cannot go with `tol`, `target`, "
                "`max_steps`, `constraints` or `penalties`."
            )
        fixed = plain_keys(Fixed.checked(fun, fields, key, batch_size))
        tol, max_steps = 0.0, checks.count("steps", steps)
    elif key is not None or batch_size is not None:
        raise ValueError("`key` and `batch_size` need `steps`, since noise meets no tolerance.")
    by_case = {name: f for name, f in (("tol", tol), ("target", target)) if callable(f)}
    tol, target = (None if callable(given) else given for given in (tol, target))
    task = Task(
        fun=fun,
        method=method if method is None or callable(method) else check_method(method),
        args=plain_keys(args),
        goal=Goal.checked(tol, target, max_steps, norm),
        prox=prox,
        terms=terms,
        has_aux=bool(has_aux),
        fixed=fixed,
    )
    job = Job(task, bounds, **by_case)
    # A run gives no verdict, and so leaves the precision of the objective as it is.
    precision = full_precision() if steps is None else contextlib.nullcontext()
    # A sweep lays out the devices of its `mesh` in its own way.
    with precision, contextlib.nullcontext() if mesh is None else without_mesh():
        return _solve(_grid(job, cases, starts), fields, mesh, checkpoint, progress)


def _solve(
    grid: Grid,
    fields: frozenset[str],
    mesh: Mesh | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool | str,
) -> Result:
    options = {"record": fields, "length": grid.job.task.goal.max_steps + 1 if fields else 0}
    (rows, width), (case, start) = grid.shape, grid.lane(0)
    solvers = grid.job.read(case, start)
    grid.job.with_case(case).check_rows(start)
    case = jax.tree.leaves(case)
    needs = Arguments(solvers, case, start, place=list).call(survey, **options)
    blank, lanes = needs.structure.unflatten(needs.shapes), rows * width

    remedy = _FEWER + (" For `record`, lower `max_steps`." if fields else "")
    require_room(f"The result of {rows:,} x {width:,} lanes", blank, _COPIES * lanes, remedy)
    result = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), blank)

    if mesh is None and any(map(explicitly_sharded, split(solvers)[0])):
        needs = dataclasses.replace(needs, batchable=False)  # JAX cannot batch a branch on those
    is_watched = checkpoint is not None or bool(progress)
    work = _planned(grid, solvers, needs, mesh, is_watched, options)
    plan, done = work.plan, np.zeros(lanes, bool)
    store = None if checkpoint is None else resume(checkpoint, work, result, done, mesh)
    batches = (batch for batch in plan.batches() if not done[plan.lanes(batch)].all())
    with contextlib.ExitStack() as stack:
        if progress:
            label = progress if isinstance(progress, str) else "sweep"
            bar = stack.enter_context(open_bar(label, lanes, "lane"))
            bar.update(int(done.sum()))
        if mesh is None:
            finished = devices.on_threads(work, batches)
        else:
            finished = devices.on_mesh(work, batches, mesh)
        columns = columns_of(result)
        for batch, part in stack.enter_context(contextlib.closing(finished)):
            index = plan.lanes(batch)
            new = np.flatnonzero(~done[index])  # what a checkpoint holds is not replaced
            for whole, leaf in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[index[new]] = leaf[new]
            if store is not None:
                store.save(index[new], columns)
            if progress:
                bar.update(new.size)
    shape = (width,) if grid.cases is None else grid.shape
    result = jax.device_put(jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), result))
    shaped: Result = dataclasses.replace(result, cases=_scalar_fields(grid))
    return shaped


def _planned(
    grid: Grid,
    solvers: Solvers,
    needs: Survey,
    mesh: Mesh | None,
    is_watched: bool,
    options: dict[str, Any],
) -> devices.Work:
    """The work with a plan that fits. On an accelerator the compiler has the last word."""
    platform, workers = devices.platform_and_workers(mesh)
    workers = 1 if needs.exclusive and mesh is None else workers
    case_bytes = nbytes(grid.lane(0)[0])
    while True:
        plan = make_plan(grid.shape, platform, workers, needs, case_bytes, is_watched)
        work = devices.Work(grid, solvers, plan, workers, options)
        if not platform.is_accelerator or plan.slots == 1:
            return work
        needed = devices.working_bytes(work, mesh)
        if needed <= platform.working:
            return work
        # At least twice the last guess, so that few plans are compiled.
        working = max(needed // plan.slots, 2 * needs.working)
        needs = dataclasses.replace(needs, working=working)


def _grid(job: Job, cases: Tree, starts: Tree) -> Grid:
    task, bounds, rows = job.task, job.bounds, 1
    if cases is not None:
        cases, rows = stacked("cases", cases)
    elif any(map(is_function, (starts, bounds, task.prox, task.method, job.tol, job.target))):
        raise TypeError(
            "`starts`, `method`, `bounds`, `prox`, `tol` and `target` can be functions only of "
            "`cases`, and there are none. If one of them is a factory, call it, as in fo.lbfgs()."
        )
    if is_function(starts):
        first = jax.tree.map(lambda leaf: leaf[:1], cases)
        shapes = jax.eval_shape(functools.partial(_starts_of, starts), first)
        require_room(f"The starts of {rows:,} cases", shapes, _COPIES * rows, _FEWER)
        starts = jax.tree.map(np.asarray, compiled(_starts_of, given=(starts, cases))())
        width = stacked("starts(case)", jax.tree.map(lambda leaf: leaf[0], starts))[1]
    else:
        starts, width = stacked("starts", starts)
        starts = jax.tree.map(lambda leaf: leaf[None], starts)
    if bounds is not None and not is_function(bounds):
        x = jax.tree.map(lambda leaf: leaf[0, 0], starts)
        task, bounds = task._replace(prox=one_prox(bounds, task.prox, x)), None
    return Grid(job._replace(task=task, bounds=bounds), cases, starts, (rows, width))


def _starts_of(starts: Callable[[Tree], Tree], cases: Tree) -> Tree:
    return jax.vmap(lambda case: checks.as_array(starts(typed_keys(case))))(cases)


def _scalar_fields(grid: Grid) -> dict[str, np.ndarray] | None:
    fields = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "case_value": leaf
        for path, leaf in jax.tree.leaves_with_path(grid.cases)
        if leaf.ndim == 1
    }
    spread = {name: np.broadcast_to(a.copy()[:, None], grid.shape) for name, a in fields.items()}
    return spread or None
