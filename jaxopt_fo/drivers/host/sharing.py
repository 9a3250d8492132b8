"""A small problem in the shapes that all of its size share, and its results back in its own."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.objective.padding import PaddedObjective, Padding
from jaxopt_fo.rules.abilities import Paddable, adopted
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.protocol import Solver
from jaxopt_fo.solve.result import Result, SolverState


@node
class Restoration:
    """The map from the result of a padded solve to that in the user's shapes."""

    rule: Paddable  # for x as the user has it
    padding: Padding = static()

    def __call__(self, result: Result) -> Result:
        result = self.padding.cut(result)
        arguments = Arguments(self.rule, self.padding.zeros(), place=list)
        shapes = arguments.kept("state", lambda: arguments.traced(_fresh_state)[1])

        def cut(padded: Any, by_axes: jax.ShapeDtypeStruct, own: jax.ShapeDtypeStruct) -> Any:
            if own.ndim == 0:
                return padded
            return padded[tuple(map(slice, by_axes.shape))].reshape(own.shape)

        carried = jax.tree.map(cut, self.rule.by_axes(result.state.carried), *shapes)
        return dataclasses.replace(result, state=result.state._replace(carried=carried))


class Shared(NamedTuple):
    own: Iteration  # for x as the user has it
    padding: Padding
    solver: Solver
    objective: Any

    @classmethod
    def of(cls, solver: Solver, objective: Evaluate, x: Tree) -> Self | None:
        rule = solver.iteration.rule
        padding = Padding.of(x, rule.rooms) if isinstance(rule, Paddable) else None
        if padding is None or (padded := solver.padded(padding)) is None:
            return None
        return cls(solver.iteration, padding, padded, PaddedObjective(objective, padding))

    def padded(self, x: Tree) -> Tree:
        return self.padding.pad(jax.tree.map(np.asarray, x))

    def state_from(self, x: Tree, state: SolverState) -> SolverState:
        """A user's state, checked and ready for the solver."""
        arguments = Arguments(self.own, self.solver.iteration, x, state)
        padded: SolverState = arguments.call(_padded_state, padding=self.padding)
        return padded

    @property
    def restoration(self) -> Restoration:
        assert isinstance(self.own.rule, Paddable)
        return Restoration(self.own.rule, self.padding)


def _fresh_state(rule: Paddable, x: Tree) -> tuple[Tree, Tree]:
    state = rule.initial_state(x)
    return rule.by_axes(state), state


def _padded_state(
    own: Iteration, iteration: Iteration, x: Tree, state: SolverState, *, padding: Padding
) -> SolverState:
    state, rule = own.origin(x, state), iteration.rule
    assert isinstance(rule, Paddable)
    params = padding.pad(state.params)
    fresh = rule.initial_state(params)
    carried = padding.written_into(rule.by_axes(fresh), rule.by_axes(state.carried))
    carried = jax.tree.map(lambda a, like: a.reshape(like.shape), carried, fresh)
    return state._replace(params=params, carried=adopted(rule, carried))
