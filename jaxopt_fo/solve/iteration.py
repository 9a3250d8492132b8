"""A method on its way over an objective: what `run`, `minimize` and `sweep` share."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.platforms import may_be_batched
from jaxopt_fo.core import flow, migrations, tree
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.objective.oracle import Evaluate, Oracle, Point
from jaxopt_fo.objective.padding import Padding
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.rules.abilities import HasStepSize, Linearising, Paddable, adopted
from jaxopt_fo.rules.rule import (
    Move,
    Rule,
    first_move,
    looks_ahead,
    observed,
    prox_of,
    solution_of,
    whole_step,
)
from jaxopt_fo.solve.result import UNCOUNTED, SolverState

_SHORTEST, _LONGEST = 1e-3, 1e4  # multiples of ‖x‖ by which a gradient mapping may move x


class Position(NamedTuple):
    """Where a method stands."""

    here: Point  # at the parameters
    answer: Point | None  # at the solution, for a rule that evaluates both
    carried: Tree
    evaluations: jax.Array
    stalled: jax.Array
    size: jax.Array | None  # the α that has led here, if a search has found one

    @property
    def tested(self) -> Point:
        """The evaluated point that is nearest to being the solution."""
        return self.here if self.answer is None else self.answer

    @property
    def ahead(self) -> bool:
        """Whether the solution is a point that has not been evaluated."""
        return self.answer is None and looks_ahead(self.carried)


class Iteration(NamedTuple):
    """A rule, as it moves from one position to the next."""

    rule: Rule
    variables: int | jax.Array | None = None  # if x is padded, how many of its entries count

    def padded(self, padding: Padding) -> "Iteration | None":
        rule = self.rule.padded(padding) if isinstance(self.rule, Paddable) else None
        return None if rule is None else Iteration(rule, padding.variables)

    def variables_in(self, x: Tree) -> int | jax.Array:
        """The number of variables."""
        return tree.size(x) if self.variables is None else jnp.int32(self.variables)

    @property
    def prox(self) -> Any:
        return prox_of(self.rule)

    def origin(self, x: Tree, state: SolverState | None = None) -> SolverState:
        """The state at a feasible start, or a stored one that has been checked against it."""
        x = self.project(x)
        fresh = SolverState(x, self.rule.initial_state(x))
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
            params, carried = tree.where(
                kept, (params, carried), (inside, self.rule.initial_state(inside))
            )
        carried = adopted(self.rule, migrations.rule_state(carried))
        return state._replace(params=params, carried=carried)

    def project(self, x: Tree) -> Tree:
        """The nearest point at which the penalty is finite."""
        return x if self.prox is None else self.prox.project(x)

    def tangent(self, x: Tree, g: Tree) -> Tree:
        """A gradient without its part across any manifold, where a step could flip x."""
        return g if self.prox is None else self.prox._tangent(x, g)

    def standing(
        self, here: Point, answer: Point | None, carried: Tree, evaluations: int
    ) -> Position:
        """The position before any step."""
        finds_size = isinstance(self.rule, HasStepSize) and self.rule.searches
        size = tree.scalar(0, here.x) if finds_size else None
        return Position(here, answer, carried, jnp.int32(evaluations), jnp.array(False), size)

    def start(self, objective: Evaluate, state: SolverState) -> Position:
        """Evaluate the objective where a state stands."""
        here = objective(state.params)
        position = self.standing(here, None, state.carried, evaluations=1)
        if position.ahead and self.rule.answers:
            answer, cost = self.solution(objective, position)
            return position._replace(answer=answer, evaluations=1 + cost)
        return position

    def leave(self, objective: Evaluate | None, position: Position) -> SolverState:
        """Take one step with no search, and leave the evaluation to `start`.

        A loop of these two carries no gradient, which can then fuse with the step.
        """
        move = self._propose(position, objective)
        return SolverState(*tree.cast_like(move[:2], (position.here.x, position.carried)))

    def step(self, objective: Evaluate, position: Position) -> Position:
        """Take one step, with all the trials of its search."""
        oracle = Oracle(objective, position.here, position.stalled)
        move = whole_step(self.rule, position.carried, position.here.grad, oracle)
        if move.point is None:
            move = move._replace(point=objective(move.params), evaluations=move.evaluations + 1)
        return self._landed(move, position)

    def between_steps(self, position: Position) -> Move:
        """A move that is done, for a loop of `aim` and `observe` to begin with."""
        blank: Move = optax.tree.zeros_like(jax.eval_shape(self._propose, position))
        return blank._replace(state=None, done=jnp.array(True))

    def linearisation(self, position: Position, move: Move) -> Wanted:
        """What a `Linearising` rule wants of the residuals, if its last move is done."""
        assert isinstance(self.rule, Linearising)
        wanted = self.rule.linearisation(position.carried, position.here)
        is_needed = True if wanted.is_needed is None else wanted.is_needed
        return wanted._replace(is_needed=jnp.logical_and(is_needed, move.done))

    def linearised(self, position: Position, answer: Tree) -> Position:
        assert isinstance(self.rule, Linearising)
        return position._replace(carried=self.rule.linearised(position.carried, answer))

    def aim(self, position: Position, move: Move) -> tuple[Position, Move, Tree]:
        """With the next trial of a search: of the next search, if the last move is done.

        The rule's state goes in and out with the position, so that a loop holds it only once.
        """

        def go_on(position: Position, move: Move) -> Move:
            return move._replace(state=position.carried)

        move = flow.either(move.done, lambda at, _: self._propose(at), go_on, position, move)
        trial = self.rule.aim(move, position.here)
        return position._replace(carried=move.state), move._replace(state=None), trial

    def observe(self, position: Position, move: Move, trial: Point) -> tuple[Position, Move]:
        """Learn from that trial."""
        move = observed(self.rule, move._replace(state=position.carried), position.here, trial)
        return position._replace(carried=move.state), move._replace(state=None)

    def finish(self, position: Position, move: Move) -> Position:
        """Where the last trial of a search leads."""
        move = self.rule.finish(move._replace(state=position.carried), position.here)
        return self._landed(move, position)

    def _landed(self, move: Move, position: Position) -> Position:
        """Where a finished move leads, which has its point."""
        assert move.point is not None
        evaluations, stalled = position.evaluations + move.evaluations, jnp.asarray(move.stalled)
        size = None if position.size is None else cast(HasStepSize, self.rule).found_size(move)
        new = Position(move.point, move.answer, move.state, evaluations, stalled, size)
        return tree.cast_like(new, position)

    def _propose(self, position: Position, objective: Evaluate | None = None) -> Move:
        """A step, or the first trial of its search."""
        oracle = Oracle(objective, position.here, position.stalled)
        return first_move(self.rule, position.carried, position.here.grad, oracle)

    def solution(self, objective: Evaluate, position: Position) -> tuple[Point, Any]:
        """The objective at the solution, and the evaluations that this cost."""
        if not position.ahead:
            return position.tested, 0
        x = solution_of(position.carried, position.here.x)
        is_new = ~tree.equal(x, position.here.x)
        if may_be_batched():  # and differentiated, so that no kind of branch will do
            point = tree.where(is_new, objective(x), position.here)
        else:
            point = flow.either(is_new, lambda: objective(x), lambda: position.here)
        return point, is_new.astype(jnp.int32)

    def step_size(self, position: Position) -> jax.Array:
        """The α of the step that has led to a position."""
        if not isinstance(self.rule, HasStepSize):
            raise ValueError(
                '"step_size" cannot be recorded, since `method` has no one step size. These have: '
                "gradient_descent, heavy_ball, nesterov, chebyshev, adaptive_gradient, "
                "conjugate_gradient, bfgs, lbfgs with no prox but bounds, and those of fo.extend."
            )
        if position.size is not None:
            return position.size
        return self.rule.last_size(position.carried, position.here.x)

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

    def outputs(self, objective: Evaluate, x: Tree) -> tuple[jax.Array, Tree]:
        """The value and aux that a result reports for x."""
        value, aux = objective.outputs(x)
        return self.value(Point(x, value, None)), aux
