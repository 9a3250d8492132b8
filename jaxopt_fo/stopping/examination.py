"""The stages that examine a point whose success is not evident: probe, judge, decide, and act.

They see points and gradients; of the method, whether it has stalled, and any Newton step.
`verdict.judge` and `decision.decide` are pure.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import together_once
from jaxopt_fo.core import tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.rules.abilities import Linearising, as_rescalable
from jaxopt_fo.solve.diagnosis import Diagnosis
from jaxopt_fo.solve.goal import slack
from jaxopt_fo.solve.protocol import Dialogue, Exchange
from jaxopt_fo.solve.result import RUNNING, Status
from jaxopt_fo.solve.state import (
    ENDED,
    JUDGING,
    PROBED,
    PROBING,
    RESTART_ELSEWHERE,
    RESTART_HERE,
    START,
    STEPPING,
    Report,
    Solve,
)
from jaxopt_fo.stopping import blame, evidence, fits
from jaxopt_fo.stopping.decision import Action, RestartReasons, Situation, decide
from jaxopt_fo.stopping.examiner import Examiner, Notes
from jaxopt_fo.stopping.opening import Setup, blank_notes
from jaxopt_fo.stopping.probes import directions, sequence
from jaxopt_fo.stopping.probes.sequence import Request
from jaxopt_fo.stopping.probes.site import Site
from jaxopt_fo.stopping.restarts import Lead, reasons, restarted
from jaxopt_fo.stopping.verdict import PointVerdict, judge

_PATIENCE = 30  # steps, in which a method that is near its floor may yet gather speed
_TIGHTER = 100  # the factor on a tolerance that has been met too early


class _Findings(NamedTuple):
    """A verdict, and what else an examination has learnt."""

    verdict: PointVerdict
    diagnosis: Diagnosis
    lead: Lead
    reasons: RestartReasons = RestartReasons()
    floor: Any = 0.0  # the rounding of the gradient


def stages(setup: Setup) -> tuple[Dialogue, ...]:
    """What ends a solve: the user's own test, or else the probes."""
    rule = setup.iteration.rule
    if not setup.goal.examined:
        return (_JUDGEMENT, _RESTART) if as_rescalable(rule) else (_JUDGEMENT,)
    if not isinstance(rule, Linearising):
        return _PROBES, _JUDGEMENT, _RESTART
    rank = (_RANK,) if setup.is_fit else ()
    return tuple(
        dataclasses.replace(s, is_rare=True) for s in (_PROBES, *rank, _JUDGEMENT, _RESTART)
    )


def _ask_probe(setup: Setup | Examiner, solve: Solve, notes: Notes) -> tuple[Solve, Notes, Wanted]:
    assert notes.probes is not None
    site = setup.examiner.site(solve, notes.point(solve), notes.model)
    return solve, notes, sequence.wanted(site, notes.probes)


def _tell_probe(
    setup: Setup | Examiner, solve: Solve, notes: Notes, trial: Point
) -> tuple[Solve, Notes]:
    assert notes.probes is not None
    examiner = setup.examiner
    site = examiner.site(solve, notes.point(solve), notes.model)

    def plan(base: Point) -> Request:
        residual, stalled = examiner.goal.residual(examiner.iteration, base), solve.position.stalled
        small = residual <= solve.tolerance.tol
        wanted = jnp.where(small, ~jnp.asarray(examiner.provisional), stalled | notes.is_stuck)
        wanted &= jnp.isfinite(residual)
        return Request(wanted, small, stalled, directions.budget(site, solve.steps, small))

    base, is_elsewhere, probes, evaluations = sequence.told(site, notes.probes, trial, plan)
    phase = jnp.where(probes.are_done, jnp.int32(PROBED), PROBING)
    found = notes._replace(base=base, is_elsewhere=notes.is_elsewhere | is_elsewhere, probes=probes)
    return solve.charged(evaluations)._replace(phase=phase), found


def _ask_rank(setup: Setup | Examiner, solve: Solve, notes: Notes) -> tuple[Solve, Notes, Wanted]:
    assert notes.probes is not None
    examiner = setup.examiner
    site, residual = (
        examiner.site(solve, notes.point(solve), notes.model),
        examiner.report(notes.point(solve)).residual,
    )
    return solve, notes, fits.rank_test(site, notes.probes, residual)


def _tell_rank(
    setup: Setup | Examiner, solve: Solve, notes: Notes, has_lost_rank: jax.Array
) -> tuple[Solve, Notes]:
    return solve._replace(phase=jnp.int32(JUDGING)), notes._replace(has_lost_rank=has_lost_rank)


def _conclude(setup: Setup | Examiner, solve: Solve, notes: Notes, _: None) -> tuple[Solve, Notes]:
    """The solve after the verdict. If it is to begin again, the notes have the units for that."""
    examiner = setup.examiner
    site, report = (
        examiner.site(solve, notes.point(solve), notes.model),
        examiner.report(notes.point(solve)),
    )
    small, now = report.residual <= solve.tolerance.tol, _situation(examiner, solve, report)
    if notes.probes is None:
        met = small | examiner.goal.reached(report.value)
        verdict = PointVerdict(stationary=met, halted=solve.position.stalled)
        lead = Lead.without_probes(report.x)
        findings = _Findings(verdict, blame.by_gradient(site, verdict), lead)
    else:
        findings = _judged_by_probes(site, notes, report.residual, now)

    action = decide(findings.verdict, now, small & examiner.provisional, findings.reasons)
    action = together_once(action)
    judged = _judged(examiner, solve, report, now, action, findings)
    if notes.probes is None and now.can_rescale is False:
        return judged, notes
    again, sizes = restarted(judged, report, action, findings.lead, solve)
    notes = notes if notes.sizes is None else notes._replace(sizes=sizes)
    return tree.where(action.restart, again, judged), notes


def _restart(setup: Setup, solve: Solve, notes: Notes, _: None) -> tuple[Solve, Notes]:
    """The method begins again, in other units if it can."""
    rule, position = setup.iteration.rule, solve.position
    if rescalable := as_rescalable(rule):
        carried = rescalable.rescaled(position.carried, notes.sizes)
    else:
        carried = rule.initial_state(position.here.x)
    phase = jnp.where(solve.phase == RESTART_ELSEWHERE, jnp.int32(START), STEPPING)
    return solve.with_carried(tree.cast_like(carried, position.carried))._replace(
        phase=phase
    ), notes


def _situation(examiner: Examiner, solve: Solve, report: Report) -> Situation:
    (x, value, residual, _), restarts = report, solve.restarts
    can_rescale = examiner.traits.can_rescale
    is_stepping = ~solve.position.stalled & (residual > solve.tolerance.tol)
    return Situation(
        finite=jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(x),
        has_stepped=solve.steps > 0,
        spent=examiner.goal.is_spent(solve.steps),
        restarts=restarts.made,
        gained=value < restarts.value - slack(value),
        is_early=is_stepping & (solve.steps < restarts.step + _PATIENCE),
        is_losing=(restarts.to_beat < jnp.inf) & ~(value <= restarts.to_beat),
        is_overdue=solve.steps >= restarts.deadline,
        has_gone_to_start=restarts.has_gone_to_start,
        has_gone_along=restarts.has_gone_along,
        can_rescale=can_rescale,
        can_retry=examiner.goal.examined and examiner.preset is None and can_rescale,
    )


def _judged(
    examiner: Examiner,
    solve: Solve,
    report: Report,
    now: Situation,
    action: Action,
    findings: _Findings,
) -> Solve:
    """The solve with its status, its best point, and the tolerance from here on."""
    tolerance, residual = solve.tolerance, report.residual
    small, succeeded = residual <= tolerance.tol, action.status == Status.CONVERGED
    met_too_early = small & ~succeeded & (residual > 0)
    at_floor = succeeded & ~small & examiner.goal.examined
    tolerance = tolerance._replace(
        tol=jnp.where(met_too_early, residual / _TIGHTER, tolerance.tol),
        ceiling=jnp.where(at_floor, jnp.maximum(residual, findings.floor), 0),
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


def _judged_by_probes(site: Site, notes: Notes, residual: jax.Array, now: Situation) -> _Findings:
    probes = notes.probes
    assert probes is not None
    found = evidence.of_probes(site, probes, residual)
    found = fits.added(found, site, probes, now.gained, notes.has_lost_rank)
    verdict = judge(found, probes.plan.small, probes.plan.stalled, now.is_last_chance)
    verdict = together_once(verdict._replace(has_lower=verdict.has_lower | notes.is_elsewhere))

    return _Findings(
        verdict=verdict,
        diagnosis=blame.by_probes(site, verdict, probes, found),
        lead=Lead.of(site, probes, verdict),
        reasons=reasons(site, probes, verdict),
        floor=probes.rounding.floor,
    )


def _of_examiner(phases: tuple[int, ...], exchange: Exchange, is_brief: bool = False) -> Dialogue:
    return Dialogue(phases, blank_notes, (exchange,), is_examination=True, is_brief=is_brief)


_PROBES = _of_examiner((PROBING,), Exchange(_ask_probe, _tell_probe))
_RANK = _of_examiner((PROBED,), Exchange(_ask_rank, _tell_rank))
_JUDGEMENT = _of_examiner((PROBED, JUDGING), Exchange(None, _conclude), is_brief=True)
_RESTART = Dialogue(
    (RESTART_HERE, RESTART_ELSEWHERE), blank_notes, (Exchange(None, _restart),), is_brief=True
)
