"""The variables among which a saddle is possible.

Descent ends on a saddle only by symmetry, and then no slope leads off it.
"""

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.stopping.probes.diagonal import share
from jaxopt_fo.stopping.probes.rounding import Rounding
from jaxopt_fo.stopping.probes.site import Site

_COMPARISONS = 2**16  # of two variables; beyond them, each is compared with a sample
_TWINS = 8  # times |δ|, within which rounding keeps two variables that began alike


def symmetric(site: Site, slope: jax.Array, rounding: Rounding) -> jax.Array:
    """The variables that have never had a slope, or have a twin of their own size."""
    is_free = ~site.is_held(slope)
    sizes = jnp.where(is_free, abs(site.x), jnp.inf)
    flat = tree.gathered(sizes).ravel()
    sample_size = max(_COMPARISONS // max(flat.size, 1), 2)
    some = flat[:: max(flat.size // sample_size, 1)]
    gaps = abs(sizes[..., None] - jnp.expand_dims(some, range(sizes.ndim)))
    has_twins = jnp.sum(gaps <= _TWINS * rounding.x[..., None]) > jnp.sum(some < jnp.inf)

    # One pair shows the symmetry. Others may have drifted apart, or be missing from the sample.
    drift = share(site.base.x) * sizes + rounding.x
    is_alike = jnp.sum(gaps < drift[..., None], -1) > 1
    may_be_twin = has_twins & (is_alike | (some.size < flat.size))
    has_never_moved = is_free & (slope == 0) & (site.travel == 0)
    return may_be_twin | has_never_moved
