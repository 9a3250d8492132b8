"""What a method is on the inside, and all that a driver may know of it."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Oracle, Point
from jaxopt_fo.core.padding import Padding
from jaxopt_fo.core.questions import Wanted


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


class Newton(NamedTuple):
    step: Tree  # to the minimiser of a quadratic model
    plain: Tree  # the same with no secant, which may take the bend of a valley for its end
    singular: jax.Array  # in some direction, rounding is all the curvature that it has
    diagonal: Tree  # of its Hessian
    since: Tree  # the move since it was made


class Rule(abc.ABC):
    """The mathematics of a method. Subclasses are `node`s, so their numbers may be traced.

    A rule whose solution is another point than its parameters gives its state a method
    `solution(params)`, and a first field in the structure of the parameters. A rule with neither
    a search nor a prox must not depend on where x is: optax may hand it no parameters.
    """

    follows_direction: ClassVar[bool] = False  # whether g is a direction and no gradient
    rooms: ClassVar[tuple[int, ...]] = ()  # to which x may be padded with entries of slope zero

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
    def needs_residuals(self) -> bool:
        """Whether each step begins with a `linearisation`."""
        return False

    @property
    def can_rescale(self) -> bool:
        """Whether it can start again with the variables in other units."""
        return False

    @property
    def needs_leaves(self) -> bool:
        """Whether it matters how x is cut into leaves. If not, drivers pack them."""
        return getattr(prox_of(self), "needs_leaves", False)

    @abc.abstractmethod
    def init(self, x: Tree) -> Tree:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, state: Any, x: Tree, g: Tree, oracle: Oracle) -> Move:
        """Step from the parameters x, with gradient g. A search proposes its first trial."""

    def linearisation(self, state: Any, here: Point) -> Wanted:
        """What the next step wants to know of the residuals."""
        raise NotImplementedError(f"{type(self).__name__} needs no residuals.")

    def linearised(self, state: Any, answer: Any) -> Any:
        """The state that has been told so."""
        raise NotImplementedError(f"{type(self).__name__} needs no residuals.")

    def aim(self, move: Move, here: Point) -> Tree:
        """The next trial of a search. What is worked out here stands only once in a program."""
        return move.params

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        """Learn the outcome of a trial of the step from `here`, and finish or propose another."""
        raise NotImplementedError(f"{type(self).__name__} proposes trials, and needs `observe`.")

    def finish(self, move: Move, here: Point) -> Move:
        """What need be done only once, after the last trial."""
        return move

    def for_driver(self, x: Tree) -> "Rule":
        """The same method in its quickest form for a driver, which passes each state from outside
        through `adopted`. Every state of that form must be one of this rule too."""
        return self

    def adopted(self, state: Any) -> Any:
        """A state of the method, as this form of it needs it."""
        return state

    def padded(self, padding: Padding) -> "Rule | None":
        """The same method for a padded x, in numbers that have the same shapes for any x; or None.

        Each array of its state begins, `by_axes`, as that of this rule does.
        """
        if getattr(self, "preconditioner", None) is not None:
            return None
        if (own := prox_of(self)) is None:
            return self
        prox = own._padded(padding)
        return prox and dataclasses.replace(self, prox=prox)  # type: ignore[type-var]

    def by_axes(self, state: Any) -> Any:
        """A state whose arrays are reshaped, so that any padding is at the end of their axes."""
        return state

    def paused(self, state: Any, asked: Tree, arrived: Tree) -> Any:
        """The state that a training loop keeps, whose parameters have `arrived` near those that
        were `asked` for. A state that holds a point must allow for others moving them."""
        return state

    def resumed(self, state: Any, x: Tree) -> Any:
        """The state for a step from x, from one that may have been `paused`."""
        return state

    def with_terms(self, state: Any, point: Point) -> Point:
        """With any penalties of the rule's own in the value, and their multipliers in the slope."""
        return point

    def newton_step(self, state: Any, here: Point) -> Newton | None:
        """What the rule's own model says, if that is fit to judge by."""
        return None

    def has_indefinite_metric(self, here: Point) -> Any:
        """Whether a preconditioner is to blame if no step leads on from here."""
        metric = getattr(self, "preconditioner", None)
        return metric is not None and metric.is_indefinite_at(here.grad)

    def rescaled(self, state: Any, sizes: Tree) -> Any:
        """If it `can_rescale`, a fresh state that measures each variable by its size."""
        raise NotImplementedError(f"{type(self).__name__} has no units for its variables.")

    def tilted(self, state: Any, change: Tree) -> Any:
        """The state for an objective whose gradient has changed by about this much everywhere.

        None if the rule has learnt nothing that is worth keeping.
        """
        return None

    def with_prox(self, prox: Any) -> "Rule":
        """The same method with a set or penalty, where it takes one and has none."""
        if getattr(self, "prox", True) is not None:
            held = "has a prox already" if hasattr(self, "prox") else "takes no prox"
            raise ValueError(
                f"`bounds` or `prox` cannot go into `method`, which {held}. Leave `method` out, or "
                "use fo.lbfgs, fo.nesterov, fo.heavy_ball, fo.gradient_descent, fo.proximal_adam "
                "or fo.adaptive_gradient without prox=."
            )
        return dataclasses.replace(self, prox=prox)  # type: ignore[type-var]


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
    if rule.needs_residuals:
        assert objective is not None
        state = rule.linearised(state, rule.linearisation(state, here).answer_by(objective))
    move = first_move(rule, state, g, oracle)
    if move.search is None:
        return move

    def trial(move: Move) -> Move:
        assert objective is not None
        return observed(rule, move, here, objective(rule.aim(move, here)))

    return rule.finish(flow.while_loop(lambda move: ~move.done, trial, move), here)


def prox_of(rule: Rule | None) -> Any:
    """The set or penalty of a rule, which is its field `prox`, or None."""
    return getattr(rule, "prox", None)


def looks_ahead(state: Tree) -> bool:
    """Whether a rule's state holds a solution apart from the parameters."""
    return callable(getattr(state, "solution", None))


def solution_of(state: Tree, params: Tree) -> Tree:
    """The solution that goes with a rule's state."""
    return state.solution(params) if looks_ahead(state) else params
