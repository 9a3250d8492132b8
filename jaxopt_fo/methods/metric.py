"""Variables in which the Hessian of a sample of the rows is the identity."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree

_OUTLIER = 50  # times the median of χ², which one variable in a million exceeds by chance


class Metric(NamedTuple):
    """x = Wu, for flat vectors. WWᵀ is the first inverse Hessian."""

    forward: jax.Array  # W
    backward: jax.Array  # W⁻¹

    @classmethod
    def of_sizes(cls, sizes: jax.Array) -> Self:
        return cls(jnp.diag(sizes), jnp.diag(1 / sizes))

    @classmethod
    def of_sample(cls, hessian: jax.Array, error: jax.Array, share: float) -> Self:
        """From a sample with this share of the rows, whose gradient is off by an error.

        The root is the symmetric one, so that each uᵢ stays as near to xᵢ as can be.
        """
        hessian = jnp.where(jnp.isfinite(hessian), hessian, 0.0)
        diagonal = _curvatures(abs(jnp.diag(hessian)), error, share)
        hessian += jnp.diag(diagonal - abs(jnp.diag(hessian)))
        lengths = jnp.sqrt(diagonal)
        values, vectors = jnp.linalg.eigh(hessian / lengths[:, None] / lengths[None, :])
        # Along negative curvature go downhill too. What is below the rounding, secants must learn.
        floor = tree.eps(values) ** 0.75 * jnp.max(abs(values))
        roots = jnp.sqrt(jnp.maximum(abs(values), floor))[None, :]
        return cls(
            forward=tree.matmul(vectors / roots, vectors.T) / lengths[:, None],
            backward=tree.matmul(vectors * roots, vectors.T) * lengths[None, :],
        )


def _curvatures(seen: jax.Array, error: jax.Array, share: float) -> jax.Array:
    """The diagonal of the Hessian, with a guess for each variable whose rows the sample has missed.

    The variance of a row's gradient goes with its curvature, so error²/curvature is alike for all
    variables. Where it is far too large, the error itself tells the curvature.
    """
    scores = jnp.where(seen > 0, tree.ratio(error, jnp.sqrt(seen)) ** 2, jnp.nan)
    usual = jnp.nanmedian(scores)
    is_missed = ~(scores <= _OUTLIER * usual)
    guess = jnp.where(usual > 0, tree.ratio(error, jnp.sqrt(usual * share)) ** 2, abs(error))
    curvatures = jnp.where(is_missed & (guess < jnp.inf), jnp.maximum(seen, guess), seen)
    return jnp.where(curvatures > 0, curvatures, 1.0)
