"""What only some rules can do. A rule declares each by a base class."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import jax

from jaxopt_fo.core.node import Tree
from jaxopt_fo.linalg.operators import Preconditioner
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.padding import ROOMS, Padding
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.rules.rule import Move, Proximal, Rule


class Preconditioned(Rule):
    """It may have an estimate of the inverse Hessian from the user."""

    preconditioner: Preconditioner | None


def preconditioner_of(rule: Rule) -> Preconditioner | None:
    return rule.preconditioner if isinstance(rule, Preconditioned) else None


class Newton(NamedTuple):
    step: Tree  # to the minimiser of a quadratic model
    plain: Tree  # the same with no secant, which may take the bend of a valley for its end
    singular: jax.Array  # in some direction, rounding is all the curvature that it has
    diagonal: Tree  # of its Hessian
    since: Tree  # the move since it was made


class Linearising(Rule):
    """Each step begins with a question about the residuals of a sum of squares."""

    @abc.abstractmethod
    def linearisation(self, state: Tree, here: Point) -> Wanted:
        """What the next step wants to know."""

    @abc.abstractmethod
    def linearised(self, state: Tree, answer: Tree) -> Tree:
        """The state that has been told so."""

    @abc.abstractmethod
    def newton_step(self, state: Tree, here: Point) -> Newton:
        """What its model says, which is fit to judge a point by."""

    def prepared(self, state: Tree, here: Point, objective: Evaluate | None) -> Tree:
        assert objective is not None
        return self.linearised(state, self.linearisation(state, here).answer_by(objective))


class Rescalable(Rule):
    """It may start again with the variables in other units."""

    @property
    def can_rescale(self) -> bool:
        return True

    @abc.abstractmethod
    def rescaled(self, state: Tree, sizes: Tree) -> Tree:
        """A fresh state that measures each variable by its size."""


def as_rescalable(rule: Rule) -> Rescalable | None:
    return rule if isinstance(rule, Rescalable) and rule.can_rescale else None


class WarmStarting(Rule):
    """What it has learnt of one objective serves the next."""

    @abc.abstractmethod
    def warm_start(self, state: Tree, change: Tree) -> Tree:
        """The state for an objective whose gradient has changed by about this much everywhere."""


class Paddable(Rule):
    """It takes the same steps if x is padded with entries of slope zero."""

    rooms: ClassVar[tuple[int, ...]] = ROOMS

    def padded(self, padding: Padding) -> "Paddable | None":
        """The same method for a padded x, in numbers that have the same shapes for any x; or None.

        Each array of its state begins, `by_axes`, as that of this rule does.
        """
        if preconditioner_of(self) is not None:
            return None
        if not isinstance(self, Proximal) or self.prox is None:
            return self
        prox = self.prox._padded(padding)
        return None if prox is None else dataclasses.replace(self, prox=prox)  # type: ignore[type-var]

    def by_axes(self, state: Tree) -> Tree:
        """A state whose arrays are reshaped, so that any padding is at the end of their axes."""
        return state


class HasQuickerForm(Rule):
    """A driver can run it faster than a training loop, in a form that keeps its state otherwise."""

    @abc.abstractmethod
    def for_driver(self, x: Tree) -> Rule:
        """That form. Every state of it must be one of this rule too."""

    def adopted(self, state: Tree) -> Tree:
        """A state from outside, as this form needs it."""
        return state


def adopted(rule: Rule, state: Tree) -> Tree:
    return rule.adopted(state) if isinstance(rule, HasQuickerForm) else state


class KeepsPoint(Rule):
    """Its state holds a point, and a training loop may move or round the parameters beside it."""

    @abc.abstractmethod
    def paused(self, state: Tree, asked: Tree, arrived: Tree) -> Tree:
        """The state that the loop keeps, whose parameters have `arrived` near those `asked` for."""

    @abc.abstractmethod
    def resumed(self, state: Tree, x: Tree) -> Tree:
        """The state for a step from x, from one that may have been `paused`."""


def paused(rule: Rule, state: Tree, asked: Tree, arrived: Tree) -> Tree:
    return rule.paused(state, asked, arrived) if isinstance(rule, KeepsPoint) else state


class HasStepSize(Rule):
    """Each of its steps has one size α."""

    @abc.abstractmethod
    def last_size(self, state: Tree, x: Tree) -> jax.Array:
        """If it has no search: the α of the step that has led to this state."""

    def found_size(self, move: Move) -> jax.Array:
        """If it has one: the α of a finished move."""
        raise NotImplementedError


class HasTerms(Rule):
    """It has constraints or penalties of its own."""

    @abc.abstractmethod
    def with_terms(self, state: Tree, point: Point) -> Point:
        """With the penalties in the value, and their multipliers in the slope."""
