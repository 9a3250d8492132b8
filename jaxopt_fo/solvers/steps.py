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
from jaxopt_fo.stopping.opening import Setup


def stage(rule: Rule, may_fuse: bool) -> Dialogue | Fused:
    """A step with no search is little to compile, and much quicker if fused with its gradient."""
    if rule.proposes_trials:
        return _SEARCHES_OF_A_FIT if isinstance(rule, Linearising) else _SEARCHES
    return _FUSED_STEPS if may_fuse else _SINGLE_STEPS


def _between_steps(setup: Setup, solve: Solve) -> Move:
    return setup.iteration.between_steps(solve.position)


def _ask_linearisation(setup: Setup, solve: Solve, move: Move) -> tuple[Solve, Move, Wanted]:
    return solve, move, setup.iteration.linearisation(solve.position, move)


def _tell_linearisation(setup: Setup, solve: Solve, move: Move, answer: Tree) -> tuple[Solve, Move]:
    return solve._replace(position=setup.iteration.linearised(solve.position, answer)), move


def _ask_trial(setup: Setup, solve: Solve, move: Move) -> tuple[Solve, Move, Wanted]:
    position, move, x = setup.iteration.aim(solve.position, move)
    return solve._replace(position=position), move, Wanted(Evaluation(x))


def _tell_trial(setup: Setup, solve: Solve, move: Move, trial: Point) -> tuple[Solve, Move]:
    iteration = setup.iteration
    position, move = iteration.observe(solve.position, move, trial)

    def arrived(solve: Solve, move: Move) -> Solve:
        position = iteration.finish(solve.position, move)
        return tree.cast_like(arrive(iteration, setup.goal, solve, position, 1), solve)

    solve = solve._replace(position=position)
    return flow.either(move.done, arrived, lambda solve, _: solve, solve, move), move


def _ask_step(setup: Setup, solve: Solve, _: None) -> tuple[Solve, None, Wanted]:
    state = setup.iteration.leave(None, solve.position)
    position = solve.position._replace(carried=state.carried)
    return solve._replace(position=position), None, Wanted(Evaluation(state.params))


def _tell_step(setup: Setup, solve: Solve, _: None, point: Point) -> tuple[Solve, None]:
    position = solve.charged(1).position._replace(here=point)
    return arrive(setup.iteration, setup.goal, solve, position, 1), None


def _fused_steps(
    setup: Setup, objective: Evaluate, solve: Solve, until: Any, is_watched: bool
) -> Solve:
    iteration, goal, x = setup.iteration, setup.goal, solve.position.here.x
    # Where no step needs a value, that would cost several times as much as the step.
    needs_values = iteration.rule.searches or goal.target is not None
    is_plain = not needs_values and is_light(objective, x)

    def going(solve: Solve) -> jax.Array:
        return (solve.phase == STEPPING) & (solve.steps < until)

    def whole_step(solve: Solve) -> Solve:
        return arrive(
            iteration, goal, solve, iteration.step(objective, solve.position), 1, is_plain
        )

    # Plain steps evaluate some points twice, which an effect would show.
    if not is_plain or has_effects(objective, x):
        return flow.while_loop(going, whole_step, solve)
    steps = PlainSteps(iteration, objective, goal, until)
    if is_watched:
        return steps.singly(solve)
    if flow.is_in_lockstep():
        return steps.in_blocks(solve)
    return by_platform(cpu=lambda: steps.singly(solve), accelerator=lambda: steps.in_blocks(solve))


_TRIAL = Exchange(_ask_trial, _tell_trial)
_LINEARISATION = Exchange(_ask_linearisation, _tell_linearisation)
_SEARCHES = Dialogue((STEPPING,), _between_steps, (_TRIAL,))
_SEARCHES_OF_A_FIT = Dialogue((STEPPING,), _between_steps, (_LINEARISATION, _TRIAL))
_SINGLE_STEPS = Dialogue((STEPPING,), lambda setup, solve: None, (Exchange(_ask_step, _tell_step),))
_FUSED_STEPS = Fused((STEPPING,), _fused_steps)
