"""A solve to a tolerance."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxopt_fo.backend.closures import without_derivative
from jaxopt_fo.backend.forward import with_unknown_derivative
from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.backend.precision import full_precision
from jaxopt_fo.backend.store import Arguments, own_transfers
from jaxopt_fo.backend.traces import reading
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.constrained.terms import Constraints, Penalties, check_terms
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.drivers.bounds import Bounds
from jaxopt_fo.drivers.host.watched import Watch, solve_watched
from jaxopt_fo.drivers.lanes import batchable
from jaxopt_fo.drivers.progress import Bar, check_progress
from jaxopt_fo.drivers.task import Task, begin, one_prox
from jaxopt_fo.objective.opaque import check_jac
from jaxopt_fo.objective.oracle import Evaluate, Function
from jaxopt_fo.optax_bridge.method import Optimizer, check_method
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.solve import history
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.history import Monitors, Recorder
from jaxopt_fo.solve.implicit import differentiable
from jaxopt_fo.solve.loop import Loop
from jaxopt_fo.solve.protocol import Solver
from jaxopt_fo.solve.result import Result, SolverState, with_model


@with_hints
@own_transfers
def minimize(
    fun: Function,
    x0: Tree,
    method: Optimizer | None = None,
    *,
    args: tuple[object, ...] = (),
    tol: Scalar | None = None,
    norm: float = 2,
    target: Scalar | None = None,
    max_steps: Scalar = 10_000,
    has_aux: bool = False,
    jac: bool | Callable[..., Tree] = False,
    bounds: Bounds | None = None,
    prox: Prox | None = None,
    constraints: Constraints | None = None,
    penalties: Penalties | None = None,
    state: SolverState | None = None,
    record: Iterable[str] = (),
    monitor: Monitors | None = None,
    record_every: int = 1,
    callback: Callable[[Result], object] | None = None,
    callback_every: int = 1,
    progress: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` until the residual is within a tolerance.

    The call compiles itself, and works under `jit`, `vmap` and `grad`. Numerical failure is a
    status and no exception, so look at `result.success`.

    Args:
        fun: The objective, which returns a real scalar.
        x0: The start: any pytree of real or complex arrays. A list of numbers is one array.
            Leaves that are no numbers, such as the activations of a model, pass through.
        method: One of our methods, or any optax optimizer. By default `lbfgs`, with a memory
            that suits the number of variables; for a `sum_of_squares` with a small Jacobian,
            `levenberg_marquardt`.
        args: Further arguments of `fun`.
        tol: An absolute bound on the residual. By default 1e-8 (6e-6 in float32) times
            min(1, first residual), and a few probes must confirm that the point is near a
            minimiser. They also accept a residual that rounding holds up: see `result.at_floor`.
        norm: The norm of the residual, such as 2 or `math.inf`.
        target: Succeed as soon as the value is at most this. It turns the default `tol` off.
        max_steps: The most steps to take; with constraints, inner steps in all.
        has_aux: Whether `fun` returns a pair (value, aux).
        jac: For an objective in NumPy or any other library, as in SciPy: True if `fun` returns
            (value, gradient), or a function like `fun` that returns the gradient. They get NumPy's
            arrays, and are never traced. Not under `jit`, and with no general constraints.
        bounds: (lower, upper), as `fo.prox.box` takes them; or SciPy's `Bounds` or list of pairs.
        prox: A set or penalty from `fo.prox`. Like `bounds`, it goes into the method.
        constraints: A `Constraint`, or a list of them.
        penalties: A `Penalty`, or a list of them.
        state: The `state` of an earlier result, to go on from. `x0` then gives only the shapes,
            and the counts and `max_steps` are this call's.
        record: The fields of `History` to keep, as in `run`. Each has `steps + 1` entries; under
            `jit`, `vmap` or `grad` it has `max_steps + 1`, with NaN after the last step, or
            infinity under `jax.debug_nans`.
        monitor: A dict from names to functions `f(x, *args)` of the solution, such as a validation
            loss. What they return at each recorded step is in `history.monitor`.
        record_every: Record only the steps whose number is a multiple of this, and the last.
        callback: Gets the `Result` of the present point, whose status is `STOPPED` unless the
            solve has ended, and stops the solve by returning a true value. Not under `jit`.
        callback_every: The steps from one call of `callback` to the next.
        progress: Whether to show a progress bar.

    >>> result = fo.minimize(lambda x: jnp.sum((x - 2) ** 2), [0, 0], bounds=(0, [1, 5]))
    >>> bool(result.success), result.x.round(4).tolist()
    (True, [1.0, 2.0])
    """
    jac = check_jac(jac)
    checks.objective(fun, args, is_traced=not jac)
    if jac and is_tracing():
        raise TypeError(
            "With `jac`, `fun` is Python, and cannot run under jit, vmap or grad. Call `minimize` "
            "outside them, or write `fun` in jax.numpy and leave `jac` out."
        )
    if jac and type(x0) is tuple and checks.is_list_of_numbers(list(x0)):
        x0 = list(x0)  # one array, as in SciPy
    x0, progress = checks.as_array(x0, "x0"), check_progress(progress)
    task = Task(
        fun=fun,
        method=None if method is None else check_method(method),
        args=args,
        goal=Goal.checked(tol, target, max_steps, norm),
        prox=one_prox(bounds, prox, x0),
        terms=check_terms(constraints, penalties, target),
        has_aux=bool(has_aux),
        recorder=Recorder.checked(record, monitor, record_every),
    )
    if callback is not None:
        checks.function("callback", callback)
        if is_tracing():
            raise TypeError(
                "A `callback` is Python, and cannot run under jit, vmap or grad. Call `minimize` "
                "outside them, or use `record`."
            )
    if task.recorder and checks.traced(max_steps):
        raise TypeError("With `record`, `max_steps` sets a shape and cannot be traced.")
    every, whole = checks.count("callback_every", callback_every, 1), checks.numbers_of(x0)[1]
    users_precision = jax.config.jax_default_matmul_precision

    def show(result: Result) -> Any:
        with jax.default_matmul_precision(users_precision):
            return callback and callback(with_model(result, whole))

    def watch() -> Watch:
        recorder = task.recorder.bound(x0, args, is_traced=not jac)
        return Watch(recorder, callback and show, every, progress)

    with full_precision():
        if jac:
            result = solve_watched(*task.opaque(x0, jac), state, task.has_aux, watch())
            return with_model(result, whole)
        task.check_rows(x0)
        if is_tracing():
            return with_model(_solve_traced(task, x0, state, progress), whole)
        result = solve_watched(*task.solver(x0), state, task.has_aux, watch())
    result = with_model(result, whole)
    task.debug(result)
    return result


def _solve_traced(task: Task, x0: Tree, state: Any, progress: bool) -> Result:
    solver, objective, x = task.solver(x0)
    with reading(True):  # the loops have no derivative, and so need no rules
        plain = *task.solver(x0)[:2], task.recorder.bound(x0, task.args)
    result: Result = Arguments(solver, objective, plain, x, state).call(
        _minimize,
        length=task.recorder.length(task.goal.max_steps),
        padding=str(history.no_number()),
        progress=progress,
    )
    return result


def _minimize(
    solver: Solver,
    objective: Evaluate,
    plain: tuple[Solver, Evaluate, Recorder],
    x: Tree,
    state: Any,
    *,
    length: int,
    padding: str,
    progress: bool,
) -> Result:
    """The whole solve as one program, with its derivatives."""
    bar = Bar("minimize") if progress else None

    def solve(plain: tuple[Solver, Evaluate, Recorder], x: Tree, state: Any) -> Result:
        solver, objective, recorder = plain
        loop, rows = Loop(solver, objective, recorder=recorder), None
        first = begin(solver, objective, x, state)
        if recorder:
            row = jax.eval_shape(lambda: loop.entry(first))
            remedy = "Record fewer fields, raise `record_every`, or lower `max_steps`."
            require_room("The history", row, length, remedy)
            rows = history.blank(row, length, float(padding))
        last, rows = loop.advance(first, rows, bar=bar)
        rows = rows and recorder.numbered(rows, last.steps)
        return dataclasses.replace(solver.result(last), history=rows)

    result: Result = without_derivative(lambda: batchable(solve, plain, x, state))
    if bar is not None:
        bar.finish(result.steps, solver.goal.max_steps, result.residual)
    # A point that only meets a target is not stationary, and the theorem says nothing of it.
    solved = result.success & (result.residual <= result.tol)
    start = tree.dot(x, x)
    (x, multipliers), (value, aux) = differentiable(
        solver.conditions(objective),
        (result.x, result.multipliers),
        (result.value, result.aux),
        solved,
    )
    # The way to the solution depends on the problem and on the start, and is not differentiated.
    cause = start + tree.scalar(value, start)
    state, rows = with_unknown_derivative((result.state, result.history), cause)
    return dataclasses.replace(
        result, x=x, multipliers=multipliers, value=value, aux=aux, state=state, history=rows
    )
