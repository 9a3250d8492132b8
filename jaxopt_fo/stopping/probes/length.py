"""Whether a move has had the right length to show its curvature, and if not, what to try."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.objective.oracle import noise
from jaxopt_fo.stopping.probes.rounding import Rounding
from jaxopt_fo.stopping.probes.site import Sample, Site

DOMINANT = 8  # times the slope, that a probe must change it by. A kink gives at most 2.
LONGER = 32  # the factor on a probe that has shown no curvature at all
TRIES = 14  # lengths of a probe, which then spans the digits of any dtype
_UNDERFLOW = 256  # times the least normal number, that a slope may have been flushed from
_SUDDEN = 8  # times the curvature that is wanted; `next_length` gives a quadratic 4 at most
_STEEP = 1e4  # times the curvature that is wanted, from which a rise is a wall


class Bend(NamedTuple):
    """The objective along a move s."""

    curvature: jax.Array  # sᵀy
    slope: jax.Array  # sᵀg
    wanted: jax.Array  # the curvature that neither a kink nor noise could account for
    is_wall: jax.Array  # the move has left the domain, or gone far up
    is_cut_short: jax.Array  # it has grown until it met the side of a valley that turns
    value_rounding: jax.Array  # where the move has shown any

    @classmethod
    def of(
        cls, site: Site, sample: Sample, g: jax.Array, rounding: Rounding, is_first: Any
    ) -> Self:
        """`is_first` says that the move has not been lengthened."""
        s, y, rise = sample
        curvature, slope = jnp.sum(s * y), jnp.sum(s * g)

        # A kink or noise could pass off |sᵀg| + |sᵀν| as curvature.
        doubt = abs(slope) + abs(jnp.sum(s * rounding.gradient))
        doubt += _UNDERFLOW * float(jnp.finfo(s.dtype).tiny)
        wanted = DOMINANT * doubt

        is_steep = ~is_first & (rise > abs(site.value) + _STEEP * wanted)
        is_wall = ~jnp.isfinite(curvature + rise) | is_steep
        is_cut_short = ~is_first & (curvature > _SUDDEN * wanted)

        # Only rounding makes the value of a short move differ from what the gradients say.
        miss = abs(rise - slope - curvature / 2)
        is_unexplained = miss > wanted + abs(curvature)
        is_rounding = is_first & is_unexplained & (miss <= noise(site.base))
        value_rounding = jnp.where(is_rounding, miss, 0.0)
        return cls(curvature, slope, wanted, is_wall, is_cut_short, value_rounding)

    @property
    def is_curved(self) -> jax.Array:
        return ~self.is_wall & (self.curvature > self.wanted)

    @property
    def is_concave(self) -> jax.Array:
        return self.curvature < -self.wanted

    def next_length(self, weak: jax.Array, seeks_dip: Any) -> jax.Array:
        """The factor on the move. Once that is curved, only its `weak` variables go further."""
        enough = jnp.clip(2 * self.wanted / self.curvature, 4, LONGER)
        longer = jnp.where(self.curvature > 0, enough, LONGER)
        # Off a saddle, long leaps would miss the dip. Elsewhere they are needed to cross a plateau.
        longer = jnp.where(seeks_dip & self.is_concave, DOMINANT, longer)
        factor = jnp.where(self.curvature > self.wanted, jnp.where(weak, LONGER, 1.0), longer)
        return jnp.where(self.is_wall, 1 / DOMINANT, factor)
