"""A solve for every pair of a case and a start."""

import contextlib
import os
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

import jax
from jax.sharding import Mesh

from jaxopt_fo.backend.precision import full_precision
from jaxopt_fo.backend.store import own_transfers
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.constrained.terms import Constraints, Penalties, check_terms
from jaxopt_fo.core import checks
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.drivers.bounds import Bounds
from jaxopt_fo.drivers.progress import check_progress
from jaxopt_fo.drivers.task import RunOptions, Task
from jaxopt_fo.objective.oracle import Function
from jaxopt_fo.optax_bridge.method import Optimizer, check_method
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.history import Monitors, Recorder
from jaxopt_fo.solve.result import Result
from jaxopt_fo.sweeps import devices
from jaxopt_fo.sweeps.execution import grid_of, planned, solved
from jaxopt_fo.sweeps.job import Job, plain_keys

T = TypeVar("T")
ByCase: TypeAlias = T | Callable[[Tree], T]

_MAX_STEPS = 10_000


@with_hints
@own_transfers
def sweep(
    fun: Function,
    starts: Tree,
    method: ByCase[Optimizer] | None = None,
    cases: Tree = None,
    *,
    args: tuple[object, ...] = (),
    tol: ByCase[Scalar] | None = None,
    norm: float = 2,
    target: ByCase[Scalar] | None = None,
    max_steps: int = _MAX_STEPS,
    steps: int | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    bounds: ByCase[Bounds] | None = None,
    prox: ByCase[Prox] | None = None,
    constraints: Constraints | None = None,
    penalties: Penalties | None = None,
    has_aux: bool = False,
    record: Iterable[str] = (),
    monitor: Monitors | None = None,
    record_every: int = 1,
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
            the objective is `fun(x, *args)`, and the result has one axis. Each row of a DataFrame
            is a case, which can be read as `case["step"]`.
        args: Further arguments, which all lanes share.
        tol: An absolute bound on the residual, or a function from a case to one. By default each
            lane has the tolerance and the probes of `minimize`.
        norm: The norm of the residual, such as 2 or `math.inf`.
        target: A value at which a lane succeeds, or a function from a case to one.
        max_steps: The most steps of a lane.
        steps: A fixed number of steps for every lane, in the place of a tolerance.
        key: With `steps`, a random key for a noisy objective or for shuffling. Start j gets
            `jax.random.fold_in(key, j)` in every case, so that the cases meet the same noise.
        batch_size: With `steps`, the rows of a `mean_loss` that each step sees.
        bounds: (lower, upper), or one of SciPy's forms; or a function from a case to such.
        prox: A set or penalty from `fo.prox`, or a function from a case to one.
        constraints: A `Constraint`, or a list of them. Their functions get the arguments of `fun`.
        penalties: A `Penalty`, or a list of them. Their functions get the arguments of `fun` too.
        has_aux: Whether `fun` returns a pair (value, aux).
        record: The fields of `History` to keep. Each has `max_steps + 1` entries for a lane, with
            NaN after its last step; or `steps + 1`.
        monitor: A dict from names to functions with the arguments of `fun`, such as a validation
            loss. What they return at each recorded step is in `history.monitor`.
        record_every: Record only the steps whose number is a multiple of this, and the last.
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
    check_progress(progress)
    terms, fixed = check_terms(constraints, penalties, target), None
    if steps is not None:
        if max_steps != _MAX_STEPS or any(a is not None for a in (tol, target, terms)):
            raise ValueError(
                "`steps` is a fixed budget, as in `run`. It cannot go with `tol`, `target`, "
                "`max_steps`, `constraints` or `penalties`."
            )
        fixed = plain_keys(RunOptions.checked(fun, key, batch_size))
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
        recorder=Recorder.checked(record, monitor, record_every),
    )
    job = Job(task, bounds, **by_case)
    is_watched = checkpoint is not None or bool(progress)
    # A run gives no verdict, and so leaves the precision of the objective as it is.
    precision = full_precision() if steps is None else contextlib.nullcontext()
    with precision, devices.apart_from_mesh(mesh):
        work = planned(grid_of(job, cases, starts), mesh, is_watched)
        return solved(work, checkpoint, progress)
