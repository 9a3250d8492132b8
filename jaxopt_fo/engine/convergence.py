"""The default test of convergence. docs/stopping.md has the same conditions, by the same names."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.rule import Newton
from jaxopt_fo.engine.probes import Prober, Probes
from jaxopt_fo.engine.stopping import accuracy

_HIDDEN = 1e-3  # the share of the value that a valley too flat to measure may hold
_LOOSER = 10  # times the accuracy, that must do where rounding allows no more
_VANISHING = 4  # times the gain, up to which a value is on its way to zero; a power has 1 to 2
_FAINT, _FELT = 1e-2, 0.1  # the share of a value, and of a slope, from which a penalty counts
_NOTHING = 7  # the power of the accuracy by which a value must fall for no units to explain it
_FRESH = 0.1  # the share of a variable's way since its model, which is no leap onto a plateau


class Finding(NamedTuple):
    """What a test says of a point."""

    good: jax.Array
    halted: jax.Array  # the method gets no further
    sizes: Tree  # of the variables, for a restart
    lowest: Tree  # the best point of the probes,
    lower: Any = False  # and whether to go there
    plateau: Any = False  # a variable, or a combination of them, has ceased to matter
    floor: Any = 0.0  # the rounding of the gradient


def _left_by(step: Tree, point: Point) -> tuple[jax.Array, jax.Array]:
    """The distance in each variable, and the gain, that a Newton step says are left."""
    return abs(tree.real_form(step)[0]), -tree.dot(step, point.grad) / 2


def _is_to_scale(prober: Prober, newton: Newton, halted: Any = False) -> jax.Array:
    """Whether what a fit has left to gain, and has moved since its model, is small beside its own
    terms. The way that it has come from a start of ones says nothing of nanoamperes."""
    point, value, eta = prober.base, prober.value(prober.base), accuracy(prober.base.x)
    x, diagonal, since = (tree.real_form(v)[0] for v in (point.x, newton.diagonal, newton.since))
    terms, moved = (jnp.sqrt(diagonal / 2) * abs(v) for v in (x, since))
    whole, gain = jnp.sum(terms) ** 2, _left_by(newton.step, point)[1]
    fresh = jnp.all(moved**2 <= _FRESH**2 * (terms**2 + value) + eta * whole)
    near = gain <= eta**2 * whole + jnp.where(halted, _HIDDEN, eta**2) * value
    first, underflow = tree.scalar(prober.origin[1], x), float(jnp.finfo(x.dtype).tiny) / eta**2
    return fresh & near | (value <= eta**_NOTHING * first + underflow)  # then all terms may vanish


def evident(prober: Prober, newton: Newton, residual: Any, small: Any) -> tuple[Any, Any]:
    """Whether a method's own model leaves no doubt of success, and the floor by that model."""
    point, probes = prober.base, prober.begin(True, 0, False)
    diagonal, since = (tree.real_form(v)[0] for v in (newton.diagonal, newton.since))
    floor = tree.norm(jnp.where(probes.slope != 0, diagonal * probes.grain, 0.0), prober.norm)
    distance, gain = map(jnp.maximum, _left_by(newton.step, point), _left_by(newton.plain, point))

    stationary = small | probes._replace(floor=floor).at_floor(residual)
    x_converged = prober.is_within(probes, distance, accuracy(point.x))
    f_converged = gain <= prober.allowance(probes, rounding=False)
    doubt = newton.singular | jnp.any(probes.symmetric) | ~prober.is_within(probes, since, _FRESH)
    return stationary & (x_converged | f_converged) & _is_to_scale(prober, newton) & ~doubt, floor


def conclude(
    prober: Prober,
    probes: Probes,
    newton: Newton | None,
    residual: Any,
    small: Any,
    stalled: Any,
    gained: Any,
    last: Any,
) -> Finding:
    """The conditions for success. At the `last` chance, a gain that no value can show is none."""
    walker, point, (x, restore) = prober.walker, prober.base, tree.real_form(prober.base.x)
    eta, value, work = accuracy(point.x), prober.value(point), probes.work
    at_floor = probes.at_floor(residual) & (probes.directions > 0)
    halted, margin = stalled | at_floor & ~small, prober.margin(probes)
    # Rounding x mostly costs far less than it might, so a Newton method goes on while it can.
    allowance = prober.allowance(probes, rounding=newton is None or halted)
    # The slope that is left meets the curvature D. After twice as many directions as variables, it
    # can only lie where the curvature is too low to measure.
    thorough = (jnp.minimum(probes.directions, probes.budget) > 2 * x.size) & (walker.prox is None)
    rest = probes.scaled(probes.slope) * jnp.where(thorough, 1 / eta, 1)
    distance, gain = abs(probes.newton) + abs(rest), probes.gain + jnp.sum(rest * probes.slope) / 2
    if newton is not None:  # the method's own estimates, which have seen every direction
        # Large residuals can belie them. That shows when a restart has gained nothing.
        for step, waived in ((newton.step, _HIDDEN * abs(value)), (newton.plain, jnp.inf)):
            length, promise = _left_by(step, point)
            counts = gained | (promise > waived)
            distance = jnp.maximum(distance, jnp.where(counts, length, 0))
            gain = jnp.maximum(gain, jnp.where(counts, promise, 0))
        gain = jnp.minimum(gain, abs(value))  # a sum of squares has no more to lose

    stationary = small | at_floor
    x_converged = prober.is_within(probes, distance, jnp.where(at_floor & last, _LOOSER, 1) * eta)
    f_converged = gain <= jnp.where(at_floor & last, margin, allowance)
    fall = value - probes.lowest[0]
    lowest = fall <= margin + 2 * gain
    resolved = (probes.hidden <= _HIDDEN * abs(value)) | (newton is not None)
    resolved |= abs(value) <= 4 * allowance + jnp.where(small | last, _VANISHING * gain, 0)
    if walker.prox is not None:  # it may be all that decides x, in directions that no probe tried
        own = tree.sub(walker.mapping(point, walker.mapping_step(point)), point.grad)
        faint = walker.prox.value(point.x) <= _FAINT * abs(tree.scalar(point.value, x))
        resolved &= faint | (residual <= _FELT * tree.norm(own, prober.norm))

    if newton is not None:
        resolved &= _is_to_scale(prober, newton, halted)

    idle = (work <= tree.eps(point.x) * jnp.max(work, initial=0)) & (prober.travel > 0)
    return Finding(
        good=stationary & (x_converged | f_converged) & lowest & resolved,
        halted=halted,
        sizes=jax.tree.map(jnp.abs, restore(probes.lengths / prober.share)),
        lowest=restore(probes.lowest[1]),
        lower=~lowest | halted & (fall > margin),
        plateau=jnp.any(idle) & (walker.prox is None) | (newton is not None and newton.singular),
        floor=probes.floor,
    )
