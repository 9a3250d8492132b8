"""The gradient of a sum of squares, with differences where autodiff gives NaN.

It does so for many a sound model: in the power of a dose of zero, or after an overflow in exp that
the value survives. Only the residuals whose own derivative is NaN get differences.
"""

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
        unit, size = chosen.astype(point.dtype), jnp.sum(jnp.where(chosen, abs(point), 0.0))
        r, column = jax.jvp(function, (point,), (unit,))
        length = tree.eps(x) ** 0.5 * jnp.where(size > 0, size, 1.0)
        difference = (function(point + length * unit) - r) / length
        slope = 2 * jnp.sum(r * jnp.where(jnp.isfinite(column), column, difference))
        return jnp.where(chosen & jnp.isfinite(slope), slope, slopes), broken & ~chosen

    slopes = tree.ravel(grad)[0]
    broken = ~jnp.isfinite(slopes) & jnp.isfinite(value)
    return unravel(flow.while_loop(lambda carry: jnp.any(carry[1]), mend, (slopes, broken))[0])
