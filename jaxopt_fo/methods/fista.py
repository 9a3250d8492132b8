"""Nesterov's method with a prox or a search, which both need x itself in the state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.core.oracle import Oracle, Point, noise
from jaxopt_fo.core.rule import Move
from jaxopt_fo.line_search.backtracking import Backtracking
from jaxopt_fo.line_search.step import Ray, Step, SteppedRule, StepRule
from jaxopt_fo.methods.momentum import Momentum, Phase
from jaxopt_fo.prox.base import Prox


class FistaState(NamedTuple):
    x: Tree
    phase: Phase
    memory: Tree
    size: jax.Array  # of the last step
    value: jax.Array  # at x, for the function restart

    def solution(self, params: Tree) -> Tree:
        return self.x


@node
class Fista(SteppedRule):
    stepper: StepRule
    momentum: Momentum
    prox: Prox | None

    @property
    def searches(self) -> bool:
        return self.stepper.searches or self.momentum.test == "function"

    @property
    def answers(self) -> bool:
        return self.searches

    def init(self, x: Tree) -> FistaState:
        memory, phase = self.stepper.init(x), self.momentum.init(x)
        return FistaState(x, phase, memory, tree.scalar(1, x), tree.scalar(jnp.inf, x))

    def step(self, state: FistaState, y: Tree, g: Tree, oracle: Oracle) -> Move:
        step, start = self._descend(state, Ray(y, tree.negate(g), oracle, self.prox))
        # Where y has left the domain, or no step from it succeeds, go back to x and start afresh.
        taken = step.size > 0 if self.stepper.searches else tree.finite(g)
        taken |= state.phase.weight == 0
        x = optax.tree.where(taken, step.x, state.x)
        velocity = tree.sub(x, state.x)

        restart, value = ~taken, state.value
        if self.momentum.test is not None:
            uphill = tree.dot(tree.sub(start.x, x), velocity) > 0
            if self.momentum.test == "function" and step.point is not None:
                value = tree.scalar(step.point.value, x) + (self.prox.value(x) if self.prox else 0)
                cancel = jnp.abs(value - state.value) <= noise(step.point)
                uphill = jnp.where(cancel, uphill, value > state.value)
            restart |= uphill

        upcoming = step.memory if isinstance(self.stepper, Backtracking) else step.size
        phase = self.momentum.advance(state.phase, restart, self._ratio(state.size, step.size))
        beta = self.momentum.beta(phase, upcoming, self._ratio(step.size, upcoming))
        y = tree.add_scaled(x, beta, velocity)
        new = FistaState(x, phase, step.memory, step.size, value)
        if step.point is None:
            return Move(y, new)

        known = optax.tree.where(taken, step.point, oracle.here)
        ahead, cost = Oracle(oracle.evaluate, known).at(y)
        answer = optax.tree.where(taken, step.point, ahead)
        inside = jnp.isfinite(ahead.value) & tree.finite(ahead.grad)
        ahead = optax.tree.where(inside, ahead, answer)
        new = new._replace(phase=optax.tree.where(inside, phase, self.momentum.init(x)))
        stalled = step.failed & tree.equal(start.x, state.x)
        return Move(ahead.x, new, ahead, step.evaluations + cost, stalled, answer)

    def _ratio(self, earlier: jax.Array, later: jax.Array) -> Scalar:
        """The ratio of two steps, by which momentum follows a backtracking step that changes."""
        return tree.ratio(earlier, later) if isinstance(self.stepper, Backtracking) else 1.0

    def _descend(self, state: FistaState, ray: Ray) -> tuple[Step, Point]:
        """The proximal gradient step, and the y from which it was taken."""
        if not isinstance(self.stepper, Backtracking):
            step = self.stepper.find(state.memory, ray)
            if self.searches and step.point is None:
                point, cost = ray.oracle.at(step.x)
                step = step._replace(point=point, evaluations=cost)
            return step, ray.oracle.here

        def beta(size: jax.Array) -> jax.Array:
            return self.momentum.beta(state.phase, size, state.size / size)

        def rebase(size: jax.Array, start: Point) -> tuple[Point, jax.Array]:
            # y was placed for the first trial. A shorter step allows less momentum.
            share = tree.ratio(beta(size), beta(state.memory))
            y = tree.add_scaled(state.x, share, tree.sub(ray.x, state.x))
            moves = (size < state.memory) & (state.phase.weight > 1) & self.momentum.scheduled
            return ray.oracle._replace(here=start).visit(y, moves)

        # Only the bound needs y moved, at an evaluation each time, and restart has no bound.
        return self.stepper.find_from(state.memory, ray, None if self.momentum.test else rebase)
