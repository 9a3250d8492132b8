"""What a traced function closes over."""

from collections.abc import Callable
from typing import Any

import jax


def hoist(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Split a closure into a pure function and the values that it closes over.

    The pure function takes those values first. Unlike `jax.closure_convert`, this caches nothing
    and so keeps nothing alive.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def pure(values: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, values, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return pure, list(closed.consts)


def without_derivative(function: Callable[[], Any]) -> Any:
    """Call a function with all that it closes over held constant."""
    pure, values = hoist(function)
    return pure(jax.lax.stop_gradient(values))
