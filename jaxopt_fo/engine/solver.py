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

from jaxopt_fo.backend.xla import once, when
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Oracle, Point
from jaxopt_fo.core.result import RUNNING, Result, Status, first_status
from jaxopt_fo.core.rule import Move, solution_of
from jaxopt_fo.engine.probe import Examiner, Extremes, Probe
from jaxopt_fo.engine.stopping import Goal, Tolerance, is_milestone
from jaxopt_fo.engine.walk import Position, SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions

# The phases. In the first three the method moves, and in the next three it waits for a review.
READY, START, SEARCH, ALARM, CONFIRM, PROBE, DONE = range(7)

PATIENCE = 32  # steps, from which on a milestone asks whether progress has ceased
_CHANCES = 8  # restarts in new units. Each but the first must be earned by a lower value.
_PROBES = 20  # the most in one examination


class Report(NamedTuple):
    """What a result says of its point."""

    x: Tree
    value: jax.Array
    residual: jax.Array
    aux: Tree


class Evidence(NamedTuple):
    """What a solve gathers where success rests on probes."""

    seen: Extremes
    probe: Probe
    value: jax.Array  # at the last milestone
    stuck: jax.Array  # this is a milestone, and the residual has hardly fallen since the last
    flat: jax.Array  # nor has the value
    origin: Tree  # the start
    returns: jax.Array  # 1 once the solve has gone back to the start, and 2 after the verdict there
    trusting: jax.Array  # a residual within the tolerance needs no probes


class Solve(NamedTuple):
    """A solve under way."""

    position: Position
    trial: Tree
    search: Tree
    phase: jax.Array
    steps: jax.Array
    status: jax.Array
    value: jax.Array  # these two are for `position.tested`
    residual: jax.Array
    best: Report
    tolerance: Tolerance
    restarts: jax.Array
    restarted_at: jax.Array  # a value
    evidence: Evidence | None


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
        return when(reviewing & self.waiting(solve), lambda s: self._review(s, point), solve)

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
            stuck = milestone & (solve.steps >= PATIENCE) & (residual > tolerance.earlier / 4)
            noted = evidence.seen.including(point.x, slope, value), value
            seen, last = tree.where(milestone, noted, (evidence.seen, evidence.value))
            flat = stuck & ~(value < evidence.value - _slack(value))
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
        return ~(usual & jnp.isfinite(value)) | self.goal.reached(value) | self._spent(solve)

    def resting(self, solve: Solve) -> jax.Array:
        """Whether a solve stands between two steps, or has ended."""
        return (solve.phase == READY) | (solve.phase == DONE)

    def waiting(self, solve: Solve) -> jax.Array:
        """Whether a solve needs a review to go on."""
        return (solve.phase >= ALARM) & (solve.phase < DONE)

    def result(self, solve: Solve) -> Result:
        """The outcome of a solve that has ended."""
        best, position, tolerance = solve.best, solve.position, solve.tolerance
        stored = tolerance._replace(earlier=self._residual(position.here, tolerance))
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

    def _review(self, solve: Solve, latest: Point) -> Solve:
        """Judge the solution. `latest` answers the review's own request, if it has made one."""
        position, phase = solve.position, solve.phase
        point, tolerance = position.tested, solve.tolerance
        opening = (phase == ALARM) & (position.evaluations == 1)
        started = tolerance.started(self.goal, point.x, self._residual(point, tolerance))
        started = started if self.preset is None else started._replace(tol=self.preset)
        solve = solve._replace(tolerance=once(tree.where(opening, started, tolerance)))
        if not hasattr(position.carried, "solution"):
            return self._judge(solve, point, latest)

        x = solution_of(position.carried, position.here.x)
        point = tree.where(phase == CONFIRM, latest, point)
        if solve.evidence is not None:
            point = tree.where(phase == PROBE, solve.evidence.probe.base, point)
        elsewhere = (phase == ALARM) & ~tree.equal(x, point.x) & tree.finite(x)
        asking = solve._replace(trial=x, phase=CONFIRM)
        new: Solve = tree.where(elsewhere, asking, self._judge(solve, point, latest))
        return new

    def _judge(self, solve: Solve, point: Point, latest: Point) -> Solve:
        """Give a status, ask for a probe, start again in new units, or let the steps go on."""
        position, tolerance, value = solve.position, solve.tolerance, self.walker.value(point)
        report = Report(point.x, value, once(self._residual(point, tolerance)), point.aux)
        finite = jnp.isfinite(value) & jnp.isfinite(report.residual) & tree.finite(point.x)
        small, spent = report.residual <= tolerance.tol, self._spent(solve)
        sizes = _sizes(point.x)
        chance = (solve.restarts < _CHANCES) & (value < solve.restarted_at - _slack(value)) & ~spent
        chance &= self.walker.rule.rescaled(position.carried, sizes) is not None

        good, halted, probing = small | self.goal.reached(value), position.stalled, jnp.array(False)
        if solve.evidence is not None:
            solve, good, halted, probing, sizes = self._examine(
                solve, report, point, latest, chance
            )
            probing &= finite
        converged = finite & good
        restart = finite & halted & chance & ~converged & ~probing
        status = first_status(
            (converged, Status.CONVERGED),
            (~finite, Status.NONFINITE),
            (position.stalled & ~restart, Status.STALLED),
            (spent, Status.MAX_STEPS),
        )
        status, restart = once((jnp.where(probing, RUNNING, status), restart))

        if (rescaled := self.walker.rule.rescaled(position.carried, sizes)) is not None:
            carried = tree.where(restart, rescaled, position.carried)
            position = position._replace(carried=carried, stalled=position.stalled & ~restart)
        # If the solution trails the parameters, wait until it can be expected to have caught up.
        tolerance = solve.tolerance
        trails = position.ahead & (solve.residual <= tolerance.tol * tolerance.lag) & ~small
        lag = jnp.where(trails & ~probing, solve.residual / report.residual, tolerance.lag)
        better = finite & ~(value - _slack(value) > solve.best.value)
        judged = solve._replace(
            position=position,
            phase=jnp.where(probing, PROBE, jnp.where(status == RUNNING, READY, DONE)).astype(
                jnp.int32
            ),
            status=status,
            best=tree.where(converged | better | (solve.steps == 0), report, solve.best),
            tolerance=tolerance._replace(lag=lag),
            restarts=solve.restarts + restart.astype(jnp.int32),
            restarted_at=jnp.where(restart, value, solve.restarted_at),
        )
        if solve.evidence is None or rescaled is None or self.preset is not None:
            return judged
        return self._second_attempt(judged, solve.best, value, solve.phase == PROBE)

    def _second_attempt(self, solve: Solve, best: Report, value: jax.Array, probed: Any) -> Solve:
        """After a dead end, go back to the start, once, with each variable in units of its size.

        A first step in unfit units can land on a plateau, which no restart from there leaves. If
        the second attempt ends higher, the solve returns to where the first one ended.
        """
        evidence, position = solve.evidence, solve.position
        assert evidence is not None
        plateau = probed & Examiner(self.walker, evidence.seen).on_plateau(evidence.probe)
        dead_end = (solve.status == Status.STALLED) | (solve.status == Status.CONVERGED) & plateau
        again = dead_end & (evidence.returns == 0) & (solve.steps > 0)
        back = (
            (evidence.returns == 1) & (solve.phase == DONE) & (value - _slack(value) > best.value)
        )
        again, back = once((again & ~self._spent(solve), back))
        x = tree.where(again, evidence.origin, best.x)
        carried = self.walker.rule.rescaled(position.carried, _sizes(x))
        moved = solve._replace(
            position=position._replace(carried=carried, stalled=False),
            trial=x,
            phase=START,
            status=RUNNING,
            best=tree.where(again, solve.best, best),
            tolerance=solve.tolerance._replace(ceiling=0.0),
            restarts=0,
            restarted_at=jnp.inf,
            evidence=evidence._replace(returns=evidence.returns + 1),
        )
        chosen: Solve = tree.where(again | back, moved, solve)
        return chosen

    def _examine(
        self, solve: Solve, report: Report, point: Point, latest: Point, chance: jax.Array
    ) -> tuple[Solve, jax.Array, jax.Array, jax.Array, Tree]:
        """One turn of the probes: the solve, whether the point is good, whether the method can get
        no further, whether a probe is out, and the sizes of the variables."""
        evidence, tolerance = solve.evidence, solve.tolerance
        assert evidence is not None
        examiner, probed = Examiner(self.walker, evidence.seen), solve.phase == PROBE
        small, stalled = report.residual <= tolerance.tol, solve.position.stalled

        halted = stalled | evidence.flat & self.walker.rule.searches
        probe, slope = once(examiner.observe(evidence.probe, latest, halted))
        halted |= evidence.stuck & probed & examiner.at_floor(probe, slope)
        # A solve that was easy pays little: it is unlikely to have crossed a long, flat valley.
        n = tree.size(probe.rest)
        budget = jnp.where(
            halted,
            min(2 * n + 2, _PROBES),
            jnp.clip(solve.steps // 4, min(n, 3), min(n + 1, _PROBES)),
        )
        halted, chance, budget = once((halted, chance, budget))
        probe, over, good = examiner.conclude(probe, slope, halted & ~chance, budget)
        over |= ~(small | halted)
        fresh = examiner.begin(point)
        evident = small & (evidence.trusting | examiner.evident(fresh))
        probe = tree.where(probed, probe, fresh)
        probing = jnp.where(probed, ~over, (small | halted | evidence.stuck) & ~evident)
        good = jnp.where(probed, over & good & (small | halted), evident)
        probe, probing, good = once((probe, probing, good))

        floor = jnp.maximum(
            tree.quick_norm(examiner.rounding(probe), self.goal.norm), 2 * report.residual
        )
        tolerance = tolerance._replace(
            tol=jnp.where(small & ~good & ~probing, report.residual / 100, tolerance.tol),
            ceiling=jnp.where(good & ~small, floor, 0.0),
        )
        solve = solve._replace(
            trial=examiner.trial(probe),
            tolerance=tolerance,
            evidence=evidence._replace(probe=probe),
        )
        return solve, good, halted, probing, examiner.sizes(probe)

    def _spent(self, solve: Solve) -> jax.Array:
        return solve.steps >= jnp.asarray(self.goal.max_steps, jnp.int32)

    def _residual(self, point: Point, tolerance: Tolerance) -> jax.Array:
        return tree.norm(self.walker.mapping(point, tolerance.step), self.goal.norm)


def _sizes(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1.0, jnp.abs(leaf)), x)


def _slack(value: jax.Array) -> jax.Array:
    """The change of a value that rounding explains."""
    return 8 * tree.eps(value) * jnp.abs(value)
