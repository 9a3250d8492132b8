"""A fixed number of steps, under `lax.scan`."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.cache import compiled
from jaxopt_fo.backend.forward import forward_only
from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point, evaluator
from jaxopt_fo.core.result import History, Result, Status, first_status, with_model
from jaxopt_fo.core.rule import solution_of
from jaxopt_fo.engine.foreign import check_method
from jaxopt_fo.engine.history import check_fields
from jaxopt_fo.engine.progress import Bar, check_progress, drain
from jaxopt_fo.engine.walk import Position, SolverState, Walker

_NO_REVERSE = (
    "Reverse mode cannot go through the line search of `run`. Use jax.jvp or jax.jacfwd, give the "
    "method a fixed `step`, or differentiate the solution of fo.minimize."
)


def run(
    fun: Callable[..., Any],
    x0: Tree,
    method: Any,
    steps: int,
    *,
    args: tuple[Any, ...] = (),
    record: Iterable[str] = ("value", "residual"),
    has_aux: bool = False,
    state: Any = None,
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
        record: The fields of `History` to keep: "value", "residual", "x", "params", "aux" and
            "evaluations". Each has `steps + 1` entries. For a method whose solution is not where
            it takes its gradient, "value", "residual" and "aux" cost one more evaluation a step.
        has_aux: Whether `fun` returns a pair (value, aux).
        state: The `state` of an earlier result, to go on from. `x0` then gives only the shapes.
        progress: Whether to show a progress bar.

    >>> fo.run(lambda x: x**2, 4.0, fo.gradient_descent(0.25), 2).history.value.tolist()
    [16.0, 4.0, 1.0]
    """
    checks.objective(fun, args)
    if checks.traced(steps):
        raise TypeError("`steps` cannot be traced. Use fo.minimize, whose `max_steps` can.")
    x0 = checks.as_array(x0)
    result: Result = _run(
        *(fun, x0, check_method(method), args, state),
        steps=checks.count("steps", steps),
        record=check_fields(record),
        has_aux=bool(has_aux),
        progress=check_progress(progress),
    )
    if progress:
        drain(result)
    return with_model(result, checks.numbers_of(x0)[1])


@compiled
def _run(
    fun: Callable[..., Any],
    x0: Tree,
    method: Any,
    args: tuple[Any, ...],
    state: SolverState | None,
    *,
    steps: int,
    record: frozenset[str],
    has_aux: bool,
    progress: bool,
) -> Result:
    x0, whole = checks.numbers_of(x0)
    x0 = checks.parameters("x0", x0)
    walker = Walker.of(method, evaluator(lambda x, *a: fun(whole(x), *a), args, has_aux), x0)
    origin, bar = SolverState(*walker.origin(x0, state)[:2]), Bar("run")
    searches = walker.rule.searches

    def arrive(carry: Any, count: Any) -> Position:
        """The position that a carry stands for. Without a search, it is evaluated only here."""
        if searches:
            return carry
        state, confirmations = carry
        return walker.start(state)._replace(evaluations=count + 1 + confirmations)

    def observe(position: Position, confirm: bool) -> tuple[Position, Point, Any, History]:
        point, cost = walker.solution(position) if confirm else (position.tested, 0)
        position = position._replace(evaluations=position.evaluations + cost)
        fields = {
            "value": lambda: walker.value(point),
            "residual": lambda: tree.quick_norm(walker.mapping(point)),
            "x": lambda: solution_of(position.carried, position.here.x),
            "params": lambda: position.here.x,
            "aux": lambda: point.aux,
            "evaluations": lambda: position.evaluations,
        }
        return position, point, cost, History(**{name: fields[name]() for name in record})

    def body(carry: Any, count: jax.Array) -> tuple[Any, History]:
        position, confirm = arrive(carry, count), bool(record & {"value", "residual", "aux"})
        position, _, cost, entry = observe(position, confirm)
        if progress:
            bar.report(count, steps, entry.residual)
        if searches:  # after a stall, the same search would fail again
            return jax.lax.cond(position.stalled, lambda p: p, walker.step, position), entry
        return (walker.leave(position), carry[1] + cost), entry

    first = walker.start(origin) if searches else (origin, jnp.int32(0))
    one_entry = jax.eval_shape(lambda: observe(arrive(first, 0), confirm=False)[-1])
    require_room("The history", one_entry, steps + 1, "Record fewer fields, or run in parts.")
    counts = jnp.arange(steps, dtype=jnp.int32)
    carry, entries = jax.lax.scan(body, first, counts)
    last, point, _, entry = observe(arrive(carry, steps), confirm=True)

    value, residual = walker.value(point), tree.norm(walker.mapping(point))
    finite = jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(point.x)
    status = first_status(
        (~finite, Status.NONFINITE), (last.stalled, Status.STALLED), (True, Status.MAX_STEPS)
    )
    if progress:
        bar.finish(jnp.int32(steps), steps, residual)
    result = Result(
        x=point.x,
        value=value,
        residual=residual,
        steps=jnp.int32(steps),
        evaluations=last.evaluations,
        status=status,
        aux=point.aux,
        state=SolverState(last.here.x, last.carried),
        history=jax.tree.map(lambda head, end: jnp.concatenate([head, end[None]]), entries, entry),
    )
    return forward_only(result, _NO_REVERSE) if searches else result
