"""Results whose derivatives are not all to be had, and say so."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _refuse(cotangent: Any, tangent: Any, *, message: str) -> NoReturn:
    raise ValueError(message)


# The identity on a tangent. Reverse mode meets it before any loop that it cannot transpose.
_mark = Primitive("forward_only")
_mark.def_impl(lambda x, **_: x)
_mark.def_abstract_eval(lambda x, **_: x)
ad.deflinear2(_mark, _refuse)
mlir.register_lowering(_mark, lambda _, x, **__: [x])
batching.fancy_primitive_batchers[_mark] = lambda _, xs, axes, **p: (_mark.bind(*xs, **p), axes[0])


def forward_only_tangent(tangents: Any, message: str) -> Any:
    """Tangents, unchanged, whose use in reverse mode raises a ValueError with this message."""
    return jax.tree.map(lambda leaf: _mark.bind(leaf, message=message), tangents)


def forward_only(outputs: Any, message: str) -> Any:
    """A tree of results, through which reverse mode raises with this message."""

    @jax.custom_jvp
    def marked(leaf: jax.Array) -> jax.Array:
        return leaf

    marked.defjvp(lambda x, dx: (marked(*x), forward_only_tangent(dx[0], message)))
    return jax.tree.map(
        lambda a: marked(a) if jax.dtypes.issubdtype(a.dtype, jnp.inexact) else a, outputs
    )


def _nan(tangent: jax.Array) -> jax.Array:
    return jnp.full_like(tangent, jnp.nan)


def _nan_if_used(cotangent: Any, tangent: Any) -> list[Any]:
    """A loop or a branch may fill in zeros for a result that nothing uses."""
    return [jnp.where(cotangent == 0, cotangent, jnp.nan)]


_unknown = Primitive("unknown_tangent")
_unknown.def_impl(_nan)
_unknown.def_abstract_eval(lambda x: x)
ad.deflinear2(_unknown, _nan_if_used)
mlir.register_lowering(_unknown, mlir.lower_fun(_nan, multiple_results=False))
batching.fancy_primitive_batchers[_unknown] = lambda _, xs, axes: (_unknown.bind(*xs), axes[0])


def with_unknown_derivative(outputs: Any, cause: jax.Array) -> Any:
    """Results, unchanged, whose derivative is NaN by all that the number `cause` depends on."""

    @jax.custom_jvp
    def marked(leaf: jax.Array, cause: jax.Array) -> jax.Array:
        return leaf

    @marked.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        leaf = marked(*primals)
        return leaf, _unknown.bind(jnp.ones_like(leaf) * tangents[1].astype(leaf.dtype))

    return jax.tree.map(
        lambda a: marked(a, cause) if jnp.issubdtype(a.dtype, jnp.inexact) else a, outputs
    )
