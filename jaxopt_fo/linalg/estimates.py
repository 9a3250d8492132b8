"""Rough sizes: of the terms in a product with a matrix never formed, and of many numbers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree

_SAMPLES = 8  # so that two equal terms cancel in all of them for one entry in 256


def magnitudes(apply: Callable[[Tree], Tree], v: Tree, samples: int = _SAMPLES) -> Tree:
    """About |A|·|v| for a linear map A, from its largest products with v under random signs.

    What is not finite counts as zero.
    """

    def sample(seed: Any, largest: Tree) -> Tree:
        image = apply(jax.tree.map(jnp.multiply, tree.signs(v, seed), v))
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.isfinite(b), jnp.maximum(a, abs(b)), a), largest, image
        )

    zero = optax.tree.real(optax.tree.zeros_like(jax.eval_shape(apply, v)))
    return flow.fori_loop(0, samples, sample, flow.like(zero, v))


def geometric_mean(sizes: Tree) -> jax.Array:
    """That of the entries above zero, or one if there are none. A few huge ones hardly move it."""
    logs, count = tree.sums(
        lambda a: (jnp.where(a > 0, jnp.log(a), 0.0), (a > 0).astype(a.dtype)), sizes
    )
    return jnp.exp(tree.ratio(logs, count))
