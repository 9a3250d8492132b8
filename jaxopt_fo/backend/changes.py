"""A result without the arrays that it has only passed on.

A compiled call takes microseconds for each array that it returns, and copies it; so does a branch.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import traced_once, unfused

T = TypeVar("T")


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["new"], meta_fields=["sources", "treedef"]
)
@dataclasses.dataclass(frozen=True)
class Changes:
    new: list[Any]
    sources: tuple[int, ...]  # the place of each leaf among the given ones and then the new ones
    treedef: Any

    @classmethod
    def between(cls, given: Sequence[Any], result: Any) -> "Changes":
        leaves, treedef = jax.tree.flatten(result)
        places = {id(leaf): place for place, leaf in enumerate(given)}
        new = {id(leaf): leaf for leaf in leaves if id(leaf) not in places}
        places |= {name: len(given) + place for place, name in enumerate(new)}
        return cls(list(new.values()), tuple(places[id(leaf)] for leaf in leaves), treedef)

    def applied_to(self, given: Sequence[Any]) -> Any:
        arrays = [*given, *self.new]
        return self.treedef.unflatten([arrays[place] for place in self.sources])


def isolated(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)` in the kernels that it has as a program of its own.

    They round alike in both, if both are compiled with `keeps_kernels`.
    """
    given = jax.tree.leaves(args)
    compute = traced_once(lambda: Changes.between(given, function(*args)))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))
    result: T = unfused(compute, blank).applied_to(given)
    return result
