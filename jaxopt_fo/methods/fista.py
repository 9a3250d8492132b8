"""Nesterov's method with a prox or a search, which both need x itself in the state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.core.oracle import Oracle, Point, noise
from jaxopt_fo.core.padding import ROOMS
from jaxopt_fo.core.rule import Move
from jaxopt_fo.core.states import with_own_gradient
from jaxopt_fo.line_search.backtracking import Backtracking
from jaxopt_fo.line_search.step import Ray, Step, SteppedRule, StepRule
from jaxopt_fo.methods.momentum import Momentum, Phase
from jaxopt_fo.prox.base import Prox


@with_own_gradient
class FistaState(NamedTuple):
    """A training loop may move or round y between two steps. So a state that has been paused holds
    the lead y − x in the place of x, and says so by a negative `size`."""

    x: Tree
    phase: Phase
    memory: Tree
    size: jax.Array  # of the last step
    value: jax.Array  # at x, for the function restart

    def solution(self, params: Tree) -> Tree:
        behind = tree.sub(params, self.x)
        return tree.where(self.size < 0, behind, tree.cast_like(self.x, params))


def _lead(y: jax.Array, x: jax.Array) -> jax.Array:
    """y − x, rounded so that taking it from y never goes beyond x, which may be on a bound."""
    lead = y - x
    return jnp.where(y - lead == x, lead, lead * (1 + tree.eps(lead)))


_TRIAL, _AHEAD, _START = range(3)  # which point is out: a trial for x⁺, y⁺, or a moved y


class _Search(NamedTuple):
    """A step under way, for a method that evaluates x as well as y."""

    stage: Any
    anchor: Point  # y while the search lasts, and x⁺ after it
    direction: Tree
    trials: Tree
    taken: jax.Array
    stalled: jax.Array


@node
class Fista(SteppedRule):
    stepper: StepRule
    momentum: Momentum
    prox: Prox | None
    rooms = ROOMS

    @property
    def searches(self) -> bool:
        return self.stepper.searches or self.momentum.test == "function"

    @property
    def answers(self) -> bool:
        return self.searches

    @property
    def needs_exact_gradients(self) -> bool:
        return self.searches or self.momentum.test is not None

    def init(self, x: Tree) -> FistaState:
        memory, phase = self.stepper.init(x), self.momentum.init(x)
        return FistaState(x, phase, memory, tree.scalar(1, x), tree.scalar(jnp.inf, x))

    def paused(self, state: FistaState, asked: Tree, arrived: Tree) -> FistaState:
        x, y = state.x, tree.cast_like(arrived, state.x)
        if tree.eps(arrived) > tree.eps(x):
            # Rounding must not eat the momentum. So it moves x with y, but not off a zero.
            moved = self._feasible(tree.add(x, tree.sub(y, asked)))
            x = jax.tree.map(lambda a, b: jnp.where(a == 0, a, b), x, moved)
        size = jnp.maximum(state.size, jnp.finfo(state.size.dtype).tiny)
        return state._replace(x=jax.tree.map(_lead, y, x), size=-size)

    def resumed(self, state: FistaState, y: Tree) -> FistaState:
        has_momentum = state.phase.weight > 0  # if not, y may be weights that were loaded since
        x = flow.cond(has_momentum, state.solution, self._feasible, y)
        return state._replace(x=x, size=abs(state.size))

    def _feasible(self, x: Tree) -> Tree:
        return x if self.prox is None else self.prox.project(x)

    def step(self, state: FistaState, y: Tree, g: Tree, oracle: Oracle) -> Move:
        here, direction = oracle.here, tree.negate(g)
        step = self.stepper.begin(state.memory, Ray(here, direction, self.prox))
        if not self.searches:
            return Move(*self._extrapolate(state, y, step, tree.finite(g))[:2])
        no = jnp.array(False)
        search = _Search(jnp.int32(_TRIAL), here, direction, step.search, no, no)
        return Move(step.x, state, search=search)

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        def stage(handle: Callable[..., Move]) -> Callable[[], Move]:
            return lambda: handle(move.state, move.search, here, trial)

        stages = [self._tried, self._looked_ahead] + [self._moved_start] * self._moves_start
        new: Move = flow.one_of(move.search.stage, [stage(handle) for handle in stages])
        return new

    def _extrapolate(
        self, state: FistaState, y: Tree, step: Step, taken: jax.Array
    ) -> tuple[Tree, FistaState, jax.Array]:
        """y⁺ = x⁺ + β(x⁺ − x) and the state, after the step from y to x⁺; and whether it counts."""
        # Where y has left the domain, or no step from it succeeds, go back to x and start afresh.
        taken |= state.phase.weight == 0
        x = tree.where(taken, step.x, state.x)
        velocity = tree.sub(x, state.x)

        restart, value = ~taken, state.value
        if self.momentum.test is not None:
            uphill = tree.dot(tree.sub(y, x), velocity) > 0
            if self.momentum.test == "function" and step.point is not None:
                value = tree.scalar(step.point.value, x) + (self.prox.value(x) if self.prox else 0)
                cancel = jnp.abs(value - state.value) <= noise(step.point)
                uphill = jnp.where(cancel, uphill, value > state.value)
            restart |= uphill

        upcoming = step.memory if isinstance(self.stepper, Backtracking) else step.size
        phase = self.momentum.advance(state.phase, restart, self._ratio(state.size, step.size))
        beta = self.momentum.beta(phase, upcoming, self._ratio(step.size, upcoming))
        new = FistaState(x, phase, step.memory, step.size, value)
        return tree.add_scaled(x, beta, velocity), new, taken

    def _ratio(self, earlier: jax.Array, later: jax.Array) -> Scalar:
        """The ratio of two steps, by which momentum follows a backtracking step that changes."""
        return tree.ratio(earlier, later) if isinstance(self.stepper, Backtracking) else 1.0

    @property
    def _moves_start(self) -> bool:
        """Only the bound needs y moved after a shrink, and a restart has no bound."""
        return isinstance(self.stepper, Backtracking) and self.momentum.test is None

    def _tried(self, state: FistaState, search: _Search, here: Point, trial: Point) -> Move:
        """After a trial for x⁺: go on searching, or ask for y⁺."""
        ray = Ray(search.anchor, search.direction, self.prox)
        step = self.stepper.observe(state.memory, search.trials, ray, trial)
        sound = step.size > 0 if self.stepper.searches else tree.finite(search.direction)
        y, new, taken = self._extrapolate(state, ray.start.x, step, sound)
        landed = tree.where(taken, step.point, here)
        stalled = step.failed & tree.equal(ray.start.x, state.x)
        arrived = search._replace(stage=_AHEAD, anchor=landed, taken=taken, stalled=stalled)

        following, search = step.x, search._replace(trials=step.search)
        if self._moves_start:  # y was placed for the first trial; a shorter step allows less β
            sizes = step.size, state.memory
            betas = (self.momentum.beta(state.phase, size, state.size / size) for size in sizes)
            nearer = tree.add_scaled(state.x, tree.ratio(*betas), tree.sub(here.x, state.x))
            moves = (state.phase.weight > 1) & self.momentum.scheduled
            following = tree.where(moves, nearer, following)
            search = search._replace(stage=jnp.where(moves, _START, search.stage))
        y, new, search = tree.where(step.done, (y, new, arrived), (following, state, search))
        done = step.done & tree.equal(y, landed.x)
        return Move(y, new, landed, stalled=stalled, answer=landed, search=search, done=done)

    def _moved_start(self, state: FistaState, search: _Search, here: Point, start: Point) -> Move:
        """After y has been moved: the next trial from there."""
        direction = tree.add(search.direction, tree.sub(search.anchor.grad, start.grad))
        search = search._replace(stage=jnp.int32(_TRIAL), anchor=start, direction=direction)
        x = Ray(start, direction, self.prox).at(search.trials.size)
        return Move(x, state, here, answer=here, search=search, done=False)

    def _looked_ahead(self, state: FistaState, search: _Search, here: Point, ahead: Point) -> Move:
        """After y⁺: if that is outside the domain, stay at x⁺ and drop the momentum."""
        answer = tree.where(search.taken, search.anchor, ahead)
        inside = jnp.isfinite(ahead.value) & tree.finite(ahead.grad)
        ahead = tree.where(inside, ahead, answer)
        state = state._replace(
            phase=tree.where(inside, state.phase, self.momentum.dropped(state.phase))
        )
        return Move(ahead.x, state, ahead, stalled=search.stalled, answer=answer, search=search)
