"""The third stage: conjugate gradients, for the Newton step d and then in search of a saddle.

The slope leads the first directions. After those a random slope among the symmetric variables does.
Conjugate gradients cannot remove such a tilt without meeting any negative curvature that there is
(Royer, O'Neill and Wright, 2020).
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.stopping.probes.diagonal import Diagonal
from jaxopt_fo.stopping.probes.length import Bend
from jaxopt_fo.stopping.probes.site import Sample, Site

_MOST = 20  # directions of either kind
_THOROUGH = 1000  # in the search for a saddle, where a solve has not moved at all
_ENTRIES = 2**16  # of the directions that are kept for conjugacy
_LEVELLED = 1e-3  # of a tilt whose entries were near 1. Along negative curvature, none is removed.
_LOST = 32  # times eps: a share so small is only rounding
_NULL = 1e-5  # of the curvature by the diagonal, below which a direction has as good as none
_FLAT = 1 / 256  # the share of a variable, over which a valley that shows no curvature is flat
_ALONG = _FLAT / 4  # the share by which it moves a second one: about as far as a first probe does
_NEAR_ZERO = 1 / 16  # the share of |x|, past which a probe's length shows that |x| is no scale


def budget(site: Site, steps: jax.Array, small: Any) -> jax.Array:
    """How many directions the slope may lead, in a solve of so many steps.

    An easy solve pays little: it is unlikely to have crossed a long, flat valley. A model has seen
    every direction already, unless it is singular.
    """
    n = site.variables
    usual = jnp.clip(steps // 4, 3, jnp.minimum(n + 1, _MOST))
    most = jnp.where(small, usual, jnp.minimum(2 * n + 2, _MOST))
    if site.model is None:
        return most
    return jnp.where(site.has_model & ~site.model.singular, jnp.minimum(most, 2), most)


def _tilted_budget(site: Site, sought: jax.Array) -> jax.Array:
    """A start that is stationary already has had no descent to vouch for it."""
    count = jnp.sum(sought, dtype=jnp.int32)
    is_thorough = (count > _MOST) & ~jnp.any(site.travel > 0)
    return jnp.where(is_thorough, jnp.minimum(4 * count, _THOROUGH), jnp.minimum(count, _MOST))


class Directions(NamedTuple):
    budget: jax.Array  # of those that the slope leads
    variables: jax.Array  # how many there are
    symmetric: jax.Array
    taken: jax.Array  # how many have been measured
    moves: jax.Array  # the last of them, as rows,
    changes: jax.Array  # and their changes of gradient, over their curvatures
    slope: jax.Array  # at x + d, by the quadratic model
    tilt: jax.Array  # what is left of the random slope
    newton: jax.Array  # d
    gain: jax.Array  # G
    hidden: jax.Array  # the most that the slope could gain along a lengthened direction
    beyond_turn: jax.Array  # and along one that was cut short, over the whole size of a variable
    reach: jax.Array  # the share of each variable, over which one has found no curvature of its own
    has_null: jax.Array  # one has had next to none of the curvature that its variables have alone

    @classmethod
    def unmeasured(cls, site: Site, slope: jax.Array, budget: Any) -> Self:
        none, zero = jnp.zeros_like(slope), tree.scalar(0, slope)
        fitting = max(_ENTRIES // max(slope.size, 1), 2)
        kept = max(min(slope.size - 1, _MOST, fitting), 1)
        rows = jnp.broadcast_to(none, (kept, *slope.shape))
        return cls(
            budget=budget,
            variables=jnp.int32(site.variables),
            symmetric=none != 0,
            taken=jnp.int32(0),
            moves=rows,
            changes=rows,
            slope=slope,
            tilt=none,
            newton=none,
            gain=zero,
            hidden=zero,
            beyond_turn=zero,
            reach=none,
            has_null=jnp.array(False),
        )

    @property
    def slope_leads(self) -> jax.Array:
        return self.taken < self.budget

    @property
    def _held(self) -> jax.Array:
        """How many directions the present method has taken."""
        return jnp.where(self.slope_leads, self.taken, self.taken - self.budget)

    @property
    def _kept(self) -> jax.Array:
        """How many it keeps. No move is conjugate to as many as there are variables."""
        return jnp.clip(self.variables - 1, 1, len(self.moves))

    @property
    def in_valley(self) -> jax.Array:
        """The variables that a flat valley moves. With many, nearly any solve has one.

        One alone makes no valley. If it is near zero, noise hides its curvature over a large share.
        """
        longest = jnp.max(self.reach, initial=0)
        is_valley = (longest > _FLAT) & (jnp.sum(self.reach > _ALONG) > 1)
        return is_valley & (self.reach > _FLAT * longest) & (self.variables <= _MOST)

    def tried(self, site: Site, scaling: Diagonal, sample: Sample, bend: Bend) -> Self:
        """After any move that the slope leads."""
        s = sample.move
        is_null = abs(bend.curvature) < _NULL * jnp.sum(scaling.diagonal * s * s)

        # The share of its own size, by which the move has changed each variable that has a size.
        is_near_zero = scaling.lengths > _NEAR_ZERO * abs(site.x)
        shares = jnp.where(is_near_zero, 0.0, abs(s / site.x))
        has_own_curvature = bend.is_curved & ~bend.is_cut_short
        reach = jnp.where(has_own_curvature, 0.0, shares)

        # What the slope would gain, if the move went on until a variable had changed by its size.
        largest_share = jnp.max(shares, initial=0)
        whole_gain = tree.ratio(abs(bend.slope), largest_share)
        beyond_turn = jnp.where(bend.is_cut_short, whole_gain, 0.0)
        return self._replace(
            beyond_turn=jnp.maximum(self.beyond_turn, beyond_turn),
            reach=jnp.maximum(self.reach, reach),
            has_null=self.has_null | is_null,
        )

    def lengthened(self, bend: Bend, is_last: Any) -> Self:
        """After a move that had to grow. If that `is_last` and flat, the slope leads no more."""
        return self._replace(
            budget=jnp.where(is_last, self.taken + 1, self.budget),
            hidden=jnp.maximum(self.hidden, abs(bend.slope)),
        )

    def measured(self, s: jax.Array, y: jax.Array, curvature: Any, slope: Any) -> Self:
        """After a step to the least value along s."""
        alpha = -slope / curvature
        new = self._replace(taken=self.taken + 1)
        place = (new._held - 1) % self._kept
        return new._replace(
            moves=jax.lax.dynamic_update_index_in_dim(self.moves, s, place, 0),
            changes=jax.lax.dynamic_update_index_in_dim(self.changes, y / curvature, place, 0),
            slope=self.slope + alpha * y,
            newton=self.newton + alpha * s,
            gain=self.gain - alpha * slope / 2,
        )

    def following(
        self, site: Site, scaling: Diagonal, s: jax.Array, y: jax.Array, curvature: Any
    ) -> tuple[Self, jax.Array, jax.Array]:
        """After s has been measured: the directions, the next move, and whether that is wanted."""
        downhill = -scaling.solve(jnp.where(jnp.any(self.slope != 0), self.slope, y))

        # The search for a saddle moves its variables by lengths that give them all one wᵢyᵢ.
        sought, work = self.symmetric & scaling.matters, scaling.work
        even = jnp.where(sought, scaling.lengths * jnp.sqrt(jnp.max(work, initial=0) / work), 0.0)
        left = self.tilt - jnp.sum(tree.ratio(s, even) * self.tilt) * (y * even / curvature)
        tilt = jnp.where(self.taken == self.budget, tree.signs(y, 1), left)
        tilt = jnp.where(sought & ~self.slope_leads, tilt, 0.0)

        seed, units = tree.where(self.slope_leads, (downhill, scaling.lengths), (tilt * even, even))
        move = self._conjugated(seed)
        length = jnp.max(tree.ratio(abs(move), units), initial=0)
        before = jnp.max(tree.ratio(abs(seed), units), initial=0)
        is_sound = length > _LOST * tree.eps(move) * before

        has_seen_all = ~self.slope_leads & ~(tree.quick_norm(tilt) > _LEVELLED)
        is_wanted = (self.taken < self.budget + _tilted_budget(site, sought)) & ~has_seen_all
        return self._replace(tilt=tilt), jnp.where(is_sound, move / length, -s), is_wanted

    def _conjugated(self, seed: jax.Array) -> jax.Array:
        def remove(k: jax.Array, p: jax.Array) -> jax.Array:
            return p - jnp.sum(p * self.changes[k]) * self.moves[k]

        return flow.short_loop(jnp.minimum(self._held, self._kept), len(self.moves), remove, seed)
