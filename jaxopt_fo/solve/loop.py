"""The traced loop, which drives a solver within one program."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.solve import history as histories
from jaxopt_fo.solve.history import Recorder
from jaxopt_fo.solve.protocol import Dialogue, Fused, Solver, Stage, Within, is_due
from jaxopt_fo.solve.result import History
from jaxopt_fo.solve.state import NEVER, STEPPING


class Loop(NamedTuple):
    """A solver and its objective. Each transition and each answer is made by `call(f, *args)`."""

    solver: Solver
    objective: Evaluate
    call: Callable[..., Any] = operator.call
    is_watched: bool = False  # if not, the steps may pause a little later than they are asked to
    recorder: Recorder = Recorder()  # of the history

    def advance(
        self,
        solve: Any,
        history: History | None = None,
        until: Any = NEVER,
        *,
        first: Any = 0,
        bar: Any = None,
        stages: Sequence[Stage] = (),
    ) -> tuple[Any, History | None]:
        """Go on until there is a status, or until step `until`, or until none of some `stages` has
        work to do. The history begins with the last entry that is due by step `first`."""
        stepwise, stages = history is not None or bar is not None, stages or self.solver.stages
        recorder = self.recorder
        turn = self._replace(is_watched=self.is_watched or stepwise).turn

        def going(carry: tuple[Any, History | None]) -> jax.Array:
            dues = (is_due(stage, carry[0], until) for stage in stages)
            # A turn leaves a lane as it is if that has no work.
            return flow.any_lane(functools.reduce(operator.or_, dues))

        def watched(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
            solve, history = carry
            stride = recorder.reach(solve.steps, entries=1) if bar is None else 1
            pause = jnp.minimum(solve.steps + stride, until) if stepwise else until
            solve = turn(solve, pause, stages)
            if bar is not None:
                bar.report(solve.steps, self.solver.goal.max_steps, solve.residual)
            if history is not None:
                place = recorder.place(solve.steps) - first // recorder.every
                history = histories.with_entry(history, self._entry_if_kept(solve), place)
            return solve, history

        return flow.while_loop(going, watched, (solve, history))

    def turn(self, solve: Any, until: Any, stages: Sequence[Stage] = ()) -> Any:
        """Give each stage its turn."""
        notes: dict[Any, Tree] = {}
        for stage in stages or self.solver.stages:
            with jax.named_scope("steps" if STEPPING in stage.phases else "examination"):
                solve = self._visit(stage, solve, notes, until)
        return solve

    def entry(self, solve: Any) -> History:
        """What is recorded of a solve between two steps."""
        wanted = self.call(self.solver.solution, solve)
        answer = None if wanted is None else self.call(wanted.answer_by, self.objective)
        entry: History = self.call(self.solver.entry, solve, answer, self.recorder)
        return entry

    def blank_history(self, solve: Any, length: int) -> History:
        return histories.blank(jax.eval_shape(lambda: self.entry(solve)), length)

    def _entry_if_kept(self, solve: Any) -> History:
        """Or else zeros, which the next step that is kept overwrites."""
        if self.recorder.every == 1:
            return self.entry(solve)
        zeros = optax.tree.zeros_like(jax.eval_shape(lambda: self.entry(solve)))
        is_kept = self.recorder.keeps(solve.steps, solve.status)
        entry: History = flow.when(is_kept, lambda: self.entry(solve), flow.like(zeros, solve))
        return entry

    def _visit(self, stage: Stage, solve: Any, notes: dict[Any, Tree], until: Any) -> Any:
        match stage:
            case Fused():
                given = self.solver, self.objective, solve, until, self.is_watched
                return self.call(stage.work, *given)
            case Within():
                solver, objective, before = self.solver.inner(self.objective, solve)
                loop = self._replace(solver=solver, objective=objective)
                inner = loop._visit(stage.stage, solve.inner, notes, until - before)
                return solve._replace(inner=inner)
            case Dialogue():
                if stage.blank not in notes:
                    notes[stage.blank] = stage.blank(self.solver, solve)
                solve, notes[stage.blank] = self._hold(stage, (solve, notes[stage.blank]), until)
                return solve

    def _hold(self, stage: Dialogue, first: tuple[Any, Tree], until: Any) -> tuple[Any, Tree]:
        def going(carry: tuple[Any, Tree]) -> jax.Array:
            return is_due(stage, carry[0], until)

        converse = functools.partial(self._converse, stage)
        # Of many lanes some will need it, so the tests of a loop would be wasted round trips.
        if stage.is_brief and flow.is_in_lockstep() and not self.is_watched:
            once: tuple[Any, Tree] = tree.where(going(first), converse(first), first)
            return once
        return flow.while_loop(going, converse, first)

    def _converse(self, stage: Dialogue, carry: tuple[Any, Tree]) -> tuple[Any, Tree]:
        solve, notes = carry
        for ask, tell in stage.exchanges:
            answer = None
            if ask is not None:
                solve, notes, wanted = self.call(ask, self.solver, solve, notes)
                answer = self.call(wanted.answer_by, self.objective)
            solve, notes = self.call(tell, self.solver, solve, notes, answer)
        told: tuple[Any, Tree] = tree.cast_like((solve, notes), carry)
        return told
