"""The precision of matrix products, whose factors an accelerator would cut to 10 bits or 7."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxopt_fo.backend.versions import bind

T = TypeVar("T")

_FULL = (jax.lax.Precision.HIGHEST, jax.lax.Precision.HIGHEST)
_DEFAULT = (jax.lax.Precision.DEFAULT, jax.lax.Precision.DEFAULT)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For work that ends in a verdict or an error bar. A precision that the user has set stands."""
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
        yield


def in_full(product: Callable[[tuple[jax.lax.Precision, jax.lax.Precision]], T]) -> T:
    """`product(precision)` with all its bits.

    A CPU has them by default. Asked for them, XLA gives it a loop that is several times as slow.
    """
    return jax.lax.platform_dependent(cpu=lambda: product(_DEFAULT), default=lambda: product(_FULL))


def bind_in_full(primitive: Any, params: dict[str, Any], *operands: Any) -> Sequence[Any]:
    """The results of an equation, with all the bits for the products in it that ask for them."""
    unasked = _unasked(primitive, params)
    if unasked is params:
        return bind(primitive, params, *operands)
    return in_full(lambda own: bind(primitive, params if own == _FULL else unasked, *operands))


def _unasked(primitive: Any, params: dict[str, Any]) -> dict[str, Any]:
    """The parameters with no product that asks, in any loop or branch; the same if none does."""
    if primitive.name == "dot_general":
        return params | {"precision": _DEFAULT} if params["precision"] == _FULL else params
    new = {name: _unasked_within(value) for name, value in params.items()}
    return params if all(new[name] is params[name] for name in params) else new


def _unasked_within(item: Any) -> Any:
    if type(item) is tuple:  # the branches of a cond
        parts = tuple(map(_unasked_within, item))
        return item if all(map(operator.is_, parts, item)) else parts
    if not isinstance(item, (Jaxpr, ClosedJaxpr)):
        return item
    jaxpr = getattr(item, "jaxpr", item)
    pairs = [(e, _unasked(e.primitive, e.params)) for e in jaxpr.eqns]
    if all(params is e.params for e, params in pairs):
        return item
    jaxpr = jaxpr.replace(eqns=[e.replace(params=params) for e, params in pairs])
    return ClosedJaxpr(jaxpr, item.consts) if hasattr(item, "consts") else jaxpr
