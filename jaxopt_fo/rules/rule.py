"""What a method is on the inside, and all that a driver may know of it."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate, Oracle, Point
from jaxopt_fo.prox.base import Prox


class Move(NamedTuple):
    """A step, finished or under way. A rule that needs no values gives only the first two."""

    params: Tree  # where the objective is wanted next
    state: Tree
    point: Point | None = None  # the objective at `params`, once a search is done
    evaluations: int | jax.Array = 0  # those that the rule has made through the oracle
    stalled: bool | jax.Array = False  # no progress is possible from here
    answer: Point | None = None  # the objective at the solution, if that is another point
    search: Tree = None  # what a step under way remembers
    done: bool | jax.Array = True


class Rule(abc.ABC):
    """The mathematics of a method. Subclasses are `node`s, so their numbers may be traced.

    A rule whose solution is another point than its parameters gives its state a method
    `solution(params)`, and a first field in the structure of the parameters. What only some rules
    can do is in `abilities.py`.
    """

    follows_direction: ClassVar[bool] = False  # whether g is a direction and no gradient

    @abc.abstractmethod
    def initial_state(self, x: Tree) -> Tree:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, state: Any, x: Tree, g: Tree, oracle: Oracle) -> Move:
        """Step from the parameters x, with gradient g. A search proposes its first trial."""

    def aim(self, move: Move, here: Point) -> Tree:
        """The next trial of a search. What is worked out here stands only once in a program."""
        return move.params

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        """Learn the outcome of a trial of the step from `here`, and finish or propose another."""
        raise NotImplementedError(f"{type(self).__name__} proposes trials, and needs `observe`.")

    def finish(self, move: Move, here: Point) -> Move:
        """What need be done only once, after the last trial."""
        return move

    def prepared(self, state: Any, here: Point, objective: Evaluate | None) -> Any:
        """The state that knows what a whole step needs beside the gradient."""
        return state

    @property
    def searches(self) -> bool:
        """Whether steps evaluate the objective. If so, a finished `Move` has its `point`."""
        return False

    @property
    def proposes_trials(self) -> bool:
        """Whether its search leaves each evaluation to the caller, and has no loop of its own."""
        return self.searches

    @property
    def counts_evaluations(self) -> bool:
        """Whether it says how often it calls the objective, as a user's own search does not."""
        return True

    @property
    def answers(self) -> bool:
        """Whether each `Move` has its `answer`."""
        return False

    @property
    def descends(self) -> bool:
        """Whether the value never rises, so that the last point is the best."""
        return False

    @property
    def has_natural_step(self) -> bool:
        """Whether its direction has a length of its own, as Newton's has, to try first."""
        return False

    @property
    def needs_exact_gradients(self) -> bool:
        """Whether it compares one step's gradient or value with another's, which noise upsets."""
        return self.searches

    @property
    def needs_params(self) -> bool:
        """Whether its step depends on where x is. If not, optax need not hand it the parameters."""
        return self.searches or prox_of(self) is not None

    @property
    def needs_leaves(self) -> bool:
        """Whether it matters how x is cut into leaves. If not, drivers pack them."""
        prox = prox_of(self)
        return prox is not None and prox.needs_leaves


class Proximal(Rule):
    """A rule that may have a set or a penalty."""

    prox: Prox | None

    def with_prox(self, prox: Prox) -> "Proximal":
        """The same method with that, if it has none."""
        if self.prox is not None:
            raise refusal_of_prox("has a prox already")
        return dataclasses.replace(self, prox=prox)  # type: ignore[type-var]


def with_prox(rule: Rule, prox: Prox) -> Proximal:
    if not isinstance(rule, Proximal):
        raise refusal_of_prox("takes no prox")
    return rule.with_prox(prox)


def refusal_of_prox(reason: str) -> ValueError:
    return ValueError(
        f"`bounds` or `prox` cannot go into `method`, which {reason}. Leave `method` out, or use "
        "fo.lbfgs, fo.nesterov, fo.heavy_ball, fo.gradient_descent, fo.proximal_adam or "
        "fo.adaptive_gradient without prox=."
    )


def first_move(rule: Rule, state: Tree, g: Tree, oracle: Oracle) -> Move:
    """A step, or the first trial of its search, in the form that later trials have."""
    here = oracle.here
    move = rule.step(state, here.x, g, oracle)
    if move.search is None:
        return move
    answer = here if rule.answers else None
    move = move._replace(point=here, answer=answer, evaluations=jnp.int32(0), done=oracle.idle)
    return tree.cast_like(move, move)


def observed(rule: Rule, move: Move, here: Point, trial: Point) -> Move:
    """The move of a search after a trial."""
    new = rule.observe(move, here, trial)
    return tree.cast_like(new._replace(evaluations=move.evaluations + 1), move)


def whole_step(rule: Rule, state: Tree, g: Tree, oracle: Oracle) -> Move:
    """One step, with its search in a loop of its own."""
    objective, here = oracle.evaluate, oracle.here
    move = first_move(rule, rule.prepared(state, here, objective), g, oracle)
    if move.search is None:
        return move

    def trial(move: Move) -> Move:
        assert objective is not None
        return observed(rule, move, here, objective(rule.aim(move, here)))

    return rule.finish(flow.while_loop(lambda move: ~move.done, trial, move), here)


def prox_of(rule: Rule | None) -> Prox | None:
    """The set or penalty of a rule, or None."""
    return rule.prox if isinstance(rule, Proximal) else None


def looks_ahead(state: Tree) -> bool:
    """Whether a rule's state holds a solution apart from the parameters."""
    return callable(getattr(state, "solution", None))


def solution_of(state: Tree, params: Tree) -> Tree:
    """The solution that goes with a rule's state."""
    return state.solution(params) if looks_ahead(state) else params
