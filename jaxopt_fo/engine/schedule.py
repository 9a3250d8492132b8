"""Whether a solve has its loops to itself."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

_LANES = "jaxopt_fo.lanes"


class Schedule(enum.Enum):
    IN_TURN = "one solve, or lanes one after another"
    LOCKSTEP = "lanes side by side, under `side_by_side`"

    def for_any_lane(self, flag: jax.Array) -> jax.Array:
        """As the test of a loop, it spares `vmap` a choice between two carries for each lane."""
        if self is Schedule.IN_TURN:
            return flag
        anywhere: jax.Array = jax.lax.pmax(flag.astype(jnp.int32), _LANES) > 0
        return anywhere


def side_by_side(lane: Callable[..., Any], in_axes: Any = 0) -> Callable[..., Any]:
    """The `vmap` of a function whose schedule is `LOCKSTEP`."""
    return jax.vmap(lane, in_axes, axis_name=_LANES)
