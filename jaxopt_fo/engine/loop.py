"""The outer loop of a solve."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow
from jaxopt_fo.core.result import RUNNING, History
from jaxopt_fo.engine import history as histories
from jaxopt_fo.engine.interface import Stepping
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.solve import NEVER


def turn(solver: Stepping, solve: Any, until: Any, schedule: Schedule) -> Any:
    """Step until something alarms, and examine."""
    solve = solver.take_steps(solve, until, schedule)
    return flow.while_loop(solver.is_waiting, solver.examine, solve)


def advance(
    solver: Stepping,
    solve: Any,
    history: History | None = None,
    until: Any = NEVER,
    *,
    first: Any = 0,
    bar: Any = None,
    schedule: Schedule = Schedule.IN_TURN,
) -> tuple[Any, History | None]:
    """Go on until there is a status, or until step `until`. The history begins at step `first`."""
    stepwise = history is not None or bar is not None

    def going(carry: tuple[Any, History | None]) -> jax.Array:
        solve = carry[0]
        has_work = (solve.steps < until) | solver.is_waiting(solve)
        # A turn leaves a lane as it is if that has no work.
        return schedule.for_any_lane((solve.status == RUNNING) & has_work)

    def watched(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
        solve, history = carry
        pause = jnp.minimum(solve.steps + 1, until) if stepwise else until
        solve = turn(solver, solve, pause, schedule)
        if bar is not None:
            bar.report(solve.steps, solver.goal.max_steps, solve.residual)
        return solve, None if history is None else histories.noted(history, solver, solve, first)

    return flow.while_loop(going, watched, (solve, history))
