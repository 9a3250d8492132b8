"""The third stage: conjugate gradients for the Newton step d, and then Lanczos's method.

The slope leads the first directions. After those the change of gradient leads on, from a random
start among the symmetric variables, in search of negative curvature.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.engine.probes.scaling import Scaling

MOST = 20  # directions of either kind
_ENTRIES = 2**16  # of the directions that are kept for conjugacy
_INVARIANT = 1e-3  # the share of a direction left by conjugation, at which Lanczos has seen all
_LOST = 32  # times eps: a share so small is only rounding


class Directions(NamedTuple):
    budget: jax.Array  # of those that the slope leads
    symmetric: jax.Array
    taken: jax.Array  # how many have been measured
    moves: jax.Array  # the last of them, as rows,
    changes: jax.Array  # and their changes of gradient, over their curvatures
    slope: jax.Array  # at x + d, by the quadratic model
    newton: jax.Array  # d
    gain: jax.Array  # G
    hidden: jax.Array  # the most that slope and rounding could gain along a lengthened direction

    @classmethod
    def unmeasured(cls, slope: jax.Array, budget: Any, symmetric: jax.Array) -> Self:
        none, zero = jnp.zeros_like(slope), tree.scalar(0, slope)
        fitting = max(_ENTRIES // max(slope.size, 1), 2)
        kept = max(min(slope.size - 1, MOST, fitting), 1)
        rows = jnp.broadcast_to(none, (kept, *slope.shape))
        return cls(budget, symmetric, jnp.int32(0), rows, rows, slope, none, zero, zero)

    @property
    def slope_leads(self) -> jax.Array:
        return self.taken < self.budget

    @property
    def _held(self) -> jax.Array:
        """How many directions the present method has taken."""
        return jnp.where(self.slope_leads, self.taken, self.taken - self.budget)

    def measured(self, s: jax.Array, y: jax.Array, curvature: Any, slope: Any) -> Self:
        """After a step to the least value along s."""
        alpha = -slope / curvature
        new = self._replace(taken=self.taken + 1)
        place = (new._held - 1) % len(self.moves)
        return new._replace(
            moves=jax.lax.dynamic_update_index_in_dim(self.moves, s, place, 0),
            changes=jax.lax.dynamic_update_index_in_dim(self.changes, y / curvature, place, 0),
            slope=self.slope + alpha * y,
            newton=self.newton + alpha * s,
            gain=self.gain - alpha * slope / 2,
        )

    def following(
        self, scaling: Scaling, s: jax.Array, y: jax.Array, curvature: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The move after s has been measured, and whether another is wanted."""
        downhill = -scaling.solve(jnp.where(jnp.any(self.slope != 0), self.slope, y))

        # Lanczos's method moves its variables by lengths that give them all one wᵢyᵢ.
        sought, work = self.symmetric & scaling.matters, scaling.work
        even = jnp.where(sought, scaling.lengths * jnp.sqrt(jnp.max(work, initial=0) / work), 0.0)
        lead = jnp.where(self.taken == self.budget, tree.signs(y, 1), y * even / curvature)

        seed, units = tree.where(self.slope_leads, (downhill, scaling.lengths), (lead * even, even))
        move = self._conjugated(seed)
        length = jnp.max(tree.ratio(abs(move), units), initial=0)
        before = jnp.max(tree.ratio(abs(seed), units), initial=0)

        most = self.budget + jnp.minimum(jnp.sum(sought, dtype=jnp.int32), MOST)
        has_seen_all = (self.taken > self.budget) & ~(length > _INVARIANT * before)
        is_sound = length > _LOST * tree.eps(move) * before
        return jnp.where(is_sound, move / length, -s), (self.taken < most) & ~has_seen_all

    def _conjugated(self, seed: jax.Array) -> jax.Array:
        def remove(k: jax.Array, p: jax.Array) -> jax.Array:
            return p - jnp.sum(p * self.changes[k]) * self.moves[k]

        return flow.fori_loop(0, jnp.minimum(self._held, len(self.moves)), remove, seed)
