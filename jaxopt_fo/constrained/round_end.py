"""What follows from the end of a round of the Lagrangian method. It is pure."""

from typing import Any, NamedTuple

import jax

from jaxopt_fo.solve.diagnosis import Cause
from jaxopt_fo.solve.result import Status, first_status

ROUNDS = 100
_PROOF = 4  # rounds, before which constraints are not given up
_RELAXATIONS = 8  # of a penalty that only adds rounding


class RoundVerdict(NamedTuple):
    """How a round has ended."""

    is_setup: Any  # it has only evaluated the start
    is_final: Any  # it has met the tolerance of the whole solve, and goes before the judge
    inner_status: Any
    feasible: Any
    in_noise: Any  # it is not, but has ceased to gain at about the rounding of x
    diverged: Any  # x has run away or swung, so the round must be done again with another penalty
    infeasible: Any  # there is evidence that the violation can fall no further
    lost: Any  # it is at a local minimum, but has been much less
    is_too_stiff: Any  # it has ended at a floor that the rounding of the penalty has raised


class RoundSituation(NamedTuple):
    rounds: Any
    relaxations: Any
    spent: Any  # the steps have run out
    searches: bool  # the inner method does


class RoundAction(NamedTuple):
    status: jax.Array
    relax: Any  # the next round gets a softer penalty


def decide(verdict: RoundVerdict, missed: Any, now: RoundSituation) -> RoundAction:
    """Finish with a status, or go on to another round.

    If the round is final, `missed` is the `Cause` that the judge has found.
    """
    stalled = verdict.inner_status == Status.STALLED
    broken = verdict.inner_status == Status.NONFINITE
    passes = verdict.is_final & (missed == Cause.NONE)
    settled = verdict.feasible & ~verdict.is_setup
    is_stuck = settled & (stalled | verdict.is_final)
    # The rounding of the penalty may be what stops the inner method, or what hides the slope.
    is_blind = (settled | verdict.in_noise) & verdict.is_too_stiff
    too_stiff = (is_stuck | is_blind) & ~passes
    relax = too_stiff & (now.relaxations < _RELAXATIONS)

    is_proved = now.rounds >= _PROOF
    infeasible = verdict.infeasible & is_proved
    unbounded = verdict.diverged & verdict.feasible & now.searches & is_proved
    futile = is_stuck & ~relax
    status = first_status(
        (passes, Status.CONVERGED),
        (broken & ~verdict.diverged, Status.NONFINITE),
        (now.spent & ~verdict.is_setup, Status.MAX_STEPS),
        (infeasible, Status.INFEASIBLE),
        (futile | unbounded | (now.rounds >= ROUNDS), Status.STALLED),
    )
    return RoundAction(status, relax)
