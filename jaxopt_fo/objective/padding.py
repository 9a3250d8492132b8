"""A small tree as one vector of a standard length, so that all such problems share their programs.

The further entries are zero, and so are their slopes. No method or probe moves them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend import xla
from jaxopt_fo.backend.structure import Structure, flatten
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.objective.oracle import Evaluate, Point

T = TypeVar("T")

# A step on 64 entries takes no longer than one on 2, and one on 256 three times as long. Beyond
# that, the padding would cost more in long solves than it saves in short ones.
ROOMS = (64, 256)
_ROW = 32  # entries. XLA makes three kernels of a sum along an axis of more than 32, and else one.


@node
class Padded:
    """What stands for a tree like x. Its entries lie in rows, after any axes such as a memory's."""

    entries: Any


def _is_padded(item: Any) -> bool:
    return isinstance(item, Padded)


@dataclasses.dataclass(frozen=True)
class Padding:
    """The place of each leaf in such a vector. NumPy's arrays stay on the host."""

    structure: Structure
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    room: int

    @classmethod
    def of(cls, x: Tree, rooms: tuple[int, ...]) -> Self | None:
        """The least of some rooms that holds x, if its leaves are all float32 or all float64."""
        leaves, structure = flatten(x)
        dtype, size = leaves[0].dtype, sum(leaf.size for leaf in leaves)
        is_uniform = dtype in (np.float32, np.float64) and all(a.dtype == dtype for a in leaves)
        room = next((room for room in rooms if 0 < size <= room), None)
        if room is None or not is_uniform:
            return None
        return cls(structure, tuple(leaf.shape for leaf in leaves), dtype, room)

    @property
    def variables(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_own(self) -> np.ndarray:
        """Which entries are no padding."""
        return np.arange(self.room).reshape(-1, _ROW) < self.variables

    def zeros(self) -> Tree:
        """A tree like x, on the host."""
        return self.structure.unflatten(np.zeros(shape, self.dtype) for shape in self.shapes)

    def pad(self, x: Tree) -> Padded:
        """A tree like x, whose leaves may have further axes in front."""
        leaves = self.structure.treedef.flatten_up_to(x)
        front = leaves[0].shape[: leaves[0].ndim - len(self.shapes[0])]
        parts = [
            leaf.reshape(*front, math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        parts.append(np.zeros((*front, self.room - self.variables), parts[0].dtype))
        is_on_host = all(isinstance(part, np.ndarray) for part in parts)
        flat = (np if is_on_host else jnp).concatenate(parts, -1)
        return Padded(flat.reshape(*front, -1, _ROW))

    def cut(self, tree: Tree) -> Tree:
        """A tree in which nothing is padded."""
        sizes = [*map(math.prod, self.shapes), self.room - self.variables]

        def restored(item: Any) -> Tree:
            if not _is_padded(item):
                return item
            flat = item.entries.reshape(*item.entries.shape[:-2], self.room)
            parts = zip(xla.split(flat, sizes), self.shapes, strict=False)
            return self.structure.unflatten(a.reshape(a.shape[:-1] + shape) for a, shape in parts)

        return jax.tree.map(restored, tree, is_leaf=_is_padded)

    def written_into(self, padded: Tree, state: Tree) -> Tree:
        """The state of a method for a padded x, which begins on every axis as another does."""

        def write(old: Any, new: Tree) -> Any:
            if _is_padded(old):
                rows = self.pad(new).entries
                front = tuple(map(slice, rows.shape[:-2]))
                is_own = np.broadcast_to(self.is_own, rows.shape)
                return Padded(write(old.entries, jnp.where(is_own, rows, old.entries[front])))
            return jnp.asarray(old).at[tuple(map(slice, jnp.shape(new)))].set(new)

        return jax.tree.map(write, padded, state, is_leaf=_is_padded)


@node
class OfPadded:
    """A function of x, as one of a padded x."""

    function: Callable[[Tree], Tree]
    padding: Padding = static()

    def __call__(self, x: Padded) -> Tree:
        return self.function(self.padding.cut(x))


@node
class PaddedObjective:
    """An objective of a padded x. Its aux is left out, whose shapes no shared program can know."""

    own: Evaluate
    padding: Padding = static()

    def __call__(self, x: Padded) -> Point:
        point = self.own(self.padding.cut(x))
        return Point(x, point.value, self.padding.pad(point.grad))

    def outputs(self, x: Padded) -> tuple[jax.Array, None]:
        return self.own.outputs(self.padding.cut(x))[0], None


def unpadded(objective: Evaluate, question: T) -> tuple[Evaluate, T]:
    """For a question whose work grows with the number of variables."""
    if isinstance(objective, PaddedObjective):
        return objective.own, objective.padding.cut(question)
    return objective, question
