"""The loop over the turns of one solve."""

from typing import Any

import jax

from jaxopt_fo.core.result import RUNNING, History
from jaxopt_fo.engine import history as histories
from jaxopt_fo.engine.progress import Bar


def advance(
    solver: Any,
    solve: Any,
    history: History | None = None,
    until: Any = None,
    bar: Bar | None = None,
) -> tuple[Any, History | None]:
    """Turn until there is a status, or until the solve rests after step `until`.

    The history begins at the present step.
    """
    first = solve.steps

    def going(carry: tuple[Any, History | None]) -> jax.Array:
        solve = carry[0]
        running = solve.status == RUNNING
        return (
            running
            if until is None
            else running & ~(solver.resting(solve) & (solve.steps >= until))
        )

    def turn(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
        solve, history = solver.turn(carry[0]), carry[1]
        if bar is not None:
            bar.report(solve.steps, solver.goal.max_steps, solve.residual)
        return solve, None if history is None else histories.noted(history, solver, solve, first)

    return jax.lax.while_loop(going, turn, (solve, history))
