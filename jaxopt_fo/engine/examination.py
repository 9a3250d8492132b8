"""The stages that examine a point whose success is not evident: probe, judge, decide, and act.

They see points and gradients; of the method, whether it has stalled, and any Newton step.
`verdict.judge` and `decision.decide` are pure.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import flags_once
from jaxopt_fo.core import tree
from jaxopt_fo.core.diagnosis import Diagnosis
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.questions import Wanted
from jaxopt_fo.core.result import RUNNING, Status
from jaxopt_fo.engine import diagnosis, evidence, fits
from jaxopt_fo.engine.decision import Action, Situation, Suspicion, decide
from jaxopt_fo.engine.opening import Brief, Notes, blank_notes
from jaxopt_fo.engine.probes import directions, sequence
from jaxopt_fo.engine.probes.sequence import Plan
from jaxopt_fo.engine.probes.site import Site
from jaxopt_fo.engine.protocol import Dialogue, Exchange
from jaxopt_fo.engine.restarts import Lead, own_sizes, restarted, suspicion
from jaxopt_fo.engine.solve import ENDED, JUDGING, PROBING, STEPPING, Report, Solve
from jaxopt_fo.engine.stopping import slack
from jaxopt_fo.engine.verdict import Verdict, judge

_PATIENCE = 30  # steps, in which a method that is near its floor may yet gather speed
_TIGHTER = 100  # the factor on a tolerance that has been met too early


class _Findings(NamedTuple):
    """A verdict, and what else an examination has learnt."""

    verdict: Verdict
    diagnosis: Diagnosis
    lead: Lead
    suspicion: Suspicion = Suspicion()
    floor: Any = 0.0  # the rounding of the gradient


def stages(brief: Brief) -> tuple[Dialogue, ...]:
    """Where the user has said what a success is, only a failure is left to judge."""
    if not brief.goal.examined:
        return (_JUDGEMENT,)
    has_jacobian = brief.is_fit and brief.walker.rule.needs_residuals
    return _PROBES, _JUDGEMENT_OF_A_FIT if has_jacobian else _JUDGEMENT


def _ask_probe(brief: Brief, solve: Solve, notes: Notes) -> tuple[Solve, Notes, Wanted]:
    assert notes.probes is not None
    return solve, notes, sequence.wanted(brief.site(solve, notes.base, notes.model), notes.probes)


def _tell_probe(brief: Brief, solve: Solve, notes: Notes, trial: Point) -> tuple[Solve, Notes]:
    assert notes.probes is not None
    site = brief.site(solve, notes.base, notes.model)

    def plan(base: Point) -> Plan:
        residual, stalled = brief.goal.residual(brief.walker, base), solve.position.stalled
        small = residual <= solve.tolerance.tol
        wanted = jnp.where(small, ~jnp.asarray(brief.provisional), stalled | notes.is_stuck)
        wanted &= jnp.isfinite(residual)
        return Plan(wanted, small, stalled, directions.budget(site, solve.steps, small))

    base, is_elsewhere, probes, evaluations = sequence.told(site, notes.probes, trial, plan)
    phase = jnp.where(probes.are_done, jnp.int32(JUDGING), PROBING)
    found = notes._replace(base=base, is_elsewhere=notes.is_elsewhere | is_elsewhere, probes=probes)
    return solve.charged(evaluations)._replace(phase=phase), found


def _ask_rank(brief: Brief, solve: Solve, notes: Notes) -> tuple[Solve, Notes, Wanted]:
    assert notes.probes is not None
    site = brief.site(solve, notes.base, notes.model)
    residual = brief.goal.residual(brief.walker, notes.base)
    return solve, notes, fits.rank_test(site, notes.probes, residual)


def _conclude(
    brief: Brief, solve: Solve, notes: Notes, has_lost_rank: jax.Array | None
) -> tuple[Solve, Notes]:
    """The solve after the verdict. If it begins again, so does its method."""
    solve, again, sizes = _after_verdict(brief, solve, notes, has_lost_rank)
    position, rule = solve.position, brief.walker.rule
    if (afresh := rule.rescaled(position.carried, sizes)) is None:
        afresh = position.carried if notes.probes is None else rule.init(position.here.x)
    carried = tree.where(again, afresh, position.carried)
    return solve._replace(position=position._replace(carried=carried)), notes


def _after_verdict(
    brief: Brief, solve: Solve, notes: Notes, has_lost_rank: jax.Array | None
) -> tuple[Solve, jax.Array, Tree]:
    """The solve; whether its method begins again; and in which units."""
    site, report = brief.site(solve, notes.base, notes.model), brief.report(notes.base)
    small, now = report.residual <= solve.tolerance.tol, _situation(brief, solve, report)
    if notes.probes is None:
        met = small | brief.goal.reached(report.value)
        verdict = Verdict(stationary=met, halted=solve.position.stalled)
        lead = Lead.without_probes(report.x)
        findings = _Findings(verdict, diagnosis.by_gradient(site, verdict), lead)
    else:
        findings = _judged_by_probes(site, notes, report.residual, now, has_lost_rank)

    action = decide(findings.verdict, now, small & brief.provisional, findings.suspicion)
    judged = _judged(brief, solve, report, now, action, findings)
    if notes.probes is None and not now.can_rescale:
        return judged, action.restart, findings.lead.sizes
    again, sizes = restarted(judged, report, action, findings.lead, solve)
    return tree.where(action.restart, again, judged), action.restart, sizes


def _situation(brief: Brief, solve: Solve, report: Report) -> Situation:
    (x, value, residual, _), restarts = report, solve.restarts
    can_rescale = brief.walker.rule.rescaled(solve.position.carried, own_sizes(x)) is not None
    is_stepping = ~solve.position.stalled & (residual > solve.tolerance.tol)
    return Situation(
        finite=jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(x),
        has_stepped=solve.steps > 0,
        spent=brief.goal.is_spent(solve.steps),
        restarts=restarts.made,
        gained=value < restarts.value - slack(value),
        is_early=is_stepping & (solve.steps < restarts.step + _PATIENCE),
        is_losing=(restarts.to_beat < jnp.inf) & ~(value <= restarts.to_beat),
        is_overdue=solve.steps >= restarts.deadline,
        has_gone_to_start=restarts.has_gone_to_start,
        has_gone_along=restarts.has_gone_along,
        can_rescale=can_rescale,
        can_retry=can_rescale and brief.goal.examined and brief.preset is None,
    )


def _judged(
    brief: Brief, solve: Solve, report: Report, now: Situation, action: Action, findings: _Findings
) -> Solve:
    """The solve with its status, its best point, and the tolerance from here on."""
    tolerance, residual = solve.tolerance, report.residual
    small, succeeded = residual <= tolerance.tol, action.status == Status.CONVERGED
    met_too_early = small & ~succeeded & (residual > 0)
    at_floor = succeeded & ~small & brief.goal.examined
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
    site: Site, notes: Notes, residual: jax.Array, now: Situation, has_lost_rank: Any
) -> _Findings:
    probes = notes.probes
    assert probes is not None
    found = evidence.of_probes(site, probes, residual)
    found = fits.added(found, site, probes, now.gained, has_lost_rank)
    verdict = judge(found, probes.plan.small, probes.plan.stalled, now.is_last_chance)
    verdict = flags_once(verdict._replace(has_lower=verdict.has_lower | notes.is_elsewhere))

    return _Findings(
        verdict=verdict,
        diagnosis=diagnosis.by_probes(site, verdict, probes, found),
        lead=Lead.of(site, probes, verdict),
        suspicion=suspicion(site, probes, verdict),
        floor=probes.rounding.floor,
    )


_PROBES = Dialogue((PROBING,), blank_notes, (Exchange(_ask_probe, _tell_probe),))
_JUDGEMENT = Dialogue((JUDGING,), blank_notes, (Exchange(None, _conclude),))
_JUDGEMENT_OF_A_FIT = Dialogue((JUDGING,), blank_notes, (Exchange(_ask_rank, _conclude),))
