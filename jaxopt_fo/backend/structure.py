"""The structure of a pytree, fit to be a key."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Structure:
    """A treedef with the classes of its nodes.

    The treedefs of two dataclasses with the same fields are `==`, such as those of two balls.
    """

    treedef: Any
    classes: tuple[type, ...]

    def unflatten(self, leaves: Iterable[Any]) -> Any:
        return self.treedef.unflatten(leaves)


def flatten(tree: Any) -> tuple[list[Any], Structure]:
    """The leaves of a tree, and its structure."""
    visited: list[Any] = []

    def visit(part: Any) -> bool:
        visited.append(part)
        return False

    leaves, treedef = jax.tree.flatten(tree, is_leaf=visit)
    leaf_ids = set(map(id, leaves))
    classes = tuple(type(part) for part in visited if id(part) not in leaf_ids)
    return leaves, Structure(treedef, classes)
