"""Errors that name the member of a `Descent` which is at fault."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.traces import is_data
from jaxopt_fo.core.node import Tree


def require_free_names(cls: type, base: type) -> None:
    """Raise if a subclass would hide a member that its base relies on."""
    fields = inspect.get_annotations(cls)
    for name in (*fields, *vars(cls)):
        is_setting = name in ("curvature", "has_natural_step", "follows_direction")
        is_taken = name in fields and hasattr(base, name) and not is_setting
        if is_taken or (name == "step" and name in vars(cls)):
            raise TypeError(
                f"`{cls.__name__}.{name}` would hide a member of Descent. Give it another name. "
                "A method has `direction` and `advance`, and gets its step and its prox from "
                "fo.extend.method."
            )


def pair(member: str, returned: Any, x: Tree, state: Tree) -> tuple[Tree, Any]:
    """What `direction` or `advance` has returned, in the dtypes that it was given."""
    if not (isinstance(returned, tuple) and len(returned) == 2):
        raise TypeError(
            f"`{member}` must return a pair, of a tree like x and the state; not "
            f"{jax.tree.map(jnp.shape, returned)}."
        )
    point = like(member, "its first result", returned[0], x)
    return point, like(member, "the state", returned[1], state)


def like(member: str, what: str, new: Tree, old: Tree) -> Tree:
    """A tree that a member has returned, in the dtypes of the one that it must be like."""
    shapes = [jax.tree.map(jnp.shape, part) for part in (new, old)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise ValueError(
            f"`{member}` must return {what} with the structure and shapes {shapes[1]}, but it has "
            f"{shapes[0]}."
        )

    def leaf(a: Any, was: Any) -> jax.Array:
        is_float, was_float = (jnp.issubdtype(jnp.result_type(v), jnp.inexact) for v in (a, was))
        if is_float and not was_float:
            raise TypeError(
                f"`{member}` returns a float in {what} where `init` has a whole number, to which "
                "it would be cut. Write 1.0 for 1 in `init`."
            )
        return jnp.asarray(a, jnp.result_type(was))

    return jax.tree.map(leaf, new, old)


def require_arrays(state: Tree) -> None:
    for leaf in jax.tree.leaves(state):
        if not (is_data(leaf) or isinstance(leaf, bool)):
            raise TypeError(f"`init` must return a pytree of arrays and numbers, not of {leaf!r}.")
