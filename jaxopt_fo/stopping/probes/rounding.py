"""The first stage: what a move δ of a few units in the last place does to g and f."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.stopping.probes.site import Sample, Site

# An objective that adds x to larger numbers, or casts it to float32, does not feel the first δ.
TRIES = 7  # lengths, of which the last is beyond the rounding of float32
_OF_RISE = 1 / 16  # the share of a steep rise, whose error says nothing of the value at x


class Rounding(NamedTuple):
    x: jax.Array  # |δ|
    gradient: jax.Array  # ν
    floor: jax.Array  # the size of ν, as the residual measures it
    value: jax.Array  # β, by which the value has missed what the gradients say

    @classmethod
    def unmeasured(cls, site: Site) -> Self:
        zero = tree.scalar(0, site.x)
        return cls(2 * tree.eps(site.base.x) * site.sizes, jnp.zeros_like(site.x), zero, zero)

    @property
    def of_point(self) -> jax.Array:
        """What rounding x may add to f: half of what the whole of δ would, at the worst."""
        return jnp.sum(self.x * abs(self.gradient)) / 4

    def move(self, site: Site, slope: jax.Array) -> jax.Array:
        """δ, downhill. A slope of zero gets either sign, unless the prox holds the variable."""
        either = jnp.where(site.is_held(slope), 0.0, tree.signs(slope, 0))
        return self.x * jnp.where(slope == 0, either, -jnp.sign(slope))

    def measured(self, sample: Sample, slope: jax.Array, floor: jax.Array) -> Self:
        """After δ. If the objective has not felt that, nothing has been learnt."""
        is_felt = (floor > 0) & jnp.isfinite(floor + sample.rise)
        miss = abs(sample.rise - jnp.sum(sample.move * (slope + sample.change / 2)))
        found = self._replace(
            x=jnp.maximum(abs(sample.move), self.x),
            gradient=sample.change,
            floor=floor,
            value=jnp.maximum(miss - _OF_RISE * abs(sample.rise), 0),
        )
        chosen: Self = tree.where(is_felt, found, self)
        return chosen


def floor_between(site: Site, trial: Point) -> jax.Array:
    """The change of the gradient mapping that is reported, in the norm of the residual."""
    step = site.iteration.mapping_step(site.base)
    return tree.norm(site.sample(trial, step).change, site.norm)
