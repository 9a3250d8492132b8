"""A method on its way over an objective: what `run`, `minimize` and `sweep` share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, migrations, tree
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.core.oracle import Evaluate, Oracle, Point
from jaxopt_fo.core.result import UNCOUNTED
from jaxopt_fo.core.rule import (
    Move,
    Rule,
    first_move,
    looks_ahead,
    next_move,
    prox_of,
    solution_of,
    whole_step,
)

_SHORTEST, _LONGEST = 1e-3, 1e4  # multiples of ‖x‖ by which a gradient mapping may move x


class Position(NamedTuple):
    """Where a method stands."""

    here: Point  # at the parameters
    answer: Point | None  # at the solution, for a rule that evaluates both
    carried: Tree
    evaluations: jax.Array
    stalled: jax.Array

    @property
    def tested(self) -> Point:
        """The evaluated point that is nearest to being the solution."""
        return self.here if self.answer is None else self.answer

    @property
    def ahead(self) -> bool:
        """Whether the solution is a point that has not been evaluated."""
        return self.answer is None and looks_ahead(self.carried)


class SolverState(NamedTuple):
    """What a driver needs to go on where it stopped."""

    params: Tree
    carried: Tree
    tolerance: Tree = None
    outer: Tree = (
        None  # the multipliers and penalties of general constraints, or the count of a noisy run
    )


class Walker(NamedTuple):
    """A rule and an objective."""

    rule: Rule
    evaluate: Evaluate

    @property
    def prox(self) -> Any:
        return prox_of(self.rule)

    def origin(self, x: Tree, state: SolverState | None = None) -> SolverState:
        """The state at a feasible start, or a stored one that has been checked against it."""
        x = self.project(x)
        fresh = SolverState(x, self.rule.init(x))
        if state is None:
            return fresh
        if not isinstance(state, SolverState):
            raise TypeError(f"`state` must be the `state` of a Result, not {type(state).__name__}.")
        state = state._replace(carried=migrations.chain_state(state.carried, fresh.carried))
        shapes = [jax.tree.map(jnp.shape, s[:2]) for s in (state, fresh)]
        if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
            raise ValueError("`state` comes from another method, or parameters of another shape.")
        params, carried = tree.cast_like(state[:2], fresh[:2])
        if self.prox is not None:
            # The set may have changed. A method whose solution has left it starts again from there.
            found = solution_of(carried, params)
            inside = self.project(found)
            if self.prox.exact_mapping:
                kept = tree.equal(inside, found)
            else:
                kept = tree.norm(tree.sub(inside, found)) <= tree.eps(x) ** 0.75 * tree.norm(found)
            params, carried = tree.where(kept, (params, carried), (inside, self.rule.init(inside)))
        carried = self.rule.adopted(migrations.rule_state(carried))
        return state._replace(params=params, carried=carried)

    def project(self, x: Tree) -> Tree:
        """The nearest point at which the penalty is finite."""
        return x if self.prox is None else self.prox.project(x)

    def tangent(self, x: Tree, g: Tree) -> Tree:
        """A gradient without its part across any manifold, where a step could flip x."""
        return g if self.prox is None else self.prox._tangent(x, g)

    def start(self, state: SolverState) -> Position:
        """Evaluate the objective where a state stands."""
        here = self.evaluate(state.params)
        position = Position(here, None, state.carried, jnp.int32(1), jnp.array(False))
        if position.ahead and self.rule.answers:
            answer, cost = self.solution(position)
            return position._replace(answer=answer, evaluations=1 + cost)
        return position

    def leave(self, position: Position) -> SolverState:
        """Take one step with no search, and leave the evaluation to `start`.

        A loop of these two carries no gradient, which can then fuse with the step.
        """
        move = self.propose(position)
        return SolverState(*tree.cast_like(move[:2], (position.here.x, position.carried)))

    def step(self, position: Position) -> Position:
        """Take one step, with all the trials of its search."""
        move = whole_step(self.rule, position.carried, position.here.grad, self.oracle(position))
        return self.land(move, position)

    def propose(self, position: Position) -> Move:
        """A step, or the first trial of its search."""
        return first_move(self.rule, position.carried, position.here.grad, self.oracle(position))

    def between_steps(self, position: Position) -> Move:
        """A move that is done, for a loop of `attempt` to begin with."""
        blank: Move = optax.tree.zeros_like(jax.eval_shape(self.propose, position))
        return blank._replace(state=None, done=jnp.array(True))

    def attempt(self, position: Position, move: Move) -> tuple[Position, Move]:
        """One evaluation of a search: of the next one, if the last move is done.

        The rule's state goes in and out with the position, so that a loop holds it only once.
        """

        def go_on(position: Position, move: Move) -> Move:
            return move._replace(state=position.carried)

        move = flow.either(move.done, lambda at, _: self.propose(at), go_on, position, move)
        move = next_move(self.rule, move, self.oracle(position))
        return position._replace(carried=move.state), move._replace(state=None)

    def finish(self, position: Position, move: Move) -> Position:
        """Where the last attempt of a search leads."""
        move = self.rule.finish(move._replace(state=position.carried), position.here)
        return self.land(move, position)

    def land(self, move: Move, position: Position) -> Position:
        """Where a finished move leads. The objective is evaluated there unless the move has."""
        point = self.evaluate(move.params) if move.point is None else move.point
        evaluations = position.evaluations + move.evaluations + int(move.point is None)
        new = Position(point, move.answer, move.state, evaluations, jnp.asarray(move.stalled))
        return tree.cast_like(new, position)

    def oracle(self, position: Position) -> Oracle:
        return Oracle(self.evaluate, position.here, position.stalled)

    def solution(self, position: Position) -> tuple[Point, Any]:
        """The objective at the solution, and the evaluations that this cost."""
        if not position.ahead:
            return position.tested, 0
        x = solution_of(position.carried, position.here.x)
        return Oracle(self.evaluate, position.here).at(x)

    def counted(self, evaluations: jax.Array) -> jax.Array:
        """The count that a result reports."""
        return (
            evaluations if self.rule.counts_evaluations else jnp.full_like(evaluations, UNCOUNTED)
        )

    def value(self, point: Point) -> jax.Array:
        """The objective with the penalty."""
        if self.prox is None:
            return point.value
        return point.value + self.prox.value(point.x).astype(point.value.dtype)

    def mapping(self, point: Point, step: Scalar = 1.0) -> Tree:
        """The gradient, or with a prox the gradient mapping."""
        if self.prox is None:
            return point.grad
        return self.prox.gradient_mapping(point.x, point.grad, step)

    def mapping_step(self, point: Point) -> jax.Array:
        """A step for the gradient mapping: 1, unless x or the step would be lost in rounding."""
        one = tree.scalar(1, point.x)
        if self.prox is None or self.prox.exact_mapping:
            return one
        natural = tree.ratio(jnp.maximum(tree.quick_norm(point.x), 1), tree.norm(point.grad), 1.0)
        return jnp.clip(one, _SHORTEST * natural, _LONGEST * natural)

    def probing_step(self, point: Point, nearby: Point) -> jax.Array:
        """A step at which the gradient mapping has the curvature of f: at most about 1/L."""
        if self.prox is None:
            return self.mapping_step(point)
        moved, changed = (tree.norm(tree.sub(nearby[i], point[i])) for i in (0, 2))
        step = tree.ratio(moved, changed, jnp.inf)
        if self.prox.exact_mapping:  # so short that it suits the stiffest variable too
            return jnp.where(step > 0, jnp.minimum(step, 1), 1.0) * tree.eps(step) ** 2
        longest = tree.ratio(tree.norm(nearby.x), tree.norm(point.grad), 1.0) / _SHORTEST
        return jnp.where(step > 0, jnp.minimum(step, longest), self.mapping_step(point))

    def outputs(self, x: Tree) -> tuple[jax.Array, Tree]:
        """The value and aux that a result reports for x."""
        value, aux = self.evaluate.outputs(x)
        return self.value(Point(x, value, None)), aux
