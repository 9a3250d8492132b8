"""The inner loop: a stride, and one cheap test.

On an accelerator each test of a loop is a round trip to the host, and so a stride holds no other
loop that it can do without.
"""

import enum
import functools
from typing import Any

import jax

from jaxopt_fo.backend.memory import has_effects, is_light
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.rule import Move
from jaxopt_fo.engine.arrival import arrive
from jaxopt_fo.engine.plain import plain_steps
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.solve import STEPPING, Solve
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import Walker


class Stride(enum.Enum):
    STEP = "one step"
    EVALUATION = "one evaluation of a search"
    PLAIN_STEPS = "the steps up to the next check, on gradients alone"


def choose(walker: Walker, goal: Goal, solve: Solve) -> Stride:
    if walker.rule.proposes_trials:
        return Stride.EVALUATION
    # Plain steps evaluate some points twice, which an effect would show.
    if _is_plain(walker, goal, solve) and not has_effects(walker.evaluate, solve.position.here.x):
        return Stride.PLAIN_STEPS
    return Stride.STEP


def _is_plain(walker: Walker, goal: Goal, solve: Solve) -> bool:
    """Whether no step needs a value, which would cost several times as much as the step."""
    needs_values = walker.rule.searches or goal.target is not None
    return not needs_values and is_light(walker.evaluate, solve.position.here.x)


@jax.named_scope("steps")
def take_steps(walker: Walker, goal: Goal, solve: Solve, until: Any, schedule: Schedule) -> Solve:
    """Step until something alarms, or until step `until`."""

    def going(solve: Solve) -> jax.Array:
        return (solve.phase == STEPPING) & (solve.steps < until)

    match choose(walker, goal, solve):
        case Stride.STEP:
            return flow.while_loop(going, functools.partial(_step, walker, goal), solve)
        case Stride.PLAIN_STEPS:
            stride = functools.partial(plain_steps, walker, goal, until, schedule)
            return flow.while_loop(going, stride, solve)
        case Stride.EVALUATION:
            first = solve, walker.between_steps(solve.position)
            evaluation = functools.partial(_evaluation, walker, goal)
            return flow.while_loop(lambda carry: going(carry[0]), evaluation, first)[0]


def _step(walker: Walker, goal: Goal, solve: Solve) -> Solve:
    position = walker.step(solve.position)
    return arrive(walker, goal, solve, position, 1, _is_plain(walker, goal, solve))


def _evaluation(walker: Walker, goal: Goal, carry: tuple[Solve, Move]) -> tuple[Solve, Move]:
    solve, move = carry
    position, move = walker.attempt(solve.position, move)
    solve = solve._replace(position=position)

    def arrived(solve: Solve, move: Move) -> Solve:
        return tree.cast_like(
            arrive(walker, goal, solve, walker.finish(solve.position, move), 1), solve
        )

    return flow.either(move.done, arrived, lambda solve, _: solve, solve, move), move
