"""What follows from a verdict: finish with a status, go on, or start afresh."""

from typing import Any, NamedTuple

import jax

from jaxopt_fo.core.result import RUNNING, Status, first_status
from jaxopt_fo.engine.verdict import Verdict

_RESTARTS = 8  # each of which, but the first, must be earned by a lower value


class Situation(NamedTuple):
    """Where a solve stands, apart from the verdict on its point."""

    finite: Any  # the point, its value and its residual
    has_stepped: Any
    spent: Any  # the steps have run out
    restarts: Any
    gained: Any  # the value has fallen since the last of them
    above_best: Any  # an earlier point was clearly lower
    attempts: Any  # 1 once the solve has gone back to its start, 2 after the verdict there
    can_rescale: bool  # the method can start again in other units
    can_retry: bool  # and may go back to the start for that

    @property
    def has_earned_restart(self) -> Any:
        return self.gained & (self.restarts < _RESTARTS) & ~self.spent

    @property
    def is_last_chance(self) -> Any:
        """Whether a solve that halts here will not be restarted."""
        return ~self.has_earned_restart | (not self.can_rescale)


class Action(NamedTuple):
    """With no restart, the solve has the status, or goes on as it is if that is `RUNNING`."""

    status: jax.Array
    restart: Any  # by default from where it stands, in the units that the probes have found
    to_probe: Any  # from the lowest probe
    to_start: Any = False
    to_best: Any = False


def decide(verdict: Verdict, now: Situation, accepted: Any, on_plateau: Any) -> Action:
    """What to do. An `accepted` point needs no verdict, as in a round that is not the last."""
    succeeded = now.finite & (verdict.success | accepted)
    restart_may_help = verdict.has_lower | (verdict.halted & now.can_rescale)
    restart = now.finite & ~succeeded & now.has_earned_restart & restart_may_help
    status = first_status(
        (succeeded, Status.CONVERGED),
        (~now.finite, Status.NONFINITE),
        (verdict.halted & ~restart, Status.STALLED),
        (now.spent, Status.MAX_STEPS),
    )
    if not now.can_retry:
        return Action(status, restart, verdict.has_lower)

    # A first step in unfit units can land on a plateau, which no restart from there leaves.
    # So go back to the start, once; and if that ends higher, back to the first end.
    is_dead_end = (status == Status.STALLED) | (succeeded & on_plateau)
    to_start = is_dead_end & (now.attempts == 0) & now.has_stepped & ~now.spent
    to_best = (status != RUNNING) & now.above_best & (now.attempts == 1)
    return Action(status, restart | to_start | to_best, verdict.has_lower, to_start, to_best)
