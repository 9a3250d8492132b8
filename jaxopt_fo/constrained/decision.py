"""What follows from the end of a round of the Lagrangian method. It is pure."""

from typing import Any, NamedTuple

import jax

from jaxopt_fo.core.result import Status, first_status

ROUNDS = 100
_PROOF = 4  # rounds, before which constraints are not given up
_RELAXATIONS = 8  # of a penalty that only adds rounding


class RoundVerdict(NamedTuple):
    """How a round has ended."""

    is_setup: Any  # it has only evaluated the start
    is_final: Any  # it was held to the tolerance of the whole solve
    inner_status: Any
    feasible: Any
    unfit: Any  # x has run away or swung, so the round must be done again with another penalty
    trapped: Any  # the violation is at a local minimum above zero
    lost: Any  # it is trapped, but has been much nearer to feasible
    at_raised_floor: Any  # it is at a floor that the rounding of the penalty has raised


class RoundSituation(NamedTuple):
    rounds: Any
    relaxations: Any
    spent: Any  # the steps have run out
    searches: bool  # the inner method does
    tol_is_given: bool  # and then is all that success needs


class RoundAction(NamedTuple):
    status: jax.Array
    relax: Any  # the next round gets a softer penalty


def decide(verdict: RoundVerdict, now: RoundSituation) -> RoundAction:
    """Finish with a status, or go on to another round."""
    stalled = verdict.inner_status == Status.STALLED
    converged = verdict.inner_status == Status.CONVERGED
    broken = verdict.inner_status == Status.NONFINITE
    settled = verdict.feasible & ~verdict.is_setup
    too_stiff = settled & (stalled | verdict.at_raised_floor)
    relax = too_stiff & (now.relaxations < _RELAXATIONS)

    solved = verdict.is_final & settled & ((converged & ~relax) | now.tol_is_given)
    is_proved = now.rounds >= _PROOF
    infeasible = verdict.trapped & ~verdict.lost & is_proved
    unbounded = verdict.unfit & verdict.feasible & now.searches & is_proved
    futile = settled & stalled & ~relax
    status = first_status(
        (solved, Status.CONVERGED),
        (broken & ~verdict.unfit, Status.NONFINITE),
        (now.spent & ~verdict.is_setup, Status.MAX_STEPS),
        (infeasible, Status.INFEASIBLE),
        (futile | unbounded | (now.rounds >= ROUNDS), Status.STALLED),
    )
    return RoundAction(status, relax)
