"""The quasi-Newton step x ← x − αHg, over any model H of the inverse Hessian."""

import abc
from typing import Generic, TypeVar

import jax

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.line_search.built_in import BuiltIn
from jaxopt_fo.line_search.descent import Step

Model = TypeVar("Model")


class QuasiNewton(BuiltIn, Generic[Model]):
    """A subclass is a kind of model. Where a search fails, the model is dropped for one try."""

    has_natural_step = needs_exact_gradients = True
    _leaps = False

    def direction(self, model: Model, x: Tree, g: Tree) -> tuple[Tree, Model]:
        newton, model = self.solve(self.update(model, x, g), x, g)
        return tree.negate(newton), model

    def advance(self, model: Model, x: Tree, g: Tree, step: Step) -> tuple[Tree, Model]:
        model = self.moved(model, x, step)
        return step.x, self.reset(model, step.failed) if self.searches else model

    def is_last_resort(self, model: Model, x: Tree, g: Tree) -> jax.Array:
        return self.pairs(model) == 0

    @abc.abstractmethod
    def update(self, model: Model, x: Tree, g: Tree) -> Model:
        """The model that has learnt from the last move s and the change y of the gradient."""

    @abc.abstractmethod
    def solve(self, model: Model, x: Tree, g: Tree) -> tuple[Tree, Model]:
        """Hg, and the model with any scale that g has set."""

    @abc.abstractmethod
    def moved(self, model: Model, x: Tree, step: Step) -> Model:
        """The model that remembers this step as s."""

    @abc.abstractmethod
    def reset(self, model: Model, now: bool | jax.Array) -> Model:
        """The model with no pairs, if told to."""

    @abc.abstractmethod
    def pairs(self, model: Model) -> jax.Array:
        """How many pairs (s, y) it has learnt from."""
