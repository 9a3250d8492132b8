"""A solve for every pair of a case and a start."""

import contextlib
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from jaxopt_fo.backend.cache import compiled
from jaxopt_fo.backend.memory import nbytes, require_room
from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.result import Result
from jaxopt_fo.engine.progress import open_bar
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.sweeps import devices
from jaxopt_fo.sweeps.checkpoint import Checkpoint
from jaxopt_fo.sweeps.identity import identify
from jaxopt_fo.sweeps.plan import make_plan
from jaxopt_fo.sweeps.tile import Job, outcome

_FIELDS = ("value", "residual", "steps", "evaluations", "status", "tol")


def sweep(
    fun: Callable[..., Any],
    starts: Tree,
    method: Any,
    cases: Tree,
    *,
    args: tuple[Any, ...] = (),
    tol: Any = None,
    norm: float = 2,
    target: Any = None,
    max_steps: int = 10_000,
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | str = False,
) -> Result:
    """Minimise `fun(x, case, *args)` for every case, from every start.

    Lane `[i, j]` of the result is what `minimize` gives for case i from start j, without its
    `state`. The sweep schedules its work from the host, so it cannot stand under `jit` or `grad`.

    Args:
        fun: The objective.
        starts: A pytree whose leaves share a leading axis.
        method: A method, a function from a case to one, or None for the default.
        cases: A pytree whose leaves share a leading axis.
        args: Further arguments, which all lanes share.
        tol: As in `minimize`.
        norm: As in `minimize`.
        target: As in `minimize`.
        max_steps: As in `minimize`.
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
    job = Job(fun, method, args, Goal.checked(tol, target, max_steps, norm))
    if checks.traced((job, starts, cases)):
        raise TypeError("`sweep` cannot be traced. Under jit or grad, use jax.vmap of fo.minimize.")
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    (cases, rows), (starts, width) = _stacked("cases", cases), _stacked("starts", starts)
    grid, shape, lanes = devices.Grid(job, cases, starts), (rows, width), rows * width

    case, start = jax.tree.map(lambda leaf: leaf[0], (cases, starts))
    blank = _blank_lane(job, case, start)
    remedy = "Sweep fewer cases at a time, and keep what you need of each result."
    require_room(f"The result of {rows:,} x {width:,} lanes", blank, lanes, remedy)
    result = jax.tree.map(lambda leaf: np.zeros((lanes, *leaf.shape), leaf.dtype), blank)
    columns = {f"x{i}": leaf for i, leaf in enumerate(jax.tree.leaves(result.x))}
    columns |= {name: getattr(result, name) for name in _FIELDS}

    store, done = None, np.zeros(lanes, bool)
    if checkpoint is not None:
        store = _resume(checkpoint, grid, shape, columns, done, mesh)

    platform, workers = devices.platform_and_workers(mesh)
    shared = [leaf for leaf in jax.tree.leaves(args) if hasattr(leaf, "shape")]
    sizes = nbytes(blank.x), nbytes(case), nbytes(shared)
    plan = make_plan(shape, *sizes, platform, workers, lockstep=mesh is not None)
    tiles = (tile for tile in plan.tiles() if not done[plan.lanes(tile)].all())
    with contextlib.ExitStack() as stack:
        if progress:
            label = progress if isinstance(progress, str) else "sweep"
            bar = stack.enter_context(open_bar(label, lanes, "lane"))
            bar.update(int(done.sum()))
        if mesh is None:
            finished = devices.on_threads(grid, plan, tiles, workers)
        else:
            finished = devices.on_mesh(grid, plan, tiles, mesh)
        for tile, part in stack.enter_context(contextlib.closing(finished)):
            index = plan.lanes(tile)
            for whole, leaf in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[index] = leaf[: tile.units].reshape(len(index), *whole.shape[1:])
            if store is not None:
                store.save(index, columns)
            if progress:
                bar.update(int(np.sum(~done[index])))
    shaped: Result = jax.device_put(jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), result))
    return shaped


def _stacked(name: str, rows: Tree) -> tuple[Tree, int]:
    """A tree on the host, and the length of the leading axis that its leaves share."""

    def is_list(item: Any) -> bool:
        return checks.as_array(item) is not item

    rows = jax.tree.map(np.asarray, rows, is_leaf=is_list)
    leaves = jax.tree.leaves(rows)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or any(a.dtype.kind in "OUS" for a in leaves):
        raise ValueError(
            f"`{name}` must hold numeric arrays with one common leading axis that is not empty, "
            f"but has shapes {jax.tree.map(np.shape, rows)}. Stack a list with fo.problems.stack."
        )
    return rows, math.prod(*lengths)


@compiled
def _blank_lane(job: Job, case: Tree, start: Tree) -> Result:
    """Zeros in the form of a lane's result. Compiled, so that a second sweep traces nothing."""
    shapes = jax.eval_shape(lambda: outcome(*job.begin(case, start)))
    blank: Result = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return blank


def _resume(
    folder: str | os.PathLike[str],
    grid: devices.Grid,
    shape: tuple[int, int],
    columns: dict[str, np.ndarray],
    done: np.ndarray,
    mesh: Mesh | None,
) -> Checkpoint | None:
    """Fill in the saved lanes. Of several hosts the first owns the folder, and tells the others."""
    shared = mesh is not None and mesh.is_multi_process
    store, error = None, None
    if not shared or jax.process_index() == 0:
        try:
            store = Checkpoint(folder, identify(grid, shape, columns))
            for lanes in store.load(columns):
                done[lanes] = True
        except (ValueError, OSError) as refusal:
            error = refusal
    if shared:
        if multihost_utils.broadcast_one_to_all(np.array(error is not None)):
            raise error or ValueError("The first host has refused the checkpoint; see its error.")
        for array in (done, *columns.values()):
            array[...] = multihost_utils.broadcast_one_to_all(array)
    if error is not None:
        raise error
    return store
