"""What a solver may want to know of the objective, which it never calls itself."""

from typing import NamedTuple, Protocol

import jax

from jaxopt_fo.core import flow
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate, Point


class Question(Protocol):
    """A pytree of numbers, as its answer is. Neither holds anything of the objective."""

    def put_to(self, objective: Evaluate) -> Tree: ...


class Evaluation(NamedTuple):
    """The value and the gradient at x."""

    x: Tree

    def put_to(self, objective: Evaluate) -> Point:
        return objective(self.x)


class Wanted(NamedTuple):
    """A question, which need not be put where its answer is known."""

    question: Question
    is_needed: jax.Array | None = None  # None if it always is
    known: Tree = None

    def answer_by(self, objective: Evaluate) -> Tree:
        if self.is_needed is None:
            return self.question.put_to(objective)
        return flow.when(self.is_needed, lambda: self.question.put_to(objective), self.known)
