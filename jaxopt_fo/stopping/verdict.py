"""The default test of convergence. docs/stopping.md has the same conditions, by the same names.

Every allowance comes from the point itself. The way that a solve has come can only make one
stricter. Nothing here evaluates the objective. Vectors are real, as `tree.real` makes them.

    f, g  the value, and the gradient or the gradient mapping
    η     the accuracy: 1e-6 in float64, and 7e-5 in float32
    Δ, t  the fall of f since the start, and the way that each variable has come
    δ     a move of a few units in the last place. It changes g by ν, and f misses by β what the
          gradients predict of it
    D     |y/w|, for the diagonal of the Hessian, from a move w that has changed g by y
    d, G  the Newton step, and the gain that it promises
    s     a direction of the conjugate gradients that have estimated d

A gain is negligible up to N = η²·min(|f|, Δ). A change of value is clear beyond the margin
M = N + Σ|δᵢνᵢ|/4 + 4β + 8·eps·|f|. A point has converged if G ≤ N, or if |dᵢ| ≤ η·min(tᵢ, |xᵢ|) +
2|δᵢ| for all i and little of the value is left to gain. `judge` has the other conditions, and what
each allows for rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

FLOOR = 32  # times its rounding, up to which a gradient is all noise
SETTLED = 1e-3  # the share of the value that may be left to gain, however accurate x is
_EXACT = 2.5e-9  # the share of all variables, whose error is as good as none: nearly nine digits
_UNDERFLOW = 64  # times the least normal number, below which squares have lost their digits
_LOOSER = 10  # times the accuracy, that must do where rounding allows no more
_VANISHING = 4  # times the gain, up to which a value is on its way to zero; a power has 1 to 2
_NOISY = 4  # times the margin, that noise may add up to along a long probe or in an exact fit
_FAINT = 1e-2  # the share of the value, from which a penalty counts
_FELT = 0.1  # the share of that penalty's slope, that the residual must be below


class Scale(NamedTuple):
    """What gains and distances at a point are measured against."""

    accuracy: float  # η
    value: jax.Array  # f
    progress: jax.Array  # Δ
    sizes: jax.Array  # min(tᵢ, |xᵢ|)
    spacing: jax.Array  # |δ|
    diagonal: jax.Array  # D

    def allows(self, share: Any) -> jax.Array:
        """The move in each variable that is this share of its size."""
        return share * self.sizes + 2 * self.spacing

    def weight(self, move: jax.Array) -> jax.Array:
        """Its square, in units that give all variables the same curvature."""
        return jnp.sum(self.diagonal * move * move)

    @property
    def negligible(self) -> jax.Array:
        """The allowance, without the part for rounding."""
        underflow = _UNDERFLOW * float(jnp.finfo(self.value.dtype).tiny)
        return self.accuracy**2 * jnp.minimum(abs(self.value), self.progress) + underflow

    @property
    def exact(self) -> jax.Array:
        """The value of a sum of squares that is as good as zero."""
        return self.weight(_EXACT * self.sizes)


class ProxShare(NamedTuple):
    """What a prox adds. It may be all that decides x, in directions that no probe has tried."""

    value: jax.Array
    slope: jax.Array  # the norm of its part in the gradient mapping
    rest: jax.Array  # the value without it
    doubt: Any = jnp.inf  # Σ|gᵢxᵢ|, if it acts entry by entry: what the residual could hide of it


class Evidence(NamedTuple):
    """What has been measured at a point."""

    scale: Scale
    residual: jax.Array  # ‖g‖
    floor: jax.Array  # ‖ν‖
    distance: jax.Array  # |d|
    gain: jax.Array  # G
    has_model: Any = False  # those two have seen every direction
    # Only probes find the rest.
    has_curvature: Any = False  # they have measured it in some direction
    x_rounding: Any = 0.0  # Σ|δᵢνᵢ|/4, which rounding x may add to f
    value_rounding: Any = 0.0  # 4β + 8·eps·|f|
    fall: Any = 0.0  # to the lowest of them
    is_undercut: Any = False  # by a probe whose fall no rounding of x explains
    hidden: Any = 0.0  # the largest |sᵀg| of a direction that had to grow
    beyond_turn: Any = 0.0  # |sᵀg| / max|sᵢ/xᵢ|, for one that the turn of a valley cut short
    is_fit_on_plateau: Any = False
    is_saturated: Any = False  # no variable has any effect, in a fit or without convexity
    penalty: ProxShare | None = None


class PointVerdict(NamedTuple):
    """The conditions for success, and what else bears on the next move."""

    stationary: Any
    converged: Any = True
    lowest: Any = True
    resolved: Any = True
    penalty_felt: Any = True
    determined: Any = True
    halted: Any = False  # the method gets no further
    has_lower: Any = False  # a probe is worth going to
    is_exact: Any = False  # the value is zero, but for rounding

    @property
    def success(self) -> Any:
        is_minimum = self.stationary & self.converged & self.lowest & self.resolved
        return is_minimum & self.penalty_felt & self.determined


def judge(evidence: Evidence, small: Any, stalled: Any, last_chance: Any) -> PointVerdict:
    """The verdict on a point. Its gradient is `small` if it is within the tolerance.

    It is the `last_chance` once restarts have ceased to lower the value.
    """
    scale, gain, value = evidence.scale, evidence.gain, abs(evidence.scale.value)
    at_floor = (evidence.residual <= FLOOR * evidence.floor) & evidence.has_curvature
    halted = stalled | (at_floor & ~small)
    # Rounding x mostly costs far less than it might, so it is no excuse for a long way to go.
    rounding_counts = scale.weight(evidence.distance) <= scale.weight(scale.allows(scale.accuracy))
    allowance = scale.negligible + jnp.where(rounding_counts, evidence.x_rounding, 0)
    margin = scale.negligible + evidence.x_rounding + evidence.value_rounding
    is_exact = _is_exact(evidence, margin)

    can_do_no_better = at_floor & last_chance
    accuracy = jnp.where(can_do_no_better, _LOOSER, 1) * scale.accuracy
    f_converged = gain <= jnp.where(can_do_no_better, margin, allowance)
    converged = f_converged | _x_converged(evidence, accuracy, margin)

    is_foreseen = evidence.fall <= margin + 2 * gain
    is_slight = evidence.fall <= SETTLED * value + margin - evidence.x_rounding
    lowest = is_foreseen & (is_slight | is_exact) & ~jnp.asarray(evidence.is_undercut)

    nothing_hidden = evidence.hidden <= SETTLED * value + _NOISY * margin
    nothing_beyond = is_exact | (evidence.beyond_turn <= SETTLED * value + margin)
    on_its_way_to_zero = jnp.where(small | last_chance, _VANISHING * gain, 0)
    has_little_to_lose = value <= allowance + on_its_way_to_zero
    resolved = evidence.has_model | (nothing_hidden & nothing_beyond) | has_little_to_lose

    penalty_felt: Any = True
    if (penalty := evidence.penalty) is not None:
        is_faint = penalty.value <= _FAINT * abs(penalty.rest)
        is_certain = penalty.doubt <= _FAINT * penalty.value  # which holds in any units
        penalty_felt = is_faint | is_certain | (evidence.residual <= _FELT * penalty.slope)

    determined = is_exact | ~jnp.asarray(evidence.is_fit_on_plateau)
    determined &= (value <= scale.negligible) | ~jnp.asarray(evidence.is_saturated)
    halted |= converged & ~determined  # no step leads off a plateau
    return PointVerdict(
        stationary=small | at_floor,
        converged=converged,
        lowest=lowest,
        resolved=resolved,
        penalty_felt=penalty_felt,
        determined=determined,
        halted=halted,
        has_lower=~lowest | (halted & (evidence.fall > margin - evidence.x_rounding)),
        is_exact=is_exact,
    )


def is_evident(evidence: Evidence, small: Any) -> jax.Array:
    """Whether a model shows a success, with no probe and no allowance for rounding."""
    scale = evidence.scale
    stationary = small | (evidence.residual <= FLOOR * evidence.floor)
    f_converged = evidence.gain <= scale.negligible
    return stationary & (f_converged | _x_converged(evidence, scale.accuracy, scale.negligible))


def _is_exact(evidence: Evidence, margin: Any) -> Any:
    """Whether the value may be zero but for rounding. That of x can only raise a minimum."""
    value = evidence.scale.value
    return (value >= -evidence.value_rounding) & (value <= _NOISY * margin + evidence.scale.exact)


def _x_converged(evidence: Evidence, accuracy: Any, margin: Any) -> jax.Array:
    """Where large terms cancel, x can have many digits while the value has none."""
    scale = evidence.scale
    leeway = margin + jnp.where(_is_exact(evidence, margin), scale.exact, 0)
    is_settled = evidence.gain <= SETTLED * abs(scale.value) + leeway
    return jnp.all(evidence.distance <= scale.allows(accuracy)) & is_settled
