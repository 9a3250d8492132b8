"""What an alarm means: a status, a point to evaluate, a second chance, or nothing."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import once
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.result import RUNNING, Status, first_status
from jaxopt_fo.core.rule import looks_ahead, solution_of
from jaxopt_fo.engine.probe import Examiner
from jaxopt_fo.engine.solve import (
    ALARM,
    CONFIRM,
    DONE,
    PROBE,
    READY,
    START,
    Report,
    Solve,
    residual_at,
    slack,
)
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import Walker

_CHANCES = 8  # restarts in new units. Each but the first must be earned by a lower value.
_PROBES = 20  # the most in one examination


class Reviewer(NamedTuple):
    walker: Walker
    goal: Goal
    preset: jax.Array | None

    def review(self, solve: Solve, latest: Point) -> Solve:
        """Judge the solution. `latest` answers the review's own request, if it has made one."""
        position, phase = solve.position, solve.phase
        point, tolerance = position.tested, solve.tolerance
        opening = (phase == ALARM) & (position.evaluations == 1)
        started = tolerance.started(
            self.goal, point.x, residual_at(self.walker, self.goal, point, tolerance)
        )
        started = started if self.preset is None else started._replace(tol=self.preset)
        solve = solve._replace(tolerance=once(tree.where(opening, started, tolerance)))
        if not looks_ahead(position.carried):
            return self._judge(solve, point, latest)

        x = solution_of(position.carried, position.here.x)
        point = tree.where(phase == CONFIRM, latest, point)
        if solve.evidence is not None:
            point = tree.where(phase == PROBE, solve.evidence.probe.base, point)
        elsewhere = (phase == ALARM) & ~tree.equal(x, point.x) & tree.finite(x)
        asking = solve._replace(trial=x, phase=jnp.int32(CONFIRM))
        new: Solve = tree.where(elsewhere, asking, self._judge(solve, point, latest))
        return new

    def _judge(self, solve: Solve, point: Point, latest: Point) -> Solve:
        """Give a status, ask for a probe, start again in new units, or let the steps go on."""
        position, tolerance, value = solve.position, solve.tolerance, self.walker.value(point)
        report = Report(
            point.x, value, once(residual_at(self.walker, self.goal, point, tolerance)), point.aux
        )
        finite = jnp.isfinite(value) & jnp.isfinite(report.residual) & tree.finite(point.x)
        small, spent = report.residual <= tolerance.tol, self.goal.is_spent(solve.steps)
        sizes = _sizes(point.x)
        chance = (solve.restarts < _CHANCES) & (value < solve.restarted_at - slack(value)) & ~spent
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
        better = finite & ~(value - slack(value) > solve.best.value)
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
        back = (evidence.returns == 1) & (solve.phase == DONE) & (value - slack(value) > best.value)
        again, back = once((again & ~self.goal.is_spent(solve.steps), back))
        x = tree.where(again, evidence.origin, best.x)
        carried = self.walker.rule.rescaled(position.carried, _sizes(x))
        moved = solve._replace(
            position=position._replace(carried=carried, stalled=jnp.array(False)),
            trial=x,
            phase=jnp.int32(START),
            status=jnp.int32(RUNNING),
            best=tree.where(again, solve.best, best),
            tolerance=solve.tolerance._replace(ceiling=jnp.array(0.0)),
            restarts=jnp.int32(0),
            restarted_at=jnp.array(jnp.inf),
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


def _sizes(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1.0, jnp.abs(leaf)), x)
