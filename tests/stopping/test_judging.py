"""The conditions of docs/stopping.md, and what follows from them, on records made by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_fo import Cause, Status
from jaxopt_fo.constrained import round_end as rounds
from jaxopt_fo.solve.result import RUNNING
from jaxopt_fo.stopping.decision import RestartReasons, Situation, decide
from jaxopt_fo.stopping.verdict import Evidence, PointVerdict, ProxShare, Scale, judge

YES, NO = np.True_, np.False_
CONDITIONS = ("stationary", "converged", "lowest", "resolved", "penalty_felt", "determined")
# The allowance is 1e-6, and a variable may have 1e-3 to go.
ONES = np.ones(2)
SCALE = Scale(1e-3, jnp.array(1.0), progress=5.0, sizes=ONES, spacing=0 * ONES, diagonal=ONES)
MINIMUM = Evidence(SCALE, 1e-9, 1e-12, distance=np.zeros(2), gain=0.0, has_curvature=YES)
FAR, SOFT = np.array([0, 2e-3]), SCALE._replace(diagonal=np.array([1, 1e-4]))
TINY = SCALE._replace(value=jnp.array(1e-20), sizes=1e-10 * ONES)


@pytest.mark.parametrize(
    ("changes", "small", "failed"),
    [
        ({}, YES, []),
        ({}, NO, ["stationary"]),
        ({"floor": 1e-10}, NO, []),
        ({"floor": 1e-10, "has_curvature": NO}, NO, ["stationary"]),
        ({"distance": FAR}, YES, []),
        ({"gain": 2e-6}, YES, []),
        ({"distance": FAR, "gain": 2e-6}, YES, ["converged"]),
        ({"gain": 2e-3}, YES, ["converged"]),
        ({"distance": FAR, "gain": 2e-6, "x_rounding": 2e-6}, YES, ["converged"]),
        ({"distance": FAR, "gain": 2e-6, "x_rounding": 2e-6, "scale": SOFT}, YES, []),
        ({"distance": 1e-10 * ONES, "gain": 1e-21, "scale": TINY}, YES, ["converged"]),
        ({"fall": 1e-5}, YES, ["lowest"]),
        ({"fall": 1e-5, "value_rounding": 1e-5}, YES, []),
        ({"is_undercut": YES, "x_rounding": 9.0}, YES, ["lowest"]),
        ({"hidden": 2e-3}, YES, ["resolved"]),
        ({"hidden": 2e-3, "has_model": True}, YES, []),
        ({"beyond_turn": 2e-3}, YES, ["resolved"]),
        ({"beyond_turn": 5e-4}, YES, []),
        ({"penalty": ProxShare(value=0.5, slope=1e-9, rest=0.5)}, YES, ["penalty_felt"]),
        ({"penalty": ProxShare(value=0.001, slope=1e-9, rest=0.999)}, YES, []),
        ({"is_fit_on_plateau": YES}, YES, ["determined"]),
        ({"is_fit_on_plateau": YES, "x_rounding": 1.0}, YES, []),
        ({"is_saturated": YES, "x_rounding": 1.0}, YES, ["determined"]),
    ],
)
def test_each_finding_fails_its_own_condition(changes, small, failed):
    verdict = judge(MINIMUM._replace(**changes), small, stalled=NO, last_chance=NO)
    assert [name for name in CONDITIONS if not getattr(verdict, name)] == failed
    assert verdict.success == (not failed)


def test_only_the_last_chance_at_the_floor_asks_for_less():
    evidence = MINIMUM._replace(floor=1e-10, distance=np.full(2, 5e-3), gain=1e-4)
    verdicts = [judge(evidence, NO, stalled=NO, last_chance=last) for last in (NO, YES)]
    assert [bool(verdict.success) for verdict in verdicts] == [False, True]


GOOD = PointVerdict(YES, YES, YES, YES, YES, YES, halted=NO, has_lower=NO, is_exact=NO)
HALTED = GOOD._replace(stationary=NO, halted=YES)
UNDER_WAY = Situation(
    finite=YES,
    has_stepped=YES,
    spent=NO,
    restarts=np.int32(0),
    gained=YES,
    is_early=NO,
    is_losing=NO,
    is_overdue=NO,
    has_gone_to_start=NO,
    has_gone_along=NO,
    can_rescale=True,
    can_retry=True,
)
NONE, STRAYED, FLAT = RestartReasons(NO, NO), RestartReasons(YES, NO), RestartReasons(NO, YES)


@pytest.mark.parametrize(
    ("verdict", "changes", "reasons", "outcome"),
    [
        (GOOD, {}, NONE, Status.CONVERGED),
        (GOOD, {"finite": NO}, NONE, Status.NONFINITE),
        (GOOD, {}, STRAYED, "to_start"),
        (GOOD, {"has_gone_to_start": YES}, STRAYED, Status.CONVERGED),
        (GOOD, {}, FLAT, "along_valley"),
        (GOOD, {"has_gone_along": YES}, FLAT, Status.CONVERGED),
        (GOOD._replace(is_exact=YES), {}, FLAT, Status.CONVERGED),
        (GOOD, {"is_losing": YES}, FLAT, "to_best"),
        (GOOD._replace(resolved=NO), {"is_losing": YES}, NONE, RUNNING),
        (GOOD._replace(resolved=NO), {"is_losing": YES, "is_overdue": YES}, NONE, "to_best"),
        (GOOD._replace(resolved=NO), {"spent": YES}, NONE, Status.MAX_STEPS),
        (GOOD._replace(lowest=NO, has_lower=YES), {}, NONE, "to_probe"),
        (HALTED, {}, NONE, "in place"),
        (HALTED, {"gained": NO}, NONE, "to_start"),
        (HALTED, {"gained": NO, "is_early": YES}, NONE, RUNNING),
        (HALTED, {"restarts": np.int32(8), "has_gone_to_start": YES}, NONE, Status.STALLED),
        (HALTED, {"can_rescale": False, "can_retry": False}, NONE, Status.STALLED),
    ],
)
def test_what_follows_from_a_verdict(verdict, changes, reasons, outcome):
    action = decide(verdict, UNDER_WAY._replace(**changes), NO, reasons)
    names = ("to_start", "along_valley", "to_best", "to_probe")
    places = [name for name in names if getattr(action, name)]
    assert ([*places, "in place"][0] if action.restart else action.status) == outcome


KKT = rounds.RoundVerdict(
    is_setup=NO,
    is_final=YES,
    inner_status=np.int32(Status.CONVERGED),
    feasible=YES,
    in_noise=NO,
    diverged=NO,
    infeasible=NO,
    lost=NO,
    is_too_stiff=NO,
)


@pytest.mark.parametrize(
    ("changes", "missed", "relaxations", "status", "relax"),
    [
        ({}, Cause.NONE, 0, Status.CONVERGED, False),
        ({"is_final": NO}, Cause.NONE, 0, RUNNING, False),
        ({"is_too_stiff": YES}, Cause.NONE, 0, Status.CONVERGED, False),
        ({"is_too_stiff": YES, "is_final": NO}, Cause.NONE, 0, RUNNING, True),
        ({}, Cause.SLOPE, 0, RUNNING, True),
        ({}, Cause.SLOPE, 8, Status.STALLED, False),
        ({"feasible": NO, "in_noise": YES}, Cause.GAP, 0, RUNNING, False),
        ({"feasible": NO, "is_final": NO, "infeasible": YES}, 0, 0, Status.INFEASIBLE, False),
    ],
)
def test_what_follows_from_a_round(changes, missed, relaxations, status, relax):
    now = rounds.RoundSituation(np.int32(5), np.int32(relaxations), NO, True)
    assert rounds.decide(KKT._replace(**changes), np.int32(missed), now) == (status, relax)
