"""The stage that takes the steps: a stride, and one cheap test.

On an accelerator each test of a loop is a round trip to the host, and so a stride holds no other
loop that it can do without.
"""

from typing import Any

import jax

from jaxopt_fo.backend.memory import has_effects, is_light
from jaxopt_fo.backend.platforms import by_platform
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.questions import Evaluation, Wanted
from jaxopt_fo.rules.abilities import Linearising
from jaxopt_fo.rules.rule import Move, Rule
from jaxopt_fo.solve.protocol import Dialogue, Exchange, Fused
from jaxopt_fo.solve.state import STEPPING, Solve
from jaxopt_fo.solvers.plain import PlainSteps
from jaxopt_fo.stopping.arrival import arrive
from jaxopt_fo.stopping.opening import Brief


def stage(rule: Rule, may_fuse: bool) -> Dialogue | Fused:
    """A step with no search is little to compile, and much quicker if fused with its gradient."""
    if rule.proposes_trials:
        return _SEARCHES_OF_A_FIT if isinstance(rule, Linearising) else _SEARCHES
    return _FUSED_STEPS if may_fuse else _SINGLE_STEPS


def _between_steps(brief: Brief, solve: Solve) -> Move:
    return brief.walker.between_steps(solve.position)


def _ask_linearisation(brief: Brief, solve: Solve, move: Move) -> tuple[Solve, Move, Wanted]:
    return solve, move, brief.walker.linearisation(solve.position, move)


def _tell_linearisation(brief: Brief, solve: Solve, move: Move, answer: Tree) -> tuple[Solve, Move]:
    return solve._replace(position=brief.walker.linearised(solve.position, answer)), move


def _ask_trial(brief: Brief, solve: Solve, move: Move) -> tuple[Solve, Move, Wanted]:
    position, move, x = brief.walker.aim(solve.position, move)
    return solve._replace(position=position), move, Wanted(Evaluation(x))


def _tell_trial(brief: Brief, solve: Solve, move: Move, trial: Point) -> tuple[Solve, Move]:
    walker = brief.walker
    position, move = walker.observe(solve.position, move, trial)

    def arrived(solve: Solve, move: Move) -> Solve:
        position = walker.finish(solve.position, move)
        return tree.cast_like(arrive(walker, brief.goal, solve, position, 1), solve)

    solve = solve._replace(position=position)
    return flow.either(move.done, arrived, lambda solve, _: solve, solve, move), move


def _ask_step(brief: Brief, solve: Solve, _: None) -> tuple[Solve, None, Wanted]:
    state = brief.walker.leave(None, solve.position)
    position = solve.position._replace(carried=state.carried)
    return solve._replace(position=position), None, Wanted(Evaluation(state.params))


def _tell_step(brief: Brief, solve: Solve, _: None, point: Point) -> tuple[Solve, None]:
    position = solve.charged(1).position._replace(here=point)
    return arrive(brief.walker, brief.goal, solve, position, 1), None


def _fused_steps(
    brief: Brief, objective: Evaluate, solve: Solve, until: Any, is_watched: bool
) -> Solve:
    walker, goal, x = brief.walker, brief.goal, solve.position.here.x
    # Where no step needs a value, that would cost several times as much as the step.
    needs_values = walker.rule.searches or goal.target is not None
    is_plain = not needs_values and is_light(objective, x)

    def going(solve: Solve) -> jax.Array:
        return (solve.phase == STEPPING) & (solve.steps < until)

    def whole_step(solve: Solve) -> Solve:
        return arrive(walker, goal, solve, walker.step(objective, solve.position), 1, is_plain)

    # Plain steps evaluate some points twice, which an effect would show.
    if not is_plain or has_effects(objective, x):
        return flow.while_loop(going, whole_step, solve)
    steps = PlainSteps(walker, objective, goal, until)
    if is_watched:
        return steps.singly(solve)
    if flow.is_in_lockstep():
        return steps.in_blocks(solve)
    return by_platform(cpu=lambda: steps.singly(solve), accelerator=lambda: steps.in_blocks(solve))


_TRIAL = Exchange(_ask_trial, _tell_trial)
_LINEARISATION = Exchange(_ask_linearisation, _tell_linearisation)
_SEARCHES = Dialogue((STEPPING,), _between_steps, (_TRIAL,))
_SEARCHES_OF_A_FIT = Dialogue((STEPPING,), _between_steps, (_LINEARISATION, _TRIAL))
_SINGLE_STEPS = Dialogue((STEPPING,), lambda brief, solve: None, (Exchange(_ask_step, _tell_step),))
_FUSED_STEPS = Fused((STEPPING,), _fused_steps)
