"""What follows from a verdict: finish with a status, go on, or start afresh."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.solve.result import RUNNING, Status, first_status
from jaxopt_fo.stopping.verdict import PointVerdict

_RESTARTS = 8  # each of which, but the first, must be earned by a lower value


class Situation(NamedTuple):
    """Where a solve stands, apart from the verdict on its point."""

    finite: Any  # the point, its value and its residual
    has_stepped: Any
    spent: Any  # the steps have run out
    restarts: Any
    gained: Any  # the value has fallen since the last of them
    is_early: Any  # the method has not stalled, and has had few steps since the last restart
    is_losing: Any  # this is a second attempt, and has not beaten the first
    is_overdue: Any  # and has had its share of steps
    has_gone_to_start: Any
    has_gone_along: Any
    can_rescale: Any  # the method can start again in other units
    can_retry: Any  # and may make a second attempt from elsewhere

    @property
    def has_earned_restart(self) -> Any:
        return self.gained & (self.restarts < _RESTARTS) & ~self.spent

    @property
    def is_last_chance(self) -> Any:
        """Whether a solve that halts here will not be restarted."""
        return ~self.has_earned_restart | jnp.logical_not(self.can_rescale)


class RestartReasons(NamedTuple):
    """Why the end of a solve may be worth a second attempt, even if it passes."""

    has_strayed: Any = False  # the method has itself gone where some move has next to no effect
    is_flat: Any = False  # it lies on a plateau or in a valley, along which the method cannot go


class Action(NamedTuple):
    """With no restart, the solve has the status, or goes on as it is if that is `RUNNING`."""

    status: jax.Array
    restart: Any  # by default from where it stands, in the units that the probes have found
    to_probe: Any  # from the lowest probe
    to_start: Any = False  # or nearly
    along_valley: Any = False  # far along what is flat
    to_best: Any = False


def decide(verdict: PointVerdict, now: Situation, accepted: Any, reasons: RestartReasons) -> Action:
    """What to do. An `accepted` point needs no verdict, as in a round that is not the last."""
    succeeded = now.finite & (verdict.success | accepted)
    restart_may_help = verdict.has_lower | (verdict.halted & now.can_rescale)
    restart = now.finite & ~succeeded & now.has_earned_restart & restart_may_help
    status = first_status(
        (succeeded, Status.CONVERGED),
        (~now.finite, Status.NONFINITE),
        (verdict.halted & ~restart & ~now.is_early, Status.STALLED),
        (now.spent, Status.MAX_STEPS),
    )
    if now.can_retry is False:
        return Action(status, restart, verdict.has_lower)

    # A first step in unfit units can land on a plateau, which no restart from there leaves. And
    # a leap along a bent valley first rises. So there are two more attempts, each made once.
    stalled = status == Status.STALLED
    to_best = now.is_losing & ((status != RUNNING) | now.is_overdue)
    may_retry = now.can_retry & ~now.is_losing & ~now.spent
    is_dead_end = stalled | (succeeded & reasons.has_strayed)
    to_start = may_retry & is_dead_end & now.has_stepped & ~now.has_gone_to_start
    is_flat = (stalled | succeeded) & reasons.is_flat & ~verdict.is_exact
    along_valley = may_retry & is_flat & ~to_start & ~now.has_gone_along
    restart |= to_start | along_valley | to_best
    return Action(status, restart, verdict.has_lower, to_start, along_valley, to_best)
