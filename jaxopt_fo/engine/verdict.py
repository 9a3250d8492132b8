"""The default test of convergence. docs/stopping.md has the same conditions, by the same names.

Nothing here evaluates the objective. Vectors are real, as `tree.real_form` makes them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

FLOOR = 32  # times its rounding, up to which a gradient is all noise
HIDDEN = 1e-3  # the share of the value that a valley too flat to measure may hold
FRESH = 0.1  # the share of a variable's way since its model, which is no leap onto a plateau
_LOOSER = 10  # times the accuracy, that must do where rounding allows no more
_VANISHING = 4  # times the gain, up to which a value is on its way to zero; a power has 1 to 2
_FAINT = 1e-2  # the share of the value, from which a penalty counts
_FELT = 0.1  # the share of that penalty's slope, that the residual must be below
_NOTHING = 7  # the power of the accuracy by which a value must fall for no units to explain it


class Scale(NamedTuple):
    """What gains and distances at a point are measured against."""

    accuracy: float  # η
    value: jax.Array  # f
    progress: jax.Array  # Δ
    sizes: jax.Array  # min(tᵢ, max(|xᵢ|, 1))
    grain: jax.Array  # |δ|

    def covers(self, move: jax.Array, share: Any) -> jax.Array:
        """Whether a move is, in each variable, at most this share of its size."""
        return jnp.all(abs(move) <= share * self.sizes + 2 * self.grain)

    @property
    def negligible(self) -> jax.Array:
        """The allowance, without the part for rounding."""
        share = self.accuracy**2
        relative = jnp.minimum(abs(self.value), self.progress)
        return share * (relative + share * jnp.minimum(self.progress, 1))


class Fit(NamedTuple):
    """What the Jacobian of a sum of squares adds."""

    terms: jax.Array  # ‖Jᵢ‖·|xᵢ|
    moved: jax.Array  # ‖Jᵢ‖·|mᵢ|, for the move m since J was formed
    gain: jax.Array  # that the method's own step promises
    first_value: jax.Array


class Penalty(NamedTuple):
    """What a prox adds. It may be all that decides x, in directions that no probe has tried."""

    value: jax.Array
    slope: jax.Array  # the norm of its part in the gradient mapping
    rest: jax.Array  # the value without it


class Evidence(NamedTuple):
    """What has been measured at a point."""

    scale: Scale
    residual: jax.Array  # ‖g‖
    floor: jax.Array  # ‖ν‖
    distance: jax.Array  # |d|
    gain: jax.Array  # G
    fit: Fit | None = None
    # Only probes find the rest.
    has_curvature: Any = False  # they have measured it in some direction
    x_rounding: Any = 0.0  # 2Σ|δᵢνᵢ|, which rounding x may add to f
    value_rounding: Any = 0.0  # 4β + 8·eps·|f|
    fall: Any = 0.0  # to the lowest of them
    hidden: Any = 0.0  # the largest |sᵀg| + |sᵀν| of a direction that had to grow
    penalty: Penalty | None = None


class Verdict(NamedTuple):
    """The conditions for success, and what else bears on the next move."""

    stationary: Any
    x_converged: Any
    f_converged: Any
    lowest: Any
    resolved: Any
    halted: Any  # the method gets no further
    has_lower: Any  # a probe is worth going to

    @property
    def success(self) -> Any:
        converged = self.x_converged | self.f_converged
        return self.stationary & converged & self.lowest & self.resolved


def by_tolerance(met: Any, stalled: Any) -> Verdict:
    """The verdict where the user has said what success means."""
    return Verdict(met, True, True, True, True, halted=stalled, has_lower=False)


def judge(evidence: Evidence, small: Any, stalled: Any, last_chance: Any) -> Verdict:
    """The verdict on a point. Its gradient is `small` if it is within the tolerance.

    It is the `last_chance` once restarts have ceased to lower the value.
    """
    scale, gain, fit = evidence.scale, evidence.gain, evidence.fit
    value = abs(scale.value)
    at_floor = (evidence.residual <= FLOOR * evidence.floor) & evidence.has_curvature
    halted = stalled | (at_floor & ~small)
    # Rounding x mostly costs far less than it might, so a fit goes on while it can.
    rounding_counts = fit is None or halted
    allowance = scale.negligible + jnp.where(rounding_counts, evidence.x_rounding, 0)
    margin = scale.negligible + evidence.x_rounding + evidence.value_rounding

    can_do_no_better = at_floor & last_chance
    accuracy = jnp.where(can_do_no_better, _LOOSER, 1) * scale.accuracy
    x_converged = scale.covers(evidence.distance, accuracy)
    f_converged = gain <= jnp.where(can_do_no_better, margin, allowance)
    lowest = evidence.fall <= margin + 2 * gain

    if fit is None:
        nothing_hidden = evidence.hidden <= HIDDEN * value
        on_its_way_to_zero = jnp.where(small | last_chance, _VANISHING * gain, 0)
        resolved = nothing_hidden | (value <= 4 * allowance + on_its_way_to_zero)
    else:  # its Jacobian has seen every direction
        resolved = _is_to_scale(scale, fit, halted)
    if (penalty := evidence.penalty) is not None:
        is_faint = penalty.value <= _FAINT * abs(penalty.rest)
        is_felt = evidence.residual <= _FELT * penalty.slope
        resolved &= is_faint | is_felt

    return Verdict(
        stationary=small | at_floor,
        x_converged=x_converged,
        f_converged=f_converged,
        lowest=lowest,
        resolved=resolved,
        halted=halted,
        has_lower=~lowest | (halted & (evidence.fall > margin)),
    )


def is_evident(evidence: Evidence, fit: Fit, small: Any) -> jax.Array:
    """Whether a fit has succeeded by its own model, with no probe and no allowance for rounding."""
    scale = evidence.scale
    stationary = small | (evidence.residual <= FLOOR * evidence.floor)
    x_converged = scale.covers(evidence.distance, scale.accuracy)
    f_converged = evidence.gain <= scale.negligible
    return stationary & (x_converged | f_converged) & _is_to_scale(scale, fit, halted=False)


def _is_to_scale(scale: Scale, fit: Fit, halted: Any) -> jax.Array:
    """Whether what a fit has left to gain, and has moved since its model, is small beside its own
    terms. Those know the units of the data, which the way from the start does not."""
    eta, value = scale.accuracy, scale.value
    whole = jnp.sum(fit.terms) ** 2
    is_fresh = jnp.all(fit.moved**2 <= FRESH**2 * (fit.terms**2 + value) + eta * whole)
    is_near = fit.gain <= eta**2 * whole + jnp.where(halted, HIDDEN, eta**2) * value
    underflow = float(jnp.finfo(value.dtype).tiny) / eta**2
    has_vanished = value <= eta**_NOTHING * fit.first_value + underflow  # and all terms may
    return (is_fresh & is_near) | has_vanished
