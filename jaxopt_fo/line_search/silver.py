"""Altschuler and Parrilo's silver steps."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.line_search.step import Attempt, Ray, Scheduled, StepRule

SILVER = 1 + math.sqrt(2)


@node
class Silver(StepRule):
    """A schedule that is a pytree, so that another L compiles nothing."""

    L: Scalar

    def __call__(self, count: Any) -> jax.Array:
        j = jnp.asarray(count, jnp.int32) + 1
        twos = 31 - jax.lax.clz(j & -j)
        return (1 + SILVER ** (twos.astype(float) - 1)) / self.L

    def init(self, x: Tree) -> jax.Array:
        return jnp.int32(0)

    def begin(self, memory: jax.Array, ray: Ray) -> Attempt:
        return Scheduled(self).begin(memory, ray)

    def last_size(self, memory: jax.Array) -> ArrayLike:
        return Scheduled(self).last_size(memory)


def silver_schedule(*, L: Scalar) -> optax.Schedule:
    """Steps for plain gradient descent that beat every constant one on convex functions.

    With σ = 1 + √2, step j = 1, 2, ... is (1 + σ^(ν−1))/L, where 2^ν is the largest power of two
    that divides j. After N = 2ᵐ − 1 steps the gap is at most LR²/(4σᵐ − 2). In between it may rise.

    >>> [round(float(fo.silver_schedule(L=1)(k)), 3) for k in range(4)]
    [1.414, 2.0, 1.414, 3.414]
    """
    return Silver(checks.constants(L, None, "L")[0])
