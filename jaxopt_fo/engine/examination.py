"""The examination of a point: measure, judge, decide, and act.

Only the probes evaluate the objective. `verdict.judge` and `decision.decide` are pure.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import flags_once
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.diagnosis import Diagnosis
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.result import RUNNING, Status
from jaxopt_fo.core.rule import Newton, looks_ahead, solution_of
from jaxopt_fo.engine import diagnosis, evidence, fits
from jaxopt_fo.engine.arrival import arrive
from jaxopt_fo.engine.decision import Action, Situation, Suspicion, decide
from jaxopt_fo.engine.probes import directions
from jaxopt_fo.engine.probes.sequence import Outcome, Plan, probe
from jaxopt_fo.engine.probes.site import Site
from jaxopt_fo.engine.restarts import Lead, own_sizes, restarted, suspicion
from jaxopt_fo.engine.solve import ENDED, START, STEPPING, STUCK, Report, Solve
from jaxopt_fo.engine.stopping import Goal, slack
from jaxopt_fo.engine.verdict import Verdict, is_evident, judge
from jaxopt_fo.engine.walk import Walker

_PATIENCE = 30  # steps, in which a method that is near its floor may yet gather speed
_TIGHTER = 100  # the factor on a tolerance that has been met too early


class _Findings(NamedTuple):
    """A verdict, and what else an examination has learnt."""

    verdict: Verdict
    diagnosis: Diagnosis
    lead: Lead
    suspicion: Suspicion = Suspicion()
    floor: Any = 0.0  # the rounding of the gradient


class Examination(NamedTuple):
    """It sees points and gradients; of the method, whether it has stalled, and any Newton step."""

    walker: Walker
    goal: Goal
    preset: Any  # a tolerance in place of the one that the goal implies, or None
    provisional: Any  # whether meeting it needs no probes

    def examine(self, solve: Solve) -> Solve:
        """Evaluate the start, or judge the solution."""
        newton = self._newton(solve) if self.goal.examined else None
        if newton is None or self.preset is not None:
            return self._examine(solve, newton)
        return self._settle(solve, newton, lambda: self._examine(solve, newton))

    def start(self, solve: Solve) -> Solve:
        """Only evaluate the start."""
        return self._start(_charged(solve, 1), self.walker.evaluate(solve.position.here.x))

    def end_if_evident(self, solve: Solve) -> Solve:
        return self._settle(solve, self._newton(solve), lambda: solve)

    def report(self, point: Point) -> Report:
        value, residual = self.walker.value(point), self.goal.residual(self.walker, point)
        return Report(point.x, value, residual, point.aux)

    def _newton(self, solve: Solve) -> Any:
        return self.walker.rule.newton_step(solve.position.carried, solve.position.tested)

    def _site(self, solve: Solve, newton: Newton | None) -> Site:
        return Site(self.walker, solve.position.tested, solve.origin, self.goal.norm, newton)

    def _settle(self, solve: Solve, newton: Newton, otherwise: Callable[[], Solve]) -> Solve:
        """End a solve whose success is evident."""
        report, tolerance = self.report(solve.position.tested), solve.tolerance
        small = report.residual <= tolerance.tol
        found, doubt = fits.of_model(self._site(solve, newton), newton, report.residual)
        has_model = (solve.phase != START) & (solve.steps > 0)
        is_losing = report.value > solve.restarts.to_beat
        good = has_model & is_evident(found, small) & ~doubt & ~is_losing
        ceiling = jnp.where(small, 0.0, jnp.maximum(report.residual, found.floor))
        ended = solve._replace(
            phase=jnp.int32(ENDED),
            status=jnp.int32(Status.CONVERGED),
            best=report,
            tolerance=tolerance._replace(ceiling=ceiling),
        )
        good &= jnp.isfinite(report.value)
        return flow.cond(good, lambda: tree.cast_like(ended, solve), otherwise)

    def _examine(self, solve: Solve, newton: Newton | None) -> Solve:
        site = self._site(solve, newton)
        point, outcome, evaluations = self._measure(solve, site)
        solve, site = _charged(solve, evaluations), site._replace(base=point)
        solve, again, sizes = flow.cond(
            solve.phase == START,
            lambda: (self._start(solve, point), jnp.array(False), own_sizes(point.x)),
            lambda: self._conclude(solve, site, outcome),
        )
        position, rule = solve.position, self.walker.rule
        if (afresh := rule.rescaled(position.carried, sizes)) is None:
            afresh = position.carried if outcome is None else rule.init(position.here.x)
        carried = tree.where(again, afresh, position.carried)
        return solve._replace(position=position._replace(carried=carried))

    def _measure(self, solve: Solve, site: Site) -> tuple[Point, Outcome | None, jax.Array]:
        """The point in question, any probes around it, and the evaluations that they took."""
        position, is_start = solve.position, solve.phase == START
        x, is_new = position.here.x, is_start
        if looks_ahead(position.carried):
            x = tree.where(is_start, x, solution_of(position.carried, x))
            is_new |= ~tree.equal(x, position.tested.x) & tree.finite(x)
        if not self.goal.examined:
            point = flow.cond(is_new, self.walker.evaluate, lambda _: position.tested, x)
            return point, None, is_new.astype(jnp.int32)
        outcome = probe(site, x, is_new, functools.partial(self._plan, solve, site))
        return outcome.base, outcome, outcome.evaluations

    def _plan(self, solve: Solve, site: Site, base: Point) -> Plan:
        residual, stalled = self.goal.residual(self.walker, base), solve.position.stalled
        small = residual <= solve.tolerance.tol
        wanted = jnp.where(small, ~jnp.asarray(self.provisional), stalled | (solve.phase == STUCK))
        wanted &= (solve.phase != START) & jnp.isfinite(residual)
        return Plan(wanted, small, stalled, directions.budget(site, solve.steps, small))

    def _start(self, solve: Solve, point: Point) -> Solve:
        """The solve with its parameters evaluated. The first of them set its tolerance."""
        position, (x0, value) = solve.position, solve.origin
        first, report = position.evaluations == 1, self.report(point)
        tolerance = solve.tolerance.started(self.goal, point.x, report.residual)
        tolerance = tolerance if self.preset is None else tolerance._replace(tol=self.preset)
        has_left_saddle = self.goal.examined & (solve.tolerance.tol == 0)  # which set no scale
        # A method that looks ahead may have parameters outside the set.
        fit = first & tree.equal(point.x, solution_of(position.carried, point.x))
        solve = solve._replace(
            best=tree.where(fit, report, solve.best),
            tolerance=tree.where(first | has_left_saddle, tolerance, solve.tolerance),
            origin=(x0, jnp.where(jnp.isnan(value), report.value, value)),
        )
        position = position._replace(here=point, answer=position.answer and point)
        return arrive(self.walker, self.goal, solve, position, 0)

    def _conclude(
        self, solve: Solve, site: Site, outcome: Outcome | None
    ) -> tuple[Solve, jax.Array, Tree]:
        """The solve after the verdict; whether its method begins again; and in which units."""
        report = self.report(site.base)
        small, now = report.residual <= solve.tolerance.tol, self._situation(solve, report)
        if outcome is None:
            met = small | self.goal.reached(report.value)
            verdict = Verdict(stationary=met, halted=solve.position.stalled)
            lead = Lead.without_probes(report.x)
            findings = _Findings(verdict, diagnosis.by_gradient(site, verdict), lead)
        else:
            findings = _judged_by_probes(site, outcome, report.residual, now)

        action = decide(findings.verdict, now, small & self.provisional, findings.suspicion)
        judged = self._judged(solve, report, now, action, findings)
        if outcome is None and not now.can_rescale:
            return judged, action.restart, findings.lead.sizes
        again, sizes = restarted(judged, report, action, findings.lead, solve)
        return tree.where(action.restart, again, judged), action.restart, sizes

    def _situation(self, solve: Solve, report: Report) -> Situation:
        (x, value, residual, _), restarts = report, solve.restarts
        can_rescale = self.walker.rule.rescaled(solve.position.carried, own_sizes(x)) is not None
        is_stepping = ~solve.position.stalled & (residual > solve.tolerance.tol)
        return Situation(
            finite=jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(x),
            has_stepped=solve.steps > 0,
            spent=self.goal.is_spent(solve.steps),
            restarts=restarts.made,
            gained=value < restarts.value - slack(value),
            is_early=is_stepping & (solve.steps < restarts.step + _PATIENCE),
            is_losing=(restarts.to_beat < jnp.inf) & ~(value <= restarts.to_beat),
            is_overdue=solve.steps >= restarts.deadline,
            has_gone_to_start=restarts.has_gone_to_start,
            has_gone_along=restarts.has_gone_along,
            can_rescale=can_rescale,
            can_retry=can_rescale and self.goal.examined and self.preset is None,
        )

    def _judged(
        self, solve: Solve, report: Report, now: Situation, action: Action, findings: _Findings
    ) -> Solve:
        """The solve with its status, its best point, and the tolerance from here on."""
        tolerance, residual = solve.tolerance, report.residual
        small, succeeded = residual <= tolerance.tol, action.status == Status.CONVERGED
        met_too_early = small & ~succeeded & (residual > 0)
        at_floor = succeeded & ~small & self.goal.examined
        # If the solution trails the parameters, wait until it can be expected to have caught up.
        parameters_are_there = solve.residual <= tolerance.tol * tolerance.lag
        trails = solve.position.ahead & parameters_are_there & ~small
        tolerance = tolerance._replace(
            tol=jnp.where(met_too_early, residual / _TIGHTER, tolerance.tol),
            ceiling=jnp.where(at_floor, jnp.maximum(residual, findings.floor), 0),
            lag=jnp.where(trails, solve.residual / residual, tolerance.lag),
        )
        is_above_best = report.value - slack(report.value) > solve.best.value
        is_best = succeeded | ~now.has_stepped | (now.finite & ~is_above_best)
        return solve._replace(
            phase=jnp.where(action.status == RUNNING, jnp.int32(STEPPING), ENDED),
            status=action.status,
            best=tree.where(is_best & ~now.is_losing, report, solve.best),
            tolerance=tolerance,
            diagnosis=findings.diagnosis,
        )


def _judged_by_probes(
    site: Site, outcome: Outcome, residual: jax.Array, now: Situation
) -> _Findings:
    probes = outcome.probes
    found = fits.added(evidence.of_probes(site, probes, residual), site, probes, now.gained)
    verdict = judge(found, probes.plan.small, probes.plan.stalled, now.is_last_chance)
    verdict = flags_once(verdict._replace(has_lower=verdict.has_lower | outcome.is_elsewhere))

    return _Findings(
        verdict=verdict,
        diagnosis=diagnosis.by_probes(site, verdict, probes, found),
        lead=Lead.of(site, probes, verdict),
        suspicion=suspicion(site, probes, verdict),
        floor=probes.rounding.floor,
    )


def _charged(solve: Solve, evaluations: Any) -> Solve:
    position = solve.position._replace(evaluations=solve.position.evaluations + evaluations)
    return solve._replace(position=position)
