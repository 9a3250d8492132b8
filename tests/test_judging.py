"""The conditions of docs/stopping.md, and what follows from them, on records made by hand."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_fo import Status
from jaxopt_fo.constrained import decision as rounds
from jaxopt_fo.core.result import RUNNING
from jaxopt_fo.engine.decision import Situation, decide
from jaxopt_fo.engine.verdict import Evidence, Fit, Penalty, Scale, Verdict, judge

YES, NO = np.True_, np.False_
CONDITIONS = ("stationary", "x_converged", "f_converged", "lowest", "resolved")
# The allowance is 1e-6, and a variable may have 1e-3 to go.
SCALE = Scale(1e-3, jnp.array(1.0), progress=5.0, sizes=np.ones(2), grain=np.zeros(2))
MINIMUM = Evidence(SCALE, 1e-9, 1e-12, distance=np.zeros(2), gain=0.0, has_curvature=YES)
FIT = Fit(terms=np.ones(2), moved=np.zeros(2), gain=0.0, first_value=6.0)


@pytest.mark.parametrize(
    ("changes", "small", "failed"),
    [
        ({}, YES, []),
        ({}, NO, ["stationary"]),
        ({"floor": 1e-10}, NO, []),
        ({"floor": 1e-10, "has_curvature": NO}, NO, ["stationary"]),
        ({"distance": np.array([0, 2e-3])}, YES, ["x_converged"]),
        ({"gain": 2e-6}, YES, ["f_converged"]),
        ({"gain": 2e-6, "x_rounding": 2e-6}, YES, []),
        ({"gain": 2e-6, "x_rounding": 2e-6, "fit": FIT}, YES, ["f_converged"]),
        ({"fall": 1e-5}, YES, ["lowest"]),
        ({"fall": 1e-5, "value_rounding": 1e-5}, YES, []),
        ({"hidden": 2e-3}, YES, ["resolved"]),
        ({"hidden": 2e-3, "fit": FIT}, YES, []),
        ({"fit": FIT._replace(gain=1e-5)}, YES, ["resolved"]),
        ({"fit": FIT._replace(moved=np.array([0, 0.2]))}, YES, ["resolved"]),
        ({"penalty": Penalty(value=0.5, slope=1e-9, rest=0.5)}, YES, ["resolved"]),
        ({"penalty": Penalty(value=0.001, slope=1e-9, rest=0.999)}, YES, []),
    ],
)
def test_each_finding_fails_its_own_condition(changes, small, failed):
    verdict = judge(MINIMUM._replace(**changes), small, stalled=NO, last_chance=NO)
    assert [name for name in CONDITIONS if not getattr(verdict, name)] == failed
    assert verdict.success == (failed in ([], ["x_converged"], ["f_converged"]))


def test_only_the_last_chance_at_the_floor_asks_for_less():
    evidence = MINIMUM._replace(floor=1e-10, distance=np.full(2, 5e-3), gain=1.0)
    verdicts = [judge(evidence, NO, stalled=NO, last_chance=last) for last in (NO, YES)]
    assert [bool(verdict.success) for verdict in verdicts] == [False, True]


GOOD = Verdict(YES, YES, YES, YES, YES, halted=NO, has_lower=NO)
HALTED = GOOD._replace(stationary=NO, halted=YES)
UNDER_WAY = Situation(
    finite=YES,
    has_stepped=YES,
    spent=NO,
    restarts=np.int32(0),
    gained=YES,
    above_best=NO,
    attempts=np.int32(0),
    can_rescale=True,
    can_retry=True,
)


@pytest.mark.parametrize(
    ("verdict", "changes", "on_plateau", "outcome"),
    [
        (GOOD, {}, NO, Status.CONVERGED),
        (GOOD, {"finite": NO}, NO, Status.NONFINITE),
        (GOOD, {}, YES, "to_start"),
        (GOOD, {"attempts": np.int32(1)}, YES, Status.CONVERGED),
        (GOOD, {"attempts": np.int32(1), "above_best": YES}, NO, "to_best"),
        (GOOD._replace(resolved=NO), {}, NO, RUNNING),
        (GOOD._replace(resolved=NO), {"spent": YES}, NO, Status.MAX_STEPS),
        (GOOD._replace(lowest=NO, has_lower=YES), {}, NO, "to_probe"),
        (HALTED, {}, NO, "in place"),
        (HALTED, {"gained": NO}, NO, "to_start"),
        (HALTED, {"restarts": np.int32(8), "attempts": np.int32(2)}, NO, Status.STALLED),
        (HALTED, {"can_rescale": False, "can_retry": False}, NO, Status.STALLED),
    ],
)
def test_what_follows_from_a_verdict(verdict, changes, on_plateau, outcome):
    action = decide(verdict, UNDER_WAY._replace(**changes), accepted=NO, on_plateau=on_plateau)
    places = [name for name in ("to_start", "to_best", "to_probe") if getattr(action, name)]
    assert ([*places, "in place"][0] if action.restart else action.status) == outcome


KKT = rounds.RoundVerdict(
    is_setup=NO,
    is_final=YES,
    inner_status=np.int32(Status.CONVERGED),
    feasible=YES,
    unfit=NO,
    trapped=NO,
    lost=NO,
    drowned=NO,
)


@pytest.mark.parametrize(
    ("changes", "relaxations", "status", "relax"),
    [
        ({}, 0, Status.CONVERGED, False),
        ({"is_final": NO}, 0, RUNNING, False),
        ({"is_setup": YES}, 0, RUNNING, False),
        ({"drowned": YES}, 0, RUNNING, True),
        ({"drowned": YES}, 8, Status.CONVERGED, False),
        ({"inner_status": np.int32(Status.STALLED)}, 8, Status.STALLED, False),
        ({"feasible": NO, "trapped": YES}, 0, Status.INFEASIBLE, False),
        ({"feasible": NO, "trapped": YES, "lost": YES}, 0, RUNNING, False),
    ],
)
def test_what_follows_from_a_round(changes, relaxations, status, relax):
    now = rounds.RoundSituation(np.int32(5), np.int32(relaxations), NO, True, False)
    assert rounds.decide(KKT._replace(**changes), now) == (status, relax)
