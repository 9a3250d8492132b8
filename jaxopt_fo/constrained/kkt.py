"""The record of a constrained point, and its judge. docs/constraints.md has the same conditions.

Each entry is held against its own terms, as in Oettli and Prager's backward error (1964). So no
unit of a row, a variable or the objective changes a verdict, and no huge entry excuses another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Scalar, Tree

# Times the share of a slope. Complementarity counts towards the gap, and its test by entry only
# keeps that sum from hiding a part.
_LOOSER = 10
_UNLUCKY = 4  # times the usual rounding, that the worst of many slopes has
_RESOLVED = 1e-2  # the share of the objective's slope, that the multipliers' rounding may hide


class Error(NamedTuple):
    """By how much each entry misses a condition."""

    miss: jax.Array
    size: jax.Array  # of its own terms, which no origin changes
    rounding: jax.Array  # one unit in the last place of its terms as they are


class Kkt(NamedTuple):
    """How near a point and its multipliers are to the conditions of Karush, Kuhn and Tucker."""

    slope: Error  # of the Lagrangian in each variable, without what a bound or a kink holds
    violation: Error  # of each entry of c
    complementarity: Error  # its distance from where its multiplier is exact
    residual: jax.Array  # the norm that a given `tol` is for
    lengths: jax.Array  # over which the slope of each variable may act
    steep: jax.Array  # the slope by which each would change the value by the size of all its terms
    prices: jax.Array  # of a unit of each entry of c
    stake: jax.Array  # the size of the objective's terms, which the gap is a share of
    cancellation: jax.Array  # the rounding of the multipliers' pull, over the slope of f


class Accuracy(NamedTuple):
    """What a method is asked for."""

    share: float  # of its own terms, for a violation and for the gap
    slope_share: float  # likewise
    ulps: float  # the rounding that is excused in an entry of c,
    slope_ulps: float  # and in a slope
    slope: Scalar = 0.0  # and what is excused beyond those: in a slope that is far from steep,
    distance: Scalar = 0.0  # and in an entry of c


def drift(x: Tree) -> float:
    """The units in the last place that a method's own rounding adds up to: 13 in float32. float64
    can spare 2,000, which saves the steps to its very floor."""
    return float(tree.eps(x) ** -0.25 / 4)


class KktVerdict(NamedTuple):
    """Each error over what is allowed of it, at the entry where that is largest."""

    slope: jax.Array
    violation: jax.Array
    complementarity: jax.Array
    gap: jax.Array
    cancellation: jax.Array

    @property
    def shortfall(self) -> jax.Array:
        """The factor by which the point misses a success. It is infinite for NaN."""
        worst = jnp.max(jnp.stack(self))
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)

    @property
    def success(self) -> jax.Array:
        return self.shortfall <= 1


def judge(kkt: Kkt, accuracy: Accuracy, tol: Scalar | None = None) -> KktVerdict:
    """The verdict at an accuracy, unless the user has given a `tol`, which is absolute."""
    if tol is not None:
        tol, none = tree.scalar(tol, kkt.residual), jnp.zeros_like(kkt.residual)
        return KktVerdict(
            slope=_worst(kkt.residual, tol),
            violation=_worst(kkt.violation.miss, tol),
            complementarity=_worst(kkt.complementarity.miss, tol),
            gap=none,
            cancellation=none,
        )

    slope = _Allowance(kkt.slope, accuracy.slope_ulps, _faint(kkt, accuracy))
    violation = _Allowance(kkt.violation, accuracy.ulps, accuracy.distance)
    complementarity = _Allowance(kkt.complementarity, accuracy.ulps, accuracy.distance)

    # Where the problem is convex, about this much of the value is left to gain.
    gap = jnp.sum(kkt.lengths * slope.unexcused)
    gap += jnp.sum(kkt.prices * (violation.unexcused + complementarity.unexcused))
    return KktVerdict(
        slope=jnp.max(shares(kkt, accuracy), initial=0),
        violation=violation.worst(accuracy.share),
        complementarity=complementarity.worst(_LOOSER * accuracy.slope_share),
        gap=_worst(gap, accuracy.share * kkt.stake),
        cancellation=jnp.where(accuracy.slope_ulps * kkt.cancellation <= _RESOLVED, 0, jnp.inf),
    )


def shares(kkt: Kkt, accuracy: Accuracy) -> jax.Array:
    """The miss of each slope over what is allowed of it."""
    allowance = _Allowance(kkt.slope, _UNLUCKY * accuracy.slope_ulps, _faint(kkt, accuracy))
    return allowance.shares(accuracy.slope_share)


def _faint(kkt: Kkt, accuracy: Accuracy) -> jax.Array:
    """A method's own tolerance comes from its start. It counts only if it suits the point too."""
    return jnp.fmin(accuracy.slope, accuracy.share * kkt.steep)


class _Allowance(NamedTuple):
    error: Error
    ulps: float
    absolute: Scalar

    @property
    def excused(self) -> jax.Array:
        return self.ulps * self.error.rounding + self.absolute

    @property
    def unexcused(self) -> jax.Array:
        return jnp.maximum(self.error.miss - self.excused, 0)

    def shares(self, share: float) -> jax.Array:
        return _over(self.error.miss, share * self.error.size + self.excused)

    def worst(self, share: float) -> jax.Array:
        return jnp.max(self.shares(share), initial=0)


def _over(miss: jax.Array, allowed: jax.Array) -> jax.Array:
    """An allowance that has overflowed allows nothing."""
    return jnp.where(miss == 0, 0.0, miss / jnp.where(allowed < jnp.inf, allowed, 0.0))


def _worst(miss: jax.Array, allowed: jax.Array) -> jax.Array:
    return jnp.max(_over(miss, allowed), initial=0)
