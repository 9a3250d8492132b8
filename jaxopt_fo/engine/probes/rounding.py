"""The first stage: what a move δ of a few units in the last place does to g and f."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.engine.probes.site import Sample, Site

TRIES = 5  # lengths of δ. An objective that adds x to larger numbers does not feel the first.


class Rounding(NamedTuple):
    x: jax.Array  # |δ|
    gradient: jax.Array  # ν
    floor: jax.Array  # the size of ν, as the residual measures it
    value: jax.Array  # β

    @classmethod
    def unmeasured(cls, site: Site) -> Self:
        """A variable that is zero has the rounding of the place that it came from, or of one."""
        x, travel = site.x, site.travel
        size = jnp.where(x != 0, abs(x), jnp.where(travel > 0, travel, 1.0))
        zero = tree.scalar(0, x)
        return cls(2 * tree.eps(site.base.x) * size, jnp.zeros_like(x), zero, zero)

    def move(self, site: Site, slope: jax.Array) -> jax.Array:
        """δ, downhill. A slope of zero gets either sign, unless the prox has made it zero."""
        either = jnp.where(site.is_level, tree.signs(slope, 0), 0.0)
        return self.x * jnp.where(slope == 0, either, -jnp.sign(slope))

    def measured(self, sample: Sample, floor: jax.Array) -> Self:
        """After δ. If the objective has not felt that, nothing has been learnt."""
        is_felt = (floor > 0) & jnp.isfinite(floor + sample.rise)
        found = self._replace(
            x=jnp.maximum(abs(sample.move), self.x),
            gradient=sample.change,
            floor=floor,
            value=abs(sample.rise),
        )
        chosen: Self = tree.where(is_felt, found, self)
        return chosen


def floor_between(site: Site, trial: Point) -> jax.Array:
    """The change of the gradient mapping that is reported, in the norm of the residual."""
    step = site.walker.mapping_step(site.base)
    return tree.norm(site.sample(trial, step).change, site.norm)
