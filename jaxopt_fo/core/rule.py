"""What a method is on the inside, and all that a driver may know of it."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax

from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Oracle, Point


class Move(NamedTuple):
    """The outcome of one step."""

    params: Tree  # where the next gradient is wanted
    state: Tree
    point: Point | None = None  # the objective at `params`, if the step has evaluated it
    evaluations: int | jax.Array = 0
    stalled: bool | jax.Array = False  # no progress is possible from here
    answer: Point | None = None  # the objective at the solution, if that is another point


class Rule(abc.ABC):
    """The mathematics of a method. Subclasses are `node`s, so their numbers may be traced.

    A rule whose solution is another point than its parameters gives its state a method
    `solution(params)`, and a first field in the structure of the parameters. A rule with neither
    a search nor a prox must not depend on where x is: optax may hand it no parameters.
    """

    follows_direction: ClassVar[bool] = False  # whether g is a direction and no gradient

    @property
    def searches(self) -> bool:
        """Whether steps evaluate the objective. If so, each `Move` has its `point`."""
        return False

    @property
    def answers(self) -> bool:
        """Whether each `Move` has its `answer`."""
        return False

    @property
    def descends(self) -> bool:
        """Whether the value never rises, so that the last point is the best."""
        return False

    @abc.abstractmethod
    def init(self, x: Tree) -> Tree:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, state: Any, x: Tree, g: Tree, oracle: Oracle) -> Move:
        """One step from the parameters x, with gradient g. Only a search may use the oracle."""


def prox_of(rule: Rule) -> Any:
    """The set or penalty of a rule, which is its field `prox`, or None."""
    return getattr(rule, "prox", None)


def looks_ahead(state: Tree) -> bool:
    """Whether a rule's state holds a solution apart from the parameters."""
    return hasattr(state, "solution")


def solution_of(state: Tree, params: Tree) -> Tree:
    """The solution that goes with a rule's state."""
    return state.solution(params) if looks_ahead(state) else params
