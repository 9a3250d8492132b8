"""Whether values or slopes are to say how much a trial has lowered the objective.

Where two values cancel, the trapezoid rule on the slopes gives their difference (Hager and Zhang,
2005). But a wrong gradient would then lead uphill for ever. So the slopes count only if the last
values that could tell have not contradicted them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


class Witness(NamedTuple):
    trusts_slopes: jax.Array
    is_contradicted: jax.Array  # for the search to remember


def witness(
    rise: jax.Array, slopes_fall: jax.Array, values_cancel: jax.Array, was_contradicted: jax.Array
) -> Witness:
    """For a trial whose value is higher by `rise`."""
    is_contradicted = jnp.where(values_cancel, was_contradicted, (rise > 0) & slopes_fall)
    return Witness(values_cancel & ~is_contradicted, is_contradicted)
