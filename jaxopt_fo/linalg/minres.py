"""MINRES (Paige and Saunders), for symmetric systems that may be indefinite or singular."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Scalar

Operator: TypeAlias = Callable[[jax.Array], jax.Array]

_NULL = 8  # times the root of eps: the slope down to which rounding lets the Lanczos vectors go


class _Krylov(NamedTuple):
    x: jax.Array
    residual: jax.Array  # its signed norm
    basis: tuple[jax.Array, jax.Array]  # the last two Lanczos vectors
    conditioned: jax.Array  # the preconditioner times the last of them
    link: jax.Array  # the last off-diagonal entry of the Lanczos matrix
    rotations: tuple[jax.Array, ...]  # cosine and sine of the last two Givens rotations
    directions: tuple[jax.Array, jax.Array]
    largest: jax.Array  # pivot
    slope: jax.Array  # ‖Ar‖/(‖A‖‖r‖), which vanishes at a solution by least squares
    steps: jax.Array


def minres(
    apply: Operator,
    b: jax.Array,
    precondition: Operator,
    precision: float,
    max_steps: int | jax.Array,
    rough: Scalar,
) -> jax.Array:
    """Minimise ‖Ax − b‖ until it has fallen by `precision`. The caller checks the outcome.

    A singular A cannot remove the part of b that rounding has put in its null space, and x would
    grow along it. So a fall by `rough` is enough, once what is left is all but in that space.
    """

    def normalise(v: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        z = precondition(v)
        length = tree.root(tree.dot(v, z))
        return tree.ratio(v, length), tree.ratio(z, length), length

    def step(k: _Krylov) -> _Krylov:
        (older, old), (c0, s0, c1, s1) = k.basis, k.rotations
        product = apply(k.conditioned)
        diagonal = tree.dot(k.conditioned, product)
        new, conditioned, link = normalise(product - diagonal * old - k.link * older)
        # The new column of the tridiagonal matrix, after the two last rotations and a new one.
        far, near = s0 * k.link, c1 * c0 * k.link + s1 * diagonal
        rest = c1 * diagonal - s1 * c0 * k.link
        pivot = jnp.hypot(rest, link)
        largest = jnp.maximum(k.largest, pivot)
        spent = pivot <= 8 * tree.eps(b) * largest  # the Krylov space holds nothing more
        slope = jnp.hypot(rest, c1 * link) / largest
        pivot = jnp.where(spent, jnp.inf, pivot)
        c, s = rest / pivot, link / pivot
        direction = (k.conditioned - near * k.directions[1] - far * k.directions[0]) / pivot
        return _Krylov(
            *(k.x + c * k.residual * direction, -s * k.residual, (old, new), conditioned, link),
            *((c1, s1, c, s), (k.directions[1], direction), largest, slope, k.steps + 1),
        )

    first, conditioned, length = normalise(b)
    none, zero, one = jnp.zeros_like(b), tree.scalar(0, b), tree.scalar(1, b)
    start = _Krylov(
        *(none, length, (none, first), conditioned, zero),
        *((one, zero, one, zero), (none, none), zero, one, jnp.int32(0)),
    )

    def going(k: _Krylov) -> jax.Array:
        goal = jnp.where(k.slope <= _NULL * tree.eps(b) ** 0.5, rough, precision)
        return (jnp.abs(k.residual) > goal * length) & (k.steps < max_steps)

    return flow.while_loop(going, step, start).x
