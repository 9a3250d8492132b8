"""A fixed number of steps."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.forward import forward_only
from jaxopt_fo.backend.pace import pace_for
from jaxopt_fo.backend.store import Arguments, own_transfers
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.core import checks, flow
from jaxopt_fo.core.keywords import with_hints
from jaxopt_fo.core.node import Tree
from jaxopt_fo.drivers.bounds import Bounds
from jaxopt_fo.drivers.host.calls import News, drive
from jaxopt_fo.drivers.progress import Bar, StepBar, check_progress
from jaxopt_fo.drivers.task import RunOptions, Task, one_prox, origin
from jaxopt_fo.objective.oracle import Evaluate, Function
from jaxopt_fo.optax_bridge.method import Optimizer, check_method
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.history import Monitors, Recorder, with_entry
from jaxopt_fo.solve.result import History, Result, SolverState, with_model
from jaxopt_fo.solvers.counted import Counted

_NO_REVERSE = (
    "Reverse mode cannot go through the line search of `run`. Use jax.jvp or jax.jacfwd, give the "
    "method a fixed `step`, or differentiate the solution of fo.minimize."
)


@with_hints
@own_transfers
def run(
    fun: Function,
    x0: Tree,
    method: Optimizer,
    steps: int,
    *,
    args: tuple[object, ...] = (),
    record: Iterable[str] = ("value", "residual"),
    monitor: Monitors | None = None,
    record_every: int = 1,
    has_aux: bool = False,
    bounds: Bounds | None = None,
    prox: Prox | None = None,
    key: jax.Array | None = None,
    batch_size: int | None = None,
    state: SolverState | None = None,
    progress: bool = False,
) -> Result:
    """Take a fixed number of steps, and record them.

    The result is the last solution. There is no tolerance to meet, so the status is `MAX_STEPS`,
    or `NONFINITE` or `STALLED` where the run ended so. Derivatives go through the steps; with a
    line search, in forward mode only.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start, any pytree.
        method: One of our methods, or any optax optimizer.
        steps: How many steps to take.
        args: Further arguments of `fun`.
        record: The fields of `History` to keep: "value", "residual", "x", "params", "aux",
            "evaluations" and "step_size". Each has `steps + 1` entries. For a method whose solution
            is not where it takes its gradient, "value", "residual" and "aux" cost one more
            evaluation an entry.
        monitor: A dict from names to functions `f(x, *args)` of the solution, such as a validation
            loss. What they return at each recorded step is in `history.monitor`.
        record_every: Record only the steps whose number is a multiple of this, and the last.
        has_aux: Whether `fun` returns a pair (value, aux).
        bounds: (lower, upper), as `fo.prox.box` takes them; or SciPy's `Bounds` or list of pairs.
        prox: A set or penalty from `fo.prox`. Like `bounds`, it goes into the method.
        key: A random key, for a noisy objective. Step k = 0, 1, … then calls
            `fun(x, *args, key=jax.random.fold_in(key, k))`, and so does the result, with
            k = `steps`. A run that goes on from a `state` goes on counting.
        batch_size: For a `mean_loss`, the rows of each step. They are taken in their order, or
            shuffled in each pass by `key`. A loss that has an argument `key`, as for dropout,
            gets one as above. The history is of the batches, and the result of all rows.
        state: The `state` of an earlier result, to go on from. `x0` then gives only the shapes.
        progress: Whether to show a progress bar.

    >>> fo.run(lambda x: x**2, 4.0, fo.gradient_descent(0.25), 2).history.value.tolist()
    [16.0, 4.0, 1.0]
    """
    checks.objective(fun, args)
    if checks.traced(steps):
        raise TypeError("`steps` cannot be traced. Use fo.minimize, whose `max_steps` can.")
    x0, steps = checks.as_array(x0, "x0"), checks.count("steps", steps)
    task = Task(
        fun=fun,
        method=check_method(method),
        args=args,
        goal=Goal(None, None, steps, norm=2),
        prox=one_prox(bounds, prox, x0),
        has_aux=bool(has_aux),
        fixed=RunOptions.checked(fun, key, batch_size),
        recorder=Recorder.checked(record, monitor, record_every),
    )
    (solver, objective, x), progress = task.counted(x0), check_progress(progress)
    task.check_rows(x0)
    arguments, whole = Arguments(solver.after(state), objective), checks.numbers_of(x0)[1]
    if is_tracing():
        result = arguments.call(_scan, x, state, steps=steps, progress=progress)
        return with_model(result, whole)

    carry = arguments.call(_begin, x, state, steps=steps)

    def call(first: int, most: int) -> News:
        nonlocal carry
        until = min(first + most, steps)
        carry, residual = arguments.call(
            Counted.advance, np.int32(first), np.int32(until), spare=carry
        )
        return News(until, until == steps, residual)

    if steps > 0:
        drive(call, pace_for(carry), StepBar("run", steps) if progress else None)
    result = with_model(arguments.call(Counted.end, carry[0], spare=carry[1]), whole)
    task.debug(result)
    return result


def _begin(
    run: Counted, objective: Evaluate, x: Tree, state: SolverState | None, *, steps: int
) -> tuple[Any, History]:
    """The first carry, and room for the history."""
    carry = run.first_carry(objective, origin(run.iteration, x, state))
    return carry, run.room(objective, carry, steps)


def _scan(
    run: Counted,
    objective: Evaluate,
    x: Tree,
    state: SolverState | None,
    *,
    steps: int,
    progress: bool,
) -> Result:
    """The whole run as one program, which has derivatives."""
    (carry, room), bar = _begin(run, objective, x, state, steps=steps), Bar("run")
    every = run.recorder.every if run.recorder else 1
    each_step = dataclasses.replace(run, recorder=dataclasses.replace(run.recorder, every=1))

    def stretch(length: int, carry: Any, first: jax.Array) -> tuple[Any, History]:
        """A step with an entry, and those without that follow it."""
        carry, entry = each_step.step(objective, carry, first)
        if length > 1:
            counts = first + jnp.arange(1, length, dtype=jnp.int32)
            carry, _ = flow.scan(functools.partial(run.unrecorded.step, objective), carry, counts)
        if progress:
            bar.report(first, steps, entry.residual)
        return carry, entry

    rest = steps % every
    firsts = jnp.arange(0, steps - rest, every, dtype=jnp.int32)
    carry, entries = flow.scan(functools.partial(stretch, min(every, steps)), carry, firsts)
    history = jax.tree.map(
        lambda head, rows: jnp.concatenate([head, rows[len(head) :]]), entries, room
    )
    if rest:
        carry, entry = stretch(rest, carry, jnp.int32(steps - rest))
        history = with_entry(history, entry, len(firsts))
    result = run.end(objective, carry, history)
    if progress:
        bar.finish(jnp.int32(steps), steps, result.residual)
    return forward_only(result, _NO_REVERSE) if run.iteration.rule.searches else result
