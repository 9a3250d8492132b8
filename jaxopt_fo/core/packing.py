"""The small leaves of a tree, laid end to end.

Each leaf has its own copy of every operation of a method, to compile and to launch. Packed, a model
of many small layers costs what one vector does.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend import xla
from jaxopt_fo.backend.structure import Structure, flatten
from jaxopt_fo.core.node import Tree, node, static

_SMALL = 4096  # entries, whose copy costs less than operations of their own


@node
class Layout:
    """Which leaves lie together. One that is large, or may be split over a mesh, stays alone."""

    structure: Structure = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    groups: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, x: Tree) -> "Layout":
        leaves, structure = flatten(x)
        groups: dict[Any, list[int]] = {}
        for i, kind in enumerate(map(jax.typeof, leaves)):
            small = kind.size <= _SMALL and kind.sharding.mesh.empty
            groups.setdefault(kind.dtype.name if small else i, []).append(i)
        return cls(structure, tuple(map(jnp.shape, leaves)), tuple(map(tuple, groups.values())))

    @property
    def gains(self) -> bool:
        return len(self.groups) < len(self.shapes)

    def pack(self, tree: Tree) -> "Packed":
        """A tree of this structure. Its leaves may have further axes in front, as a memory has."""
        leaves = self.structure.treedef.flatten_up_to(tree)

        def flat(i: int) -> jax.Array:
            front = jnp.shape(leaves[i])[: jnp.ndim(leaves[i]) - len(self.shapes[i])]
            return jnp.reshape(leaves[i], (*front, math.prod(self.shapes[i])))

        return Packed(
            [jnp.concatenate([*map(flat, g)], -1) if g[1:] else leaves[g[0]] for g in self.groups],
            self,
        )

    def unpack(self, arrays: list[jax.Array]) -> Tree:
        """The inverse of `pack`."""

        def parts(group: tuple[int, ...], array: jax.Array) -> list[jax.Array]:
            shapes = [self.shapes[i] for i in group]
            flat = xla.split(array, [*map(math.prod, shapes)])
            return [a.reshape(array.shape[:-1] + s) for a, s in zip(flat, shapes, strict=True)]

        found = [parts(g, a) if g[1:] else [a] for g, a in zip(self.groups, arrays, strict=True)]
        leaves = [*itertools.chain(*found)]
        return self.structure.unflatten(leaves[k] for k in np.argsort(np.concatenate(self.groups)))


@node
class Packed:
    arrays: list[jax.Array]
    layout: Layout


def is_packed(item: Any) -> bool:
    return isinstance(item, Packed)


def packed_like(tree: Tree, like: Tree) -> Tree:
    """A tree whose branches are packed where those of another are."""
    return jax.tree.map(
        lambda a, b: a.layout.pack(b) if is_packed(a) else b, like, tree, is_leaf=is_packed
    )


def unpacked(tree: Tree) -> Tree:
    """A tree in which nothing is packed."""
    return jax.tree.map(
        lambda a: a.layout.unpack(a.arrays) if is_packed(a) else a, tree, is_leaf=is_packed
    )
