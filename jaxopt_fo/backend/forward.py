"""Results that have derivatives in forward mode only."""

from typing import Any, NoReturn

import jax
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
    """Likewise for a tree of results."""

    @jax.custom_jvp
    def marked(leaf: jax.Array) -> jax.Array:
        return leaf

    marked.defjvp(lambda x, dx: (marked(*x), forward_only_tangent(dx[0], message)))
    return jax.tree.map(
        lambda a: marked(a) if jax.dtypes.issubdtype(a.dtype, jax.numpy.inexact) else a, outputs
    )
