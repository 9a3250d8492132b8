"""A penalty or a simplex within bounds."""

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.backend.versions import is_tracing
from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.prox.balls import Simplex
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.prox.box import Box, clip
from jaxopt_fo.prox.slices import Slices, by_slices


@node
class Bounded(Prox):
    """In each entry, the minimiser within an interval is the nearest point to the free one."""

    penalty: Prox
    box: Box

    @property
    def exact_mapping(self) -> bool:
        return True

    def gradient_mapping(self, x: Tree, g: Tree, step: Scalar = 1.0) -> Tree:
        return self.box.gradient_mapping(x, self.penalty.gradient_mapping(x, g, step), step)

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        landed = self.box(self.penalty(x, step))
        has_room = jax.tree.map(jnp.equal, landed, self.penalty.project(landed))
        return jax.tree.map(lambda a, fits: jnp.where(fits, a, jnp.nan), landed, has_room)

    def _value(self, x: Tree) -> Scalar:
        return self.penalty.value(x)

    def _weighted(self, factors: Tree) -> Prox:
        return Bounded(self.penalty._weighted(factors), self.box)


@node
class BoundedSimplex(Prox):
    total: Scalar
    box: Box
    axis: int | None = static()

    def _apply(self, x: Tree, step: jax.Array) -> Tree:
        def project(v: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
            v, lower, upper, total = (tree.scalar(a, x) for a in (v, lower, upper, self.total))
            return _onto_slice(v, jnp.maximum(lower, 0), jnp.minimum(upper, total), total)

        if self.axis is not None:
            return by_slices(project, self.axis, x, *self.box.limits(x))
        v, unravel = tree.ravel(x)
        return unravel(project(v, *(tree.ravel(limit)[0] for limit in self.box.limits(x))))


def _onto_slice(v: jax.Array, lower: jax.Array, upper: jax.Array, total: jax.Array) -> jax.Array:
    """clip(v − level) with this sum, or NaN. After Helgason, Kennington and Lall (1980)."""
    fixed = jax.lax.stop_gradient((lower, upper, total))
    for _ in range(2):  # the first shift leaves the digits that tell the entries apart
        v = v - _knot_near_level(jax.lax.stop_gradient(v), *fixed)
    # The level now lies between zero and the next knot, where the same entries are free.
    is_high, is_free = v > upper, (v > lower) & (v <= upper)
    held = jnp.where(is_high, upper, lower)
    excess = jnp.sum(jnp.where(is_free, v, held)) - total
    level = tree.ratio(excess, jnp.sum(is_free, dtype=v.dtype))
    projected = jnp.where(is_free, clip(v - level, lower, upper), held)

    rounding = 4 * tree.eps(v) * total
    has_room = (jnp.sum(lower) <= total + rounding) & (jnp.sum(upper) >= total - rounding)
    return jnp.where(
        has_room & jnp.all(lower <= upper) & ~jnp.any(jnp.isnan(v)), projected, jnp.nan
    )


def _knot_near_level(
    v: jax.Array, lower: jax.Array, upper: jax.Array, total: jax.Array
) -> jax.Array:
    """The last level at which an entry meets a bound, and the sum is still large enough."""
    knots = jnp.sort(jnp.concatenate([v - upper, v - lower]))

    def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) // 2
        is_enough = jnp.sum(clip(v - knots[middle], lower, upper)) >= total
        return jnp.where(is_enough, middle, ends[0]), jnp.where(is_enough, ends[1], middle)

    whole = flow.like((jnp.int32(0), jnp.int32(knots.size)), knots)
    return knots[flow.fori_loop(0, knots.size.bit_length(), halve, whole)[0]]


def within(box: Box, prox: Prox, x: Tree) -> Prox:
    """The arguments `bounds` and `prox` as one, for a start x."""
    each, axis = (prox.each, prox.axis) if isinstance(prox, Slices) else (prox, None)
    both: Prox
    if isinstance(each, Simplex):
        both = BoundedSimplex(each.total, box, axis)
    elif prox.exact_mapping:
        both = Bounded(prox, box)
    else:
        raise ValueError(
            "`bounds` can go with a `prox` such as l1, elastic_net or simplex, but not with this "
            "one. Make it a term: penalties=fo.Penalty(lambda x, *args: x, prox)."
        )
    x = checks.numbers_of(x)[0]
    if not is_tracing() and not Arguments(both, checks.parameters("x0", x)).call(_has_room):
        raise ValueError("No point of the set that `prox` allows lies within `bounds`.")
    return both


def _has_room(prox: Prox, x: Tree) -> jax.Array:
    return tree.finite(prox.project(optax.tree.zeros_like(x)))
