"""A fixed number of steps."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.forward import forward_only
from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.backend.pace import pace_for
from jaxopt_fo.backend.store import Arguments, own_transfers
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.method import check_method
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.core.result import History, Result, Status, first_status, with_model
from jaxopt_fo.core.rule import Move, solution_of
from jaxopt_fo.drivers.host import News, drive
from jaxopt_fo.drivers.progress import Bar, StepBar, check_progress
from jaxopt_fo.drivers.task import Task, origin
from jaxopt_fo.engine.history import check_fields, repeated, with_entry
from jaxopt_fo.engine.walk import Position, SolverState, Walker

_NO_REVERSE = (
    "Reverse mode cannot go through the line search of `run`. Use jax.jvp or jax.jacfwd, give the "
    "method a fixed `step`, or differentiate the solution of fo.minimize."
)


@own_transfers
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
    x0, steps = checks.as_array(x0, "x0"), checks.count("steps", steps)
    task = Task(fun, check_method(method), args, has_aux=bool(has_aux))
    (walker, x), progress = task.walker(x0), check_progress(progress)
    arguments, whole = Arguments(_Run(walker, check_fields(record))), checks.numbers_of(x0)[1]
    if is_tracing():
        result = arguments.call(_Run.scan, x, state, steps=steps, progress=progress)
        return with_model(result, whole)

    carry = arguments.call(_Run.begin, x, state, steps=steps)

    def call(first: int, most: int) -> News:
        nonlocal carry
        until = min(first + most, steps)
        carry, residual = arguments.call(
            _Run.advance, np.int32(first), np.int32(until), spare=carry
        )
        return News(until, until == steps, residual)

    if steps > 0:
        drive(call, pace_for(carry), StepBar("run", steps) if progress else None)
    result = with_model(arguments.call(_Run.end, carry[0], spare=carry[1], steps=steps), whole)
    task.debug(result)
    return result


class _Searching(NamedTuple):
    count: Any  # of the steps that are done
    position: Position
    move: Move
    history: History


@node
class _Run:
    """The steps of a run. Without a search, its carry holds a point that is not yet evaluated."""

    walker: Walker
    record: frozenset[str] = static()

    def _arrive(self, carry: Any, count: Any) -> Position:
        if self.walker.rule.searches:
            return carry
        state, confirmations = carry
        return self.walker.start(state)._replace(evaluations=count + 1 + confirmations)

    def _observe(self, position: Position, confirm: bool) -> tuple[Position, Point, Any, History]:
        walker = self.walker
        point, cost = walker.solution(position) if confirm else (position.tested, 0)
        position = position._replace(evaluations=position.evaluations + cost)
        fields = {
            "value": lambda: walker.value(point),
            "residual": lambda: tree.quick_norm(walker.mapping(point)),
            "x": lambda: unpacked(solution_of(position.carried, position.here.x)),
            "params": lambda: unpacked(position.here.x),
            "aux": lambda: point.aux,
            "evaluations": lambda: position.evaluations,
        }
        return position, point, cost, History(**{name: fields[name]() for name in self.record})

    def _step(self, carry: Any, count: jax.Array) -> tuple[Any, History]:
        walker, confirm = self.walker, bool(self.record & {"value", "residual", "aux"})
        position, _, cost, entry = self._observe(self._arrive(carry, count), confirm)
        if walker.rule.searches:  # after a stall, the same search would fail again
            return flow.cond(position.stalled, lambda p: p, walker.step, position), entry
        return (walker.leave(position), carry[1] + cost), entry

    def begin(self, x: Tree, state: SolverState | None, *, steps: int) -> tuple[Any, History]:
        """The first carry, and room for the history."""
        walker = self.walker
        first = SolverState(*origin(walker, x, state)[:2])
        carry = walker.start(first) if walker.rule.searches else (first, jnp.int32(0))
        entry = jax.eval_shape(lambda: self._observe(self._arrive(carry, 0), confirm=False)[-1])
        require_room("The history", entry, steps + 1, "Record fewer fields, or run in parts.")
        return carry, jax.tree.map(lambda a: repeated(a, 0, steps + 1), entry)

    def advance(self, first: Any, until: Any, both: tuple[Any, History]) -> tuple[Any, Any]:
        """Take the steps from one count to another. Returns the last residual recorded too."""

        def step(count: jax.Array, both: tuple[Any, History]) -> tuple[Any, History]:
            carry, entry = self._step(both[0], count)
            return carry, with_entry(both[1], entry, count)

        if self.walker.rule.proposes_trials:
            carry, history = self._by_evaluations(first, until, *both)
        else:
            carry, history = flow.fori_loop(first, until, step, both)
        return (carry, history), jax.tree.map(lambda rows: rows[until - 1], history.residual)

    def _by_evaluations(
        self, first: Any, until: Any, position: Position, history: History
    ) -> tuple[Position, History]:
        """The same steps with no loop for the search, which would cost an accelerator its tests."""
        walker = self.walker

        def noted(history: History, position: Position, count: jax.Array) -> History:
            return with_entry(history, self._observe(position, confirm=False)[-1], count)

        def evaluation(now: _Searching) -> _Searching:
            position, move = walker.attempt(now.position, now.move)
            position = flow.either(move.done, walker.finish, lambda at, _: at, position, move)
            history = noted(now.history, position, now.count + 1)  # the last trial's entry stays
            return _Searching(now.count + jnp.int32(move.done), position, move, history)

        def going(now: _Searching) -> jax.Array:
            return (now.count < until) & ~now.position.stalled

        history = noted(history, position, first)
        start = _Searching(first, position, walker.between_steps(position), history)
        count, position, _, history = flow.while_loop(going, evaluation, start)
        return position, flow.fori_loop(count, until, lambda k, h: noted(h, position, k), history)

    def end(self, carry: Any, history: History, *, steps: int) -> Result:
        """The result, with the last entry of its history."""
        last, point, _, entry = self._observe(self._arrive(carry, steps), confirm=True)
        value, residual = self.walker.value(point), tree.norm(self.walker.mapping(point))
        finite = jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(point.x)
        status = first_status(
            (~finite, Status.NONFINITE), (last.stalled, Status.STALLED), (True, Status.MAX_STEPS)
        )
        return Result(
            x=unpacked(point.x),
            value=value,
            residual=residual,
            steps=jnp.int32(steps),
            evaluations=last.evaluations,
            status=status,
            aux=point.aux,
            state=unpacked(SolverState(last.here.x, last.carried)),
            history=with_entry(history, entry, steps),
        )

    def scan(self, x: Tree, state: SolverState | None, *, steps: int, progress: bool) -> Result:
        """The whole run as one program, which has derivatives."""
        (carry, room), bar = self.begin(x, state, steps=steps), Bar("run")

        def step(carry: Any, count: jax.Array) -> tuple[Any, History]:
            carry, entry = self._step(carry, count)
            if progress:
                bar.report(count, steps, entry.residual)
            return carry, entry

        carry, entries = flow.scan(step, carry, jnp.arange(steps, dtype=jnp.int32))
        history = jax.tree.map(lambda head, rows: jnp.concatenate([head, rows[-1:]]), entries, room)
        result = self.end(carry, history, steps=steps)
        if progress:
            bar.finish(jnp.int32(steps), steps, result.residual)
        return forward_only(result, _NO_REVERSE) if self.walker.rule.searches else result
