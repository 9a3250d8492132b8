"""A solve to a tolerance. One turn of its loop is one evaluation of the objective.

Whatever wants a point evaluated leaves it in `Solve.trial`, and the phase says who that was. So a
program holds the objective once, and under `vmap` no lane waits for the search of another.

After each step come only the tests that cost nothing. When one of them raises the alarm, a review
looks carefully at the solution, and either gives a status or lets the steps go on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.xla import when
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Oracle, Point
from jaxopt_fo.core.result import RUNNING, Result
from jaxopt_fo.core.rule import Move
from jaxopt_fo.engine.probe import Examiner, Extremes
from jaxopt_fo.engine.review import Reviewer
from jaxopt_fo.engine.solve import (
    ALARM,
    CONFIRM,
    DONE,
    PROBE,
    READY,
    SEARCH,
    START,
    Evidence,
    Report,
    Solve,
    residual_at,
    slack,
)
from jaxopt_fo.engine.stopping import Goal, Tolerance, is_milestone
from jaxopt_fo.engine.walk import Position, SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions

_PATIENCE = 32  # steps, from which on a milestone asks whether progress has ceased


class Solver(NamedTuple):
    """The transitions of a solve. `minimize` loops over them, and `sweep` schedules them."""

    walker: Walker
    goal: Goal
    preset: jax.Array | None = None  # a tolerance in place of the one that the goal implies

    def begin(self, state: SolverState) -> Solve:
        """A solve that has evaluated nothing yet."""
        walker, x = self.walker, state.params
        point = optax.tree.zeros_like(jax.eval_shape(walker.evaluate, x))._replace(x=x)
        zero, no, never = jnp.int32(0), jnp.array(False), tree.scalar(jnp.inf, x)
        position = Position(point, point if walker.rule.answers else None, state.carried, zero, no)
        tolerance, worst = Tolerance.of(never), jnp.full_like(point.value, jnp.inf)
        search = evidence = None
        if walker.rule.searches:
            search = optax.tree.zeros_like(jax.eval_shape(self._propose, position).search)
        if self.goal.examined:
            seen = Extremes(point.grad, point.grad, -worst)
            probe = optax.tree.zeros_like(jax.eval_shape(Examiner(walker, seen).begin, point))
            evidence = Evidence(
                seen, probe, worst, stuck=no, flat=no, origin=x, returns=zero, trusting=no
            )
        return Solve(
            position=position,
            trial=x,
            search=search,
            phase=zero + START,
            steps=zero,
            status=zero + RUNNING,
            value=worst,
            residual=never,
            best=Report(x, worst, never, point.aux),
            tolerance=tree.cast_like(state.tolerance or tolerance, tolerance),
            restarts=zero,
            restarted_at=worst,
            evidence=evidence,
        )

    def turn(self, solve: Solve, reviewing: Any = True) -> Solve:
        """Evaluate one point. A solve that has ended stays as it is.

        A block of lanes may hold back the reviews until more of its lanes wait for one.
        """
        position, phase = solve.position, solve.phase
        ready, starting = phase == READY, phase == START
        stepping = ready | (phase == SEARCH)
        move = self._next(solve, ready)
        asked = starting | stepping | reviewing & ((phase == CONFIRM) | (phase == PROBE))
        if move.point is None:
            point = self.walker.evaluate(move.params)
        else:  # a search of optax has its own loop, and has evaluated where it ended
            point = jax.lax.cond(ready, lambda _: move.point, self.walker.evaluate, move.params)
            asked &= ~ready
        evaluations = position.evaluations + move.evaluations + asked.astype(jnp.int32)

        move = self._observed(move, position, point, stepping)
        stepped = stepping & move.done
        now = position.here, position.answer, position.stalled
        now = tree.where(stepped, (move.point, move.answer, move.stalled), now)
        here, answer = tree.where(starting, (point, position.answer and point), now[:2])
        solve = solve._replace(
            position=Position(here, answer, move.state, evaluations, now[2]),
            trial=solve.trial if move.search is None else move.params,
            search=move.search,
            phase=jnp.where(stepping, SEARCH, phase),
            steps=solve.steps + stepped.astype(jnp.int32),
        )
        solve = self._arrive(solve, stepped | starting)
        return when(
            reviewing & self.waiting(solve), lambda s: Reviewer(*self).review(s, point), solve
        )

    def _arrive(self, solve: Solve, arrived: jax.Array) -> Solve:
        """If a step has just ended, measure its point and make the tests that cost nothing."""
        walker, position, tolerance = self.walker, solve.position, solve.tolerance
        point, starting = position.tested, (solve.phase == START) & (solve.steps == 0)
        slope, value, residual, step = self.measure(point)
        best, evidence = solve.best, solve.evidence
        if not (walker.rule.descends or (position.ahead and walker.prox is not None)):
            better = (value <= best.value) & jnp.isfinite(value + residual) & ~starting
            best = tree.where(arrived & better, Report(point.x, value, residual, point.aux), best)

        alarm = starting | position.stalled | self.alarming(solve, value, residual)
        if evidence is not None:
            milestone = arrived & is_milestone(solve.steps)
            stuck = milestone & (solve.steps >= _PATIENCE) & (residual > tolerance.earlier / 4)
            noted = evidence.seen.including(point.x, slope, value), value
            seen, last = tree.where(milestone, noted, (evidence.seen, evidence.value))
            flat = stuck & ~(value < evidence.value - slack(value))
            stuck, flat = tree.where(arrived, (stuck, flat), (evidence.stuck, evidence.flat))
            evidence = evidence._replace(seen=seen, value=last, stuck=stuck, flat=flat)
            earlier = jnp.where(milestone & ~starting, residual, tolerance.earlier)
            tolerance, alarm = tolerance._replace(earlier=earlier), alarm | stuck
        return solve._replace(
            phase=jnp.where(arrived, jnp.where(alarm, ALARM, READY), solve.phase),
            value=value,
            residual=residual,
            best=best,
            tolerance=tolerance._replace(step=step),
            evidence=evidence,
        )

    def measure(self, point: Point) -> tuple[Tree, jax.Array, jax.Array, jax.Array]:
        """The gradient mapping at a point, the value, the residual, and the mapping's step."""
        walker = self.walker
        step = walker.mapping_step(point) if self.goal.tol is None else tree.scalar(1, point.x)
        slope = walker.mapping(point, step)
        return slope, walker.value(point), tree.quick_norm(slope, self.goal.norm), step

    def alarming(self, solve: Solve, value: jax.Array, residual: jax.Array) -> jax.Array:
        """Whether a residual is small, a number is not finite, or the steps have run out."""
        usual = (residual > solve.tolerance.tol * solve.tolerance.lag) & (residual < jnp.inf)
        return (
            ~(usual & jnp.isfinite(value))
            | self.goal.reached(value)
            | self.goal.is_spent(solve.steps)
        )

    def resting(self, solve: Solve) -> jax.Array:
        """Whether a solve stands between two steps, or has ended."""
        return (solve.phase == READY) | (solve.phase == DONE)

    def waiting(self, solve: Solve) -> jax.Array:
        """Whether a solve needs a review to go on."""
        return (solve.phase >= ALARM) & (solve.phase < DONE)

    def result(self, solve: Solve) -> Result:
        """The outcome of a solve that has ended."""
        best, position, tolerance = solve.best, solve.position, solve.tolerance
        stored = tolerance._replace(
            earlier=residual_at(self.walker, self.goal, position.here, tolerance)
        )
        return Result(
            x=best.x,
            value=best.value,
            residual=best.residual,
            steps=solve.steps,
            evaluations=position.evaluations,
            status=solve.status,
            tol=jnp.maximum(tolerance.tol, tolerance.ceiling),
            aux=best.aux,
            state=SolverState(position.here.x, position.carried, stored),
            at_floor=tolerance.ceiling > 0,
        )

    def glimpse(self, solve: Solve) -> Result:
        """The result for the present solution of a resting solve, which does not notice."""
        point = self.walker.solution(solve.position)[0]
        _, value, residual, _ = self.measure(point)
        return self.result(solve._replace(best=Report(point.x, value, residual, point.aux)))

    def conditions(self) -> Conditions:
        """What characterises the solution, for its derivatives."""
        walker = self.walker
        return Conditions(
            field=lambda z: (walker.evaluate(z[0]).grad, None),
            outputs=lambda z: walker.outputs(z[0]),
            prox=walker.prox and (lambda z, step: (walker.prox(z[0], step), None)),
            envelope=walker.prox and (lambda _, z, t: walker.outputs(walker.prox(z[0], t))[0]),
        )

    def _propose(self, position: Position) -> Move:
        here = position.here
        oracle = Oracle(self.walker.evaluate, here)
        return self.walker.rule.step(position.carried, here.x, here.grad, oracle)

    def _next(self, solve: Solve, ready: jax.Array) -> Move:
        """A new step if the solve is ready for one, else the trial that is out."""
        position = solve.position
        kept = Move(solve.trial, position.carried, search=solve.search, evaluations=jnp.int32(0))
        if not self.walker.rule.searches:
            return Move(*tree.where(ready, self._propose(position)[:2], kept[:2]))
        kept = kept._replace(point=position.here if solve.search is None else None)
        kept = tree.cast_like(kept, kept)

        def step(move: Move) -> Move:
            new: Move = tree.cast_like(self._propose(position._replace(carried=move.state)), move)
            return new

        return when(ready, step, kept)

    def _observed(self, move: Move, position: Position, point: Point, stepping: Any) -> Move:
        """A move that has learnt the outcome of its trial."""
        if move.search is None:
            return move._replace(point=point)
        rule, here = self.walker.rule, position.here
        blank = move._replace(point=point, answer=position.answer and point)
        new: Move = tree.where(stepping, rule.observe(move, here, point), blank)
        return new
