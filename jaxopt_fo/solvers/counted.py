"""The solver that a count of steps ends.

`run` calls its steps in loops of known length, which have derivatives. The lanes of a sweep pause
and end as those of any solver do, and so go through its stages.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.memory import require_room
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import node, static
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.objective.noise import Noise
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.rules.abilities import HasTerms, Linearising
from jaxopt_fo.rules.rule import Move, solution_of
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.history import Recorder, after_step, repeated, with_entry
from jaxopt_fo.solve.iteration import Iteration, Position
from jaxopt_fo.solve.protocol import Fused, Solver, in_phase
from jaxopt_fo.solve.result import RUNNING, History, Result, SolverState, Status, first_status
from jaxopt_fo.solve.state import ALARM, ENDED, START, STEPPING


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


class CountedState(NamedTuple):
    """A run under way."""

    phase: jax.Array
    steps: jax.Array
    carry: Any  # with a record, the position that it leads to
    cost: jax.Array  # of the entry, in evaluations
    entry: History
    result: Result  # zeros, until it has ended

    @property
    def status(self) -> jax.Array:
        status: jax.Array = self.result.status
        return status

    @property
    def residual(self) -> jax.Array:
        residual: jax.Array = self.result.residual
        return residual


@node
class Counted(Solver[CountedState]):
    """Without a search, the carry of its loops holds a point that is not yet evaluated."""

    iteration: Iteration
    goal: Goal  # of which only the steps count
    recorder: Recorder
    noise: Noise | None = None
    last_noise: Noise | None = None  # of the objective that the result is of
    has_batches: bool = static(default=False)  # if so, the steps see another one than that

    @property
    def stages(self) -> tuple[Fused, ...]:
        return _STAGES

    @property
    def _steps(self) -> jax.Array:
        return jnp.asarray(self.goal.max_steps, jnp.int32)

    def for_start(self, index: Any) -> Self:
        """With the noise of one start of a sweep."""
        return self._with_noises(lambda noise: noise.for_start(index))

    def after(self, state: SolverState | None) -> Self:
        """The run whose noise goes on from that of a state."""
        if self.noise is None or not isinstance(draws := getattr(state, "outer", None), Draws):
            return self
        return self._with_noises(lambda noise: noise.after(draws.steps))

    def _with_noises(self, change: Callable[[Noise], Noise]) -> Self:
        noise, last_noise = (given and change(given) for given in (self.noise, self.last_noise))
        return dataclasses.replace(self, noise=noise, last_noise=last_noise)

    @property
    def unrecorded(self) -> Self:
        """The same steps, with no entries."""
        return dataclasses.replace(self, recorder=Recorder())

    def seen_at(self, objective: Evaluate, count: Any) -> Evaluate:
        """The objective that is seen after so many steps."""
        return objective if self.noise is None else self.noise.at(count)

    def of_result(self, objective: Evaluate) -> Evaluate:
        """The objective that the result is of."""
        return objective if self.last_noise is None else self.last_noise.at(self._steps)

    def first_carry(self, objective: Evaluate, state: SolverState) -> Any:
        first = SolverState(state.params, state.carried)
        return (
            self.iteration.start(objective, first)
            if self.iteration.rule.searches
            else (first, jnp.int32(0))
        )

    def arrive(self, objective: Evaluate, carry: Any, count: Any) -> Position:
        if self.iteration.rule.searches:
            return carry
        state, confirmations = carry
        position = self.iteration.start(self.seen_at(objective, count), state)
        return position._replace(evaluations=count + 1 + confirmations)

    def leave(self, objective: Evaluate, position: Position, count: Any) -> Any:
        """The carry after one more step."""
        iteration, seen = self.iteration, self.seen_at(objective, count)
        if iteration.rule.searches:  # after a stall, the same search would fail again
            return flow.when(~position.stalled, lambda: iteration.step(seen, position), position)
        return iteration.leave(seen, position), position.evaluations - count - 1

    def look(
        self, objective: Evaluate, position: Position, count: Any, at_solution: bool = False
    ) -> Look:
        """The solution is evaluated if the history needs that, or if told to."""
        iteration, seen = self.iteration, self.seen_at(objective, count)
        at_solution |= bool(self.recorder.fields & {"value", "residual", "aux"})
        point, cost = iteration.solution(seen, position) if at_solution else (position.tested, 0)
        if isinstance(iteration.rule, HasTerms):
            point = iteration.rule.with_terms(position.carried, point)
        x = unpacked(solution_of(position.carried, position.here.x))
        fields = {
            "value": lambda: iteration.value(point),
            "residual": lambda: tree.quick_norm(iteration.mapping(point)),
            "x": lambda: x,
            "params": lambda: unpacked(position.here.x),
            "aux": lambda: point.aux,
            "evaluations": lambda: iteration.counted(position.evaluations + cost),
            "step_size": lambda: after_step(iteration.step_size(position), count),
        }
        found = {name: fields[name]() for name in self.recorder.fields}
        return Look(point, cost, History(**found, monitor=self.recorder.monitored(x)))

    def noted(
        self, objective: Evaluate, position: Position, count: Any, is_wanted: Any = True
    ) -> tuple[jax.Array, History]:
        """The cost and the entry of a step; or zeros, if the history has no use for them."""

        def look(*_: Any) -> tuple[jax.Array, History]:
            _, cost, entry = self.look(objective, position, count)
            return jnp.int32(cost), entry

        is_cheap = is_wanted is True or self.recorder.monitors is None
        if self.recorder.every == 1 and is_cheap:
            return look()
        zeros = flow.like(optax.tree.zeros_like(jax.eval_shape(look)), position)
        # Lanes in lockstep have one count, and so skip such a loop together.
        return flow.fori_loop(0, jnp.int32(is_wanted & self.recorder.keeps(count)), look, zeros)

    def step(self, objective: Evaluate, carry: Any, count: jax.Array) -> tuple[Any, History]:
        """The next carry, and the entry of this one."""
        position = self.arrive(objective, carry, count)
        cost, entry = self.noted(objective, position, count)
        charged = position._replace(evaluations=position.evaluations + cost)
        return self.leave(objective, charged, count), entry

    def room(self, objective: Evaluate, carry: Any, steps: int) -> History:
        """For the history."""
        entry = jax.eval_shape(
            lambda: self.look(objective, self.arrive(objective, carry, 0), 0).entry
        )
        length = self.recorder.length(steps)
        require_room("The history", entry, length, "Record fewer fields, or raise `record_every`.")
        rows: History = jax.tree.map(lambda a: repeated(a, 0, length), entry)
        return rows

    def advance(
        self, objective: Evaluate, first: Any, until: Any, both: tuple[Any, History]
    ) -> tuple[Any, Any]:
        """Take the steps from one count to another. Returns the last residual recorded too."""

        def step(count: jax.Array, both: tuple[Any, History]) -> tuple[Any, History]:
            carry, entry = self.step(objective, both[0], count)
            return carry, with_entry(both[1], entry, self.recorder.place(count))

        if self.iteration.rule.proposes_trials:
            carry, history = self._by_evaluations(objective, first, until, *both)
        else:
            carry, history = flow.long_loop(first, until, step, both)
        latest = (until - 1) // self.recorder.every
        return (carry, history), jax.tree.map(lambda rows: rows[latest], history.residual)

    def _by_evaluations(
        self, objective: Evaluate, first: Any, until: Any, position: Position, history: History
    ) -> tuple[Position, History]:
        """The same steps with no loop for the search, which would cost an accelerator its tests."""
        iteration = self.iteration

        def noted(history: History, at: Position, count: Any, is_wanted: Any = True) -> History:
            entry = self.noted(objective, at, count, is_wanted)[1]
            return with_entry(history, entry, self.recorder.place(count))

        def evaluation(now: _Searching) -> _Searching:
            position, move = now.position, now.move
            if isinstance(iteration.rule, Linearising):
                answer = iteration.linearisation(position, move).answer_by(objective)
                position = iteration.linearised(position, answer)
            position, move, x = iteration.aim(position, move)
            position, move = iteration.observe(position, move, objective(x))
            position = flow.either(move.done, iteration.finish, lambda at, _: at, position, move)
            # The entry of the last trial stays, and that of step `until` is the next call's.
            count = now.steps + 1
            history = noted(now.history, position, count, move.done & (count < until))
            return _Searching(now.steps + jnp.int32(move.done), position, move, history)

        def going(now: _Searching) -> jax.Array:
            return (now.steps < until) & ~now.position.stalled

        history = noted(history, position, first)
        start = _Searching(first, position, iteration.between_steps(position), history)
        count, position, _, history = flow.while_loop(going, evaluation, start)
        return position, flow.fori_loop(count, until, lambda k, h: noted(h, position, k), history)

    def end(self, objective: Evaluate, carry: Any, history: History) -> Result:
        """The result, with the last entry of its history."""
        steps = self._steps
        result, entry = self.outcome(objective, self.arrive(objective, carry, steps), steps)
        history = with_entry(history, entry, self.recorder.place(steps))
        return dataclasses.replace(result, history=self.recorder.numbered(history, steps))

    def outcome(self, objective: Evaluate, last: Position, steps: Any) -> tuple[Result, History]:
        """The result with no history, and the last entry."""
        point, cost, entry = self.look(objective, last, steps, at_solution=not self.has_batches)
        if self.has_batches:
            point, cost = (
                self.of_result(objective)(solution_of(last.carried, last.here.x)),
                cost + 1,
            )
        value, residual = self.iteration.value(point), tree.norm(self.iteration.mapping(point))
        finite = jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(point.x)
        status = first_status(
            (~finite, Status.NONFINITE), (last.stalled, Status.STALLED), (True, Status.MAX_STEPS)
        )
        evaluations = self.iteration.counted(last.evaluations + cost)
        if "evaluations" in self.recorder.fields:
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

    def begin(self, state: SolverState, like: Point) -> CountedState:
        def shapes(objective: Any) -> CountedState:
            first = self._at(objective, self.first_carry(objective, state), jnp.int32(0), None)
            return self._ended(objective, first)

        blank: CountedState = optax.tree.zeros_like(jax.eval_shape(lambda: shapes(like.blank_at)))
        return blank._replace(
            phase=jnp.int32(START),
            carry=_standing_at(blank.carry, state),
            result=dataclasses.replace(blank.result, status=jnp.int32(RUNNING)),
        )

    def result(self, solve: CountedState) -> Result:
        return solve.result

    def entry(self, solve: CountedState, answer: Point | None, recorder: Recorder) -> History:
        return solve.entry

    def _stepped(
        self, objective: Evaluate, solve: CountedState, until: Any, is_watched: bool
    ) -> CountedState:
        """Lanes in lockstep begin and end together, so that they have one count."""

        def step(count: jax.Array, now: CountedState) -> CountedState:
            position = self._position(objective, now._replace(steps=count))
            position = position._replace(evaluations=position.evaluations + now.cost)
            return self._at(objective, self.leave(objective, position, count), count + 1, None)

        last = jnp.where(solve.phase == STEPPING, jnp.minimum(until, self._steps), 0)
        first, last = map(flow.largest_of_lanes, (solve.steps, last))
        loop = flow.fori_loop if is_watched else flow.long_loop
        stepped = loop(first, last, step, solve._replace(result=None))  # type: ignore[arg-type]
        return stepped._replace(result=solve.result)

    def _started(self, objective: Evaluate, solve: CountedState) -> CountedState:
        carry = solve.carry
        if isinstance(carry, Position):
            carry = self.first_carry(objective, SolverState(carry.here.x, carry.carried))
        return self._at(objective, carry, jnp.int32(0), solve.result)

    def _ended(self, objective: Evaluate, solve: CountedState) -> CountedState:
        result, entry = self.outcome(objective, self._position(objective, solve), solve.steps)
        result = dataclasses.replace(result, state=None)
        return solve._replace(phase=jnp.int32(ENDED), entry=entry, result=result)

    def _at(self, objective: Evaluate, carry: Any, steps: jax.Array, result: Any) -> CountedState:
        phase = jnp.where(steps < self._steps, jnp.int32(STEPPING), ALARM)
        if not self.recorder:
            return CountedState(phase, steps, carry, jnp.int32(0), History(), result)
        position = self.arrive(objective, carry, steps)
        cost, entry = self.noted(objective, position, steps)
        return CountedState(phase, steps, position, cost, entry, result)

    def _position(self, objective: Evaluate, now: CountedState) -> Position:
        return now.carry if self.recorder else self.arrive(objective, now.carry, now.steps)


def _standing_at(blank: Any, state: SolverState) -> Any:
    """A carry of zeros, but for the parameters and the method's state."""
    if isinstance(blank, Position):
        return blank._replace(here=blank.here._replace(x=state.params), carried=state.carried)
    return SolverState(state.params, state.carried), blank[1]


_STAGES = (
    Fused((STEPPING,), Counted._stepped),
    in_phase(START, Counted._started),
    in_phase(ALARM, Counted._ended),
)
