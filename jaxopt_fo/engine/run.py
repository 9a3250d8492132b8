"""A fixed number of steps, with their history."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import node, static
from jaxopt_fo.core.noise import Noise
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.core.result import History, Result, Status, first_status
from jaxopt_fo.core.rule import Move, solution_of
from jaxopt_fo.engine.history import repeated, with_entry
from jaxopt_fo.engine.walk import Position, SolverState, Walker


class Draws(NamedTuple):
    """What the state of a noisy run has in the place of `outer`."""

    steps: jax.Array


class Look(NamedTuple):
    """What a history sees of a position."""

    point: Point
    cost: Any  # in evaluations
    entry: History


class _Searching(NamedTuple):
    steps: Any  # that are done
    position: Position
    move: Move
    history: History


@node
class Run:
    """Without a search, the carry of its loops holds a point that is not yet evaluated."""

    walker: Walker
    record: frozenset[str] = static()
    noise: Noise | None = None
    has_whole: bool = static(default=True)  # whether the walker's objective is that of the result

    def after(self, state: SolverState | None) -> Self:
        """The run whose noise goes on from that of a state."""
        if self.noise is None or not isinstance(draws := getattr(state, "outer", None), Draws):
            return self
        return dataclasses.replace(self, noise=self.noise.after(draws.steps))

    def walker_at(self, count: Any) -> Walker:
        """With the objective that is seen after so many steps."""
        if self.noise is None:
            return self.walker
        return self.walker._replace(evaluate=self.noise.at(count))

    def last_walker(self, steps: Any) -> Walker:
        """With the objective of the result."""
        return self.walker if self.has_whole else self.walker_at(steps)

    def first_carry(self, state: SolverState) -> Any:
        first = SolverState(state.params, state.carried)
        return self.walker.start(first) if self.walker.rule.searches else (first, jnp.int32(0))

    def arrive(self, carry: Any, count: Any) -> Position:
        if self.walker.rule.searches:
            return carry
        state, confirmations = carry
        return self.walker_at(count).start(state)._replace(evaluations=count + 1 + confirmations)

    def leave(self, position: Position, count: Any) -> Any:
        """The carry after one more step."""
        walker = self.walker_at(count)
        if walker.rule.searches:  # after a stall, the same search would fail again
            return flow.cond(position.stalled, lambda p: p, walker.step, position)
        return walker.leave(position), position.evaluations - count - 1

    def look(self, position: Position, count: Any, at_solution: bool = False) -> Look:
        """The solution is evaluated if the history needs that, or if told to."""
        walker = self.walker_at(count)
        at_solution |= bool(self.record & {"value", "residual", "aux"})
        point, cost = walker.solution(position) if at_solution else (position.tested, 0)
        point = walker.rule.with_terms(position.carried, point)
        fields = {
            "value": lambda: walker.value(point),
            "residual": lambda: tree.quick_norm(walker.mapping(point)),
            "x": lambda: unpacked(solution_of(position.carried, position.here.x)),
            "params": lambda: unpacked(position.here.x),
            "aux": lambda: point.aux,
            "evaluations": lambda: walker.counted(position.evaluations + cost),
        }
        return Look(point, cost, History(**{name: fields[name]() for name in self.record}))

    def step(self, carry: Any, count: jax.Array) -> tuple[Any, History]:
        """The next carry, and the entry of this one."""
        position = self.arrive(carry, count)
        _, cost, entry = self.look(position, count)
        return self.leave(position._replace(evaluations=position.evaluations + cost), count), entry

    def room(self, carry: Any, steps: int) -> History:
        """For the history."""
        entry = jax.eval_shape(lambda: self.look(self.arrive(carry, 0), 0).entry)
        require_room("The history", entry, steps + 1, "Record fewer fields, or run in parts.")
        rows: History = jax.tree.map(lambda a: repeated(a, 0, steps + 1), entry)
        return rows

    def advance(self, first: Any, until: Any, both: tuple[Any, History]) -> tuple[Any, Any]:
        """Take the steps from one count to another. Returns the last residual recorded too."""

        def step(count: jax.Array, both: tuple[Any, History]) -> tuple[Any, History]:
            carry, entry = self.step(both[0], count)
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
            return with_entry(history, self.look(position, count).entry, count)

        def evaluation(now: _Searching) -> _Searching:
            position, move = walker.attempt(now.position, now.move)
            position = flow.either(move.done, walker.finish, lambda at, _: at, position, move)
            history = noted(now.history, position, now.steps + 1)  # the last trial's entry stays
            return _Searching(now.steps + jnp.int32(move.done), position, move, history)

        def going(now: _Searching) -> jax.Array:
            return (now.steps < until) & ~now.position.stalled

        history = noted(history, position, first)
        start = _Searching(first, position, walker.between_steps(position), history)
        count, position, _, history = flow.while_loop(going, evaluation, start)
        return position, flow.fori_loop(count, until, lambda k, h: noted(h, position, k), history)

    def end(self, carry: Any, history: History, *, steps: int) -> Result:
        """The result, with the last entry of its history."""
        result, entry = self.outcome(self.arrive(carry, steps), steps)
        return dataclasses.replace(result, history=with_entry(history, entry, steps))

    def outcome(self, last: Position, steps: Any) -> tuple[Result, History]:
        """The result with no history, and the last entry."""
        point, cost, entry = self.look(
            last, steps, at_solution=self.noise is None or not self.has_whole
        )
        if self.noise is not None and self.has_whole:
            point, cost = self.walker.evaluate(solution_of(last.carried, last.here.x)), cost + 1
        value, residual = self.walker.value(point), tree.norm(self.walker.mapping(point))
        finite = jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(point.x)
        status = first_status(
            (~finite, Status.NONFINITE), (last.stalled, Status.STALLED), (True, Status.MAX_STEPS)
        )
        evaluations = self.walker.counted(last.evaluations + cost)
        if "evaluations" in self.record:
            entry = entry._replace(evaluations=evaluations)
        draws = None if self.noise is None else Draws(self.noise.first.step + jnp.int32(steps))
        result = Result(
            x=unpacked(point.x),
            value=value,
            residual=residual,
            steps=jnp.int32(steps),
            evaluations=evaluations,
            status=status,
            aux=point.aux,
            state=unpacked(SolverState(last.here.x, last.carried, outer=draws)),
        )
        return result, entry
