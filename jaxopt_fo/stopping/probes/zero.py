"""A stage before the others, for a minimum of zero at variables that are zero.

Such a point has no scale: however near x comes, it has all of its size and all of its value to go.
"""

import jax
import jax.numpy as jnp

from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.stopping.probes.site import Site

_VANISHED = 1e-2  # the share of its way, that is left of a variable or a value that tends to zero


def _vanishing(site: Site) -> jax.Array:
    return (site.x != 0) & (abs(site.x) <= _VANISHED * site.travel)


def is_worth_trying(site: Site) -> jax.Array:
    """Whether the value and some variables seem to be on their way to zero."""
    return jnp.any(_vanishing(site)) & (abs(site.value) <= _VANISHED**2 * site.progress)


def target(site: Site) -> jax.Array:
    return jnp.where(_vanishing(site), 0.0, site.x)


def is_better(site: Site, trial: Point) -> jax.Array:
    """Whether the examination should be about that point instead."""
    return site.value_at(trial) <= site.value - abs(site.value) / 2
