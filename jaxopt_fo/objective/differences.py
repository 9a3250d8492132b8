"""The derivatives of a sum of squares, with differences where autodiff gives NaN.

It does so for many a sound model: in the power of a dose of zero, or after an overflow in exp that
the value survives. Only the residuals whose own derivative is NaN get differences.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree


def mended(grad: Tree, residuals: Callable[[Tree], jax.Array], x: Tree, value: jax.Array) -> Tree:
    """The gradient at x. Its loop takes no turn unless the value is finite and an entry is not."""
    point, unravel = tree.ravel(x)

    def function(v: jax.Array) -> jax.Array:
        return tree.scalar(residuals(unravel(v)), v)

    def mend(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        slopes, broken = carry
        chosen = tree.only_first(broken)
        r, column = jax.jvp(function, (point,), (chosen.astype(point.dtype),))
        difference = _difference(function, point, r, chosen, tree.eps(x))
        slope = 2 * jnp.sum(r * jnp.where(jnp.isfinite(column), column, difference))
        return jnp.where(chosen & jnp.isfinite(slope), slope, slopes), broken & ~chosen

    slopes = tree.ravel(grad)[0]
    broken = ~jnp.isfinite(slopes) & jnp.isfinite(value)
    return unravel(flow.while_loop(lambda carry: jnp.any(carry[1]), mend, (slopes, broken))[0])


def mended_jacobian(
    columns: jax.Array, residuals: Callable[[Tree], jax.Array], x: Tree
) -> jax.Array:
    """Jᵀ at x, from that of autodiff."""
    point, unravel = tree.ravel(x)

    def function(v: jax.Array) -> jax.Array:
        return tree.scalar(residuals(unravel(v)), v)

    def with_differences() -> jax.Array:
        column = functools.partial(_difference, function, point, function(point), eps=tree.eps(x))
        differences = jax.lax.map(column, jnp.eye(point.size, dtype=bool))
        return jnp.where(jnp.isfinite(columns), columns, differences)

    # No `when`, since a covariance has derivatives in reverse mode.
    return flow.cond(tree.finite(columns), lambda: columns, with_differences)


def _difference(
    function: Callable[[jax.Array], jax.Array],
    point: jax.Array,
    r: jax.Array,
    chosen: jax.Array,
    eps: float,
) -> jax.Array:
    """The forward difference of the residuals r, in the one variable that is `chosen`."""
    size = jnp.sum(jnp.where(chosen, abs(point), 0.0))
    length = eps**0.5 * jnp.where(size > 0, size, 1.0)
    return (function(point + jnp.where(chosen, length, 0.0)) - r) / length
