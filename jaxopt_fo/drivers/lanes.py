"""Many solves at once: one after another, or side by side."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxopt_fo.backend.platforms import by_platform
from jaxopt_fo.backend.traces import is_being_read, is_data, is_unread, join, split
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree

_LARGE, _READERS = 4096, 32  # entries of data that are worth one pass for many lanes, and so many


def best_width(x: Tree, shared: Tree) -> int:
    """How many lanes a CPU should run side by side, given the data that they share.

    One lane alone is a tight loop that waits for nobody. Several win only where they share a matrix
    much larger than x, since one pass over it then serves them all.
    """
    largest = max((np.size(leaf) for leaf in jax.tree.leaves(shared) if is_data(leaf)), default=0)
    return _READERS if largest >= max(_LARGE, _READERS * tree.size(x)) else 1


def batchable(solve: Callable[..., Any], solver: Any, x: Tree, *rest: Any) -> Any:
    """`solve(solver, x, *rest)`, which under `vmap` takes the best form for a device."""
    data, *static = split((solver, x, *rest))
    # An unread function may close over a batch, which only `vmap` can see. And a rule for `vmap` is
    # Python, which would make an objective that holds this solve compile in every call.
    if any(map(is_unread, static[0])) or is_being_read():
        return solve(solver, x, *rest)

    @jax.custom_batching.custom_vmap
    def alone(data: list[Any]) -> Any:
        return solve(*join(data, *static))

    @alone.def_vmap
    def many(size: int, batched: list[list[bool]], data: list[Any]) -> Any:
        own = [a if b else None for a, b in zip(data, batched[0], strict=True)]
        shared = [None if b else a for a, b in zip(data, batched[0], strict=True)]

        def lane(own: list[Any]) -> list[Any]:
            return [b if a is None else a for a, b in zip(own, shared, strict=True)]

        def in_turn() -> Any:
            return jax.lax.map(lambda own: alone(lane(own)), own)

        def in_lockstep() -> Any:
            return flow.in_lockstep(lambda own: solve(*join(lane(own), *static)))(own)

        if best_width(x, shared) > 1:
            output = in_lockstep()
        else:
            output = by_platform(cpu=in_turn, accelerator=in_lockstep)
        return output, jax.tree.map(lambda _: True, output)

    return alone(data)
