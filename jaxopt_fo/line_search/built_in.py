"""What our own methods promise beyond any `Descent`, and the line search as one of them."""

import dataclasses
from typing import Any, ClassVar, Self

from jaxopt_fo.core.node import Tree, read_parts, static
from jaxopt_fo.line_search.descent import Descent
from jaxopt_fo.line_search.step import Searching


class BuiltIn(Descent):
    """One of our own. Its state is a stored format, with the memory as its field `memory`.

    It treats all entries of x alike, keeps within its prox, and does not mind where x is.
    """

    @property
    def needs_params(self) -> bool:
        return self.searches or self.prox is not None

    @property
    def needs_leaves(self) -> bool:
        return self.prox is not None and self.prox.needs_leaves

    def _within_prox(self, x: Tree) -> Tree:
        return x

    def _stored(self, state: Any, memory: Tree, x: Tree) -> Tree:
        return state._replace(memory=memory) if self._has_state else memory

    def _parts(self, stored: Any) -> tuple[Any, Tree]:
        return (stored, stored.memory) if self._has_state else ((), stored)

    @property
    def _has_state(self) -> bool:
        return type(self).init is not Descent.init

    def _read(self, x: Tree) -> Self:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return dataclasses.replace(self, **read_parts(fields, x))


class LineSearch(BuiltIn, Searching):
    """A search as a link of an optax chain: it scales the update that reaches it."""

    scaled: bool = static()
    follows_direction: ClassVar[bool] = True

    @property
    def has_natural_step(self) -> bool:
        return self.scaled

    def direction(self, state: tuple[()], x: Tree, g: Tree) -> tuple[Tree, tuple[()]]:
        return g, state
