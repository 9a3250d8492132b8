"""A mark on the value of an objective that knows its parts. It outlasts jit and any wrapper."""

from collections.abc import Callable
from typing import Any

import jax
from jax.ad_checkpoint import checkpoint_name

from jaxopt_fo.core.node import Tree

_PREFIX = "jaxopt_fo."


def marked(value: jax.Array, factory: str) -> jax.Array:
    """The same value, with the name of the function that has made its objective."""
    named: jax.Array = checkpoint_name(value, _PREFIX + factory)
    return named


def mark_of(function: Callable[[Tree], Any], x: Tree) -> str | None:
    """That name, if a function returns the very value of such an objective."""

    def name_of(jaxpr: Any, output: int) -> str:
        for equation in jaxpr.eqns:
            places = [i for i, var in enumerate(equation.outvars) if var is jaxpr.outvars[output]]
            if places and equation.primitive.name == "jit":
                return name_of(equation.params["jaxpr"].jaxpr, places[0])
            if places:
                return equation.params["name"] if equation.primitive.name == "name" else ""
        return ""

    program = jax.make_jaxpr(function)(x).jaxpr
    name = name_of(program, 0) if len(program.outvars) == 1 else ""
    return name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None
