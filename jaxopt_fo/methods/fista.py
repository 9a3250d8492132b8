"""Nesterov's method with a prox or a search, which both need x itself in the state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.line_search.backtracking import Backtracking
from jaxopt_fo.line_search.built_in import BuiltIn
from jaxopt_fo.line_search.descent import Step
from jaxopt_fo.methods.momentum import Momentum, Phase
from jaxopt_fo.objective.oracle import Point, noise
from jaxopt_fo.optax_bridge.states import with_own_gradient
from jaxopt_fo.rules.abilities import KeepsPoint, Paddable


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


class Fista(BuiltIn, KeepsPoint, Paddable):
    """x⁺ = prox(y − αg, α), y⁺ = x⁺ + β(x⁺ − x) (Beck and Teboulle, 2009)."""

    momentum: Momentum

    def init(self, x: Tree) -> FistaState:
        return FistaState(
            x, self.momentum.init(x), None, tree.scalar(1, x), tree.scalar(jnp.inf, x)
        )

    def advance(self, state: FistaState, y: Tree, g: Tree, step: Step) -> tuple[Tree, FistaState]:
        # Where y has left the domain, or no step from it succeeds, go back to x and start afresh.
        is_sound = step.size > 0 if self.stepper.searches else tree.finite(g)
        is_taken = is_sound | (state.phase.weight == 0)
        x = tree.where(is_taken, step.x, state.x)
        velocity = tree.sub(x, state.x)

        is_uphill, value = self._is_uphill(state, y, x, step)
        upcoming = step._attempt.memory if self._backtracks else step.size
        restarts = ~is_taken | is_uphill
        phase = self.momentum.advance(state.phase, restarts, self._ratio(state.size, step.size))
        beta = self.momentum.beta(phase, upcoming, self._ratio(step.size, upcoming))
        new = state._replace(x=x, phase=phase, size=step.size, value=value)
        return tree.add_scaled(x, beta, velocity), new

    def solution(self, state: FistaState, y: Tree) -> Tree:
        return state.x

    def restart(self, state: FistaState, x: Tree) -> FistaState:
        return state._replace(phase=self.momentum.dropped(state.phase))

    def _is_uphill(
        self, state: FistaState, y: Tree, x: Tree, step: Step
    ) -> tuple[bool | jax.Array, jax.Array]:
        """By the test for a restart (O'Donoghue and Candès, 2015); and the value to remember."""
        if self.momentum.test is None:
            return False, state.value
        by_slope = tree.dot(tree.sub(y, x), tree.sub(x, state.x)) > 0
        if self.momentum.test == "gradient" or step.value is None:
            return by_slope, state.value
        value = tree.scalar(step.value, x) + (self.prox.value(x) if self.prox else 0)
        values_cancel = abs(value - state.value) <= noise(Point(x, step.value, None))
        return jnp.where(values_cancel, by_slope, value > state.value), value

    @property
    def searches(self) -> bool:
        return self.stepper.searches or self.momentum.test == "function"

    @property
    def answers(self) -> bool:
        return self.searches

    @property
    def needs_exact_gradients(self) -> bool:
        return self.searches or self.momentum.test is not None

    @property
    def _backtracks(self) -> bool:
        return isinstance(self.stepper, Backtracking)

    def _ratio(self, earlier: jax.Array, later: jax.Array) -> Scalar:
        """The ratio of two steps, by which momentum follows a backtracking step that changes."""
        return tree.ratio(earlier, later) if self._backtracks else 1.0

    @property
    def _moves_start(self) -> bool:
        """Only the bound needs y moved after a shrink, and a restart has no bound."""
        return self._backtracks and self.momentum.test is None

    def _start_for(self, state: FistaState, y: Tree, size: jax.Array) -> tuple[jax.Array, Tree]:
        """y was placed for the first trial, and a shorter step allows less β."""
        betas = (self.momentum.beta(state.phase, s, state.size / s) for s in (size, state.memory))
        nearer = tree.add_scaled(state.x, tree.ratio(*betas), tree.sub(y, state.x))
        return (state.phase.weight > 1) & self.momentum.scheduled, nearer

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
