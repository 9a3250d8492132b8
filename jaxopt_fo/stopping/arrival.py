"""The cheap test after a stride: whether anything calls for an examination."""

from typing import Any

import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.objective.oracle import noise, rise
from jaxopt_fo.solve.goal import Goal, slack
from jaxopt_fo.solve.iteration import Iteration, Position
from jaxopt_fo.solve.state import ALARM, STEPPING, STUCK, Check, Report, Solve

BLOCK = 16  # plain steps with one test. Their checks come after whole blocks.
_GAP = 4  # the fewest evaluations between checks
_LONG = 5  # trials of a search, which near the end are a sign of rounding


def arrive(
    iteration: Iteration,
    goal: Goal,
    solve: Solve,
    position: Position,
    steps: Any,
    plain: bool = False,
) -> Solve:
    """The solve at a new position, so many steps on.

    After `plain` steps the value counts only at a check, so that no result depends on where a loop
    has paused.
    """
    point, check, best, steps = position.tested, solve.check, solve.best, solve.steps + steps
    value, residual = (
        iteration.value(point),
        tree.quick_norm(goal.slope(iteration, point), goal.norm),
    )
    is_due = position.evaluations >= check.due
    is_finite = jnp.isfinite(value) & (residual < jnp.inf)
    counts = is_due | (not plain)
    may_be_outside = position.ahead and iteration.prox is not None
    if not (iteration.rule.descends or may_be_outside):
        is_best = counts & is_finite & (value <= best.value)
        best = tree.where(is_best, Report(point.x, value, residual, point.aux), best)

    is_small = residual <= solve.tolerance.tol * solve.tolerance.lag
    has_broken_down = counts & ~is_finite
    alarm = is_small | has_broken_down | position.stalled
    alarm |= goal.reached(value) | goal.is_spent(steps)
    phase = jnp.where(alarm, jnp.int32(ALARM), STEPPING)
    if goal.examined:
        stuck, frozen = _lack_of_progress(iteration, solve, position, value, residual)
        position = position._replace(stalled=position.stalled | frozen)
        phase = jnp.where(stuck | (steps == solve.restarts.deadline), STUCK, phase)

    gap = position.evaluations // 2 + _GAP  # so checks cost little, and waste little
    if plain:
        gap += -(steps + gap) % BLOCK
    check = tree.where(is_due, Check(position.evaluations + gap, value, residual), check)
    return solve._replace(
        position=position, steps=steps, phase=phase, residual=residual, best=best, check=check
    )


def _lack_of_progress(
    iteration: Iteration, solve: Solve, new: Position, value: Any, residual: Any
) -> Any:
    """Whether rounding may be holding a solve up, and whether a search is going in circles."""
    check, old, flat = solve.check, solve.position, noise(new.tested._replace(value=value))
    stuck = (new.evaluations >= check.due) & (residual > check.residual / 2)
    stuck &= tree.scalar(check.value - value, flat) <= flat
    if not iteration.rule.searches:
        return stuck, False
    same = abs(residual - check.residual) <= residual / 100
    same &= check.value - value <= slack(value)
    same &= iteration.rule.has_natural_step  # other steps may still be growing from tiny
    long = new.evaluations - old.evaluations >= _LONG
    return stuck | long & (abs(rise(old.tested, new.tested)) <= flat), stuck & same
