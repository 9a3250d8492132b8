"""The parameters of an equation, with copies of the NumPy data in them.

JAX converts a NumPy array once, and returns that conversion for as long as anything holds it. So a
stored program must not: a later change to the array would go unseen, by all of the user's JAX.
"""

import copy
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def detached(params: dict[str, Any]) -> dict[str, Any]:
    """The same parameters. Those that hold no NumPy data are the very same objects."""
    return {name: _copied(value) for name, value in params.items()}


def _copied(item: Any) -> Any:
    if isinstance(item, (Jaxpr, ClosedJaxpr)):
        return _copied_jaxpr(item) if _holds_numpy(item) else item
    if isinstance(item, tuple) and _holds_numpy(item):  # the branches of a cond, and the like
        parts = list(map(_copied, item))
        return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    if isinstance(item, Literal) and _holds_numpy(item):
        return Literal(copy.deepcopy(item.val), item.aval)
    return item


def _copied_jaxpr(closed: Any) -> Any:
    jaxpr = getattr(closed, "jaxpr", closed)
    equations = [
        e.replace(params=detached(e.params), invars=list(map(_copied, e.invars)))
        for e in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=equations, outvars=list(map(_copied, jaxpr.outvars)))
    if not hasattr(closed, "consts"):
        return jaxpr
    return ClosedJaxpr(jaxpr, [copy.deepcopy(c) if _is_numpy(c) else c for c in closed.consts])


def _is_numpy(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, jax.Array)


def _holds_numpy(item: Any) -> bool:
    if isinstance(item, Literal):
        return _is_numpy(item.val)
    if isinstance(item, tuple):
        return any(map(_holds_numpy, item))
    if not isinstance(item, (Jaxpr, ClosedJaxpr)):
        return False
    jaxpr = getattr(item, "jaxpr", item)
    parts = (part for e in jaxpr.eqns for part in (*e.invars, *e.params.values()))
    has_constants = any(map(_is_numpy, getattr(item, "consts", ())))
    return has_constants or any(map(_holds_numpy, (*jaxpr.outvars, *parts)))
