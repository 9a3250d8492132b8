"""The multipliers and penalties of the Lagrangian method, from one round to the next.

The factors here gave about the fewest evaluations on the constrained problems of the benchmarks. A
penalty that changes gently lets a method keep the curvature that it has learnt.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree

SETUP = -1  # the number of a round that only evaluates the start
_FIRST = 3  # the first penalty pulls so many times as hard as f
_STIFFER = 3  # after a round that has not cut the gap to a quarter
_STIFFER_PENALTY = 10  # likewise for other terms, such as total variation, which need a stiff one
_RETRY = 10  # after one that has run away
_TIGHTER = 10  # the tolerance of each round
_DRIFT = 2  # the most by which a weight changes in a round


class Outer(NamedTuple):
    """What one round hands to the next."""

    multipliers: jax.Array
    gap: jax.Array  # c − s after the last round
    weights: jax.Array  # ρᵢ is penalty·weightsᵢ²
    penalty: jax.Array
    stiffest: jax.Array  # the largest penalty that the method has not been seen to fail at
    inner_tol: jax.Array
    slope: jax.Array  # of f at the start, or less: the scale of the default tolerance
    rounds: jax.Array

    @classmethod
    def before_start(cls, zero: jax.Array) -> Self:
        one = tree.scalar(1, zero)
        return cls(
            multipliers=zero,
            gap=zero,
            weights=zero + 1,
            penalty=one,
            stiffest=one * jnp.inf,
            inner_tol=one,
            slope=one,
            rounds=jnp.int32(SETUP),
        )

    def reweighted(self, terms: Terms, x: Tree, c: jax.Array, lengths: jax.Array) -> jax.Array:
        """Weights that bring the gradients of c to length one, whatever their units."""
        # Where a gradient vanishes, the distance from the limit gives the units.
        units = terms.margin(c) / jnp.maximum(tree.norm(x), 1)
        units = jnp.where((lengths == 0) & jnp.isfinite(units), units, jnp.minimum(units, 1))
        weights = tree.ratio(1.0, terms.shared(jnp.maximum(lengths, units)), self.weights)
        gentle = jnp.clip(weights, self.weights / _DRIFT, _DRIFT * self.weights)
        return jnp.where(self.rounds == SETUP, weights, gentle)

    def first(self, weights: jax.Array, excess: jax.Array, slope: jax.Array) -> Self:
        """Balance the penalty against the slope of f."""
        slope = jnp.where((slope > 0) & jnp.isfinite(slope), slope, 1.0)
        return self._replace(
            gap=excess,
            weights=weights,
            penalty=_FIRST * slope / jnp.maximum(tree.norm(weights * excess), 1),
            stiffest=jnp.full_like(slope, jnp.inf),
            inner_tol=slope / _TIGHTER,
            slope=slope,
        )

    def following(
        self,
        terms: Terms,
        multipliers: jax.Array,
        gap: jax.Array,
        weights: jax.Array,
        feasible: Any,
        out_of_steps: Any,
    ) -> Self:
        """Stiffen the penalty while feasibility lags, unless the method is what held it back."""
        slow = (
            ~feasible
            & ~out_of_steps
            & (tree.norm(weights * gap) > tree.norm(weights * self.gap) / 4)
        )
        factor = _STIFFER if terms.are_boxes else _STIFFER_PENALTY
        bound = self.slope * weights / tree.eps(gap) ** 2
        return self._replace(
            multipliers=jnp.clip(multipliers, -bound, bound),
            gap=gap,
            weights=weights,
            penalty=jnp.minimum(
                jnp.where(slow, factor * self.penalty, self.penalty), self.stiffest
            ),
            inner_tol=jnp.where(feasible, 0.0, self.inner_tol / _TIGHTER),
        )

    def again(self, stiffer: Any) -> Self:
        """The same round with a stiffer penalty, or with one that a fixed step can bear."""
        softer = self._replace(penalty=self.penalty / 4, stiffest=self.penalty / 4)
        retry: Self = tree.where(stiffer, self._replace(penalty=_RETRY * self.penalty), softer)
        return retry
