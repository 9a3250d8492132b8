"""The evidence for a verdict: from finished probes, and from the model of a sum of squares."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.rule import Newton
from jaxopt_fo.engine.probes import Prober, Probes
from jaxopt_fo.engine.stopping import accuracy, slack
from jaxopt_fo.engine.verdict import FRESH, HIDDEN, Evidence, Fit, Penalty, Scale


def of_probes(prober: Prober, probes: Probes, residual: jax.Array) -> Evidence:
    """What the probes have found."""
    walker, point, scale = prober.walker, prober.base, _scale(prober, probes)
    # The slope that is left meets the curvature D. After twice as many directions as variables, it
    # can only lie where the curvature is too low to measure.
    directions = jnp.minimum(probes.directions, probes.budget)
    is_thorough = (directions > 2 * probes.slope.size) & (walker.prox is None)
    rest = probes.scaled(probes.slope) * jnp.where(is_thorough, 1 / scale.accuracy, 1)
    return Evidence(
        scale=scale,
        residual=residual,
        floor=probes.floor,
        distance=abs(probes.newton) + abs(rest),
        gain=probes.gain + jnp.sum(rest * probes.slope) / 2,
        has_curvature=probes.directions > 0,
        x_rounding=2 * jnp.sum(probes.grain * abs(probes.noise)),
        value_rounding=tree.scalar(slack(walker.value(point)) + 4 * probes.blur, probes.gain),
        fall=scale.value - probes.lowest[0],
        hidden=probes.hidden,
        penalty=None if walker.prox is None else _penalty(prober),
    )


def with_model(evidence: Evidence, prober: Prober, newton: Newton, gained: Any) -> Evidence:
    """That of the probes, with a fit's own estimates, which have seen every direction.

    Large residuals can belie those. That shows when a restart has not `gained` anything.
    """
    distance, gain, value = evidence.distance, evidence.gain, abs(evidence.scale.value)
    for step, waived in ((newton.step, HIDDEN * value), (newton.plain, jnp.inf)):
        length, promise = _left_by(step, prober.base)
        counts = gained | (promise > waived)
        distance = jnp.maximum(distance, jnp.where(counts, length, 0))
        gain = jnp.maximum(gain, jnp.where(counts, promise, 0))
    gain = jnp.minimum(gain, value)  # a sum of squares has no more to lose
    return evidence._replace(distance=distance, gain=gain, fit=_fit(prober, newton))


def of_model(prober: Prober, newton: Newton, residual: jax.Array) -> tuple[Evidence, Fit, Any]:
    """What a fit's model says with no probe, and whether there is a reason to doubt it."""
    point, unprobed = prober.base, prober.begin(True, 0, False)
    scale = _scale(prober, unprobed)
    noise = jnp.where(unprobed.slope != 0, _real(newton.diagonal) * unprobed.grain, 0.0)
    distance, gain = map(jnp.maximum, _left_by(newton.step, point), _left_by(newton.plain, point))
    evidence = Evidence(scale, residual, tree.norm(noise, prober.norm), distance, gain)
    has_leapt = ~scale.covers(_real(newton.since), FRESH)
    may_be_saddle = jnp.any(unprobed.symmetric)
    return evidence, _fit(prober, newton), newton.singular | may_be_saddle | has_leapt


def is_on_plateau(prober: Prober, probes: Probes, newton: Newton | None) -> Any:
    """Whether a variable that has moved, or a combination of them, has ceased to matter."""
    work = probes.work
    is_idle = (work <= tree.eps(prober.base.x) * jnp.max(work, initial=0)) & (prober.travel > 0)
    is_singular = newton is not None and newton.singular
    return (jnp.any(is_idle) & (prober.walker.prox is None)) | is_singular


def _scale(prober: Prober, probes: Probes) -> Scale:
    point, (_, first_value) = prober.base, prober.origin
    value = prober.value(point)
    return Scale(
        accuracy=accuracy(point.x),
        value=value,
        progress=abs(tree.scalar(first_value, value) - value),
        sizes=jnp.minimum(prober.travel, jnp.maximum(abs(_real(point.x)), 1)),
        grain=probes.grain,
    )


def _penalty(prober: Prober) -> Penalty:
    walker, point = prober.walker, prober.base
    own = tree.sub(walker.mapping(point, walker.mapping_step(point)), point.grad)
    rest = tree.scalar(point.value, point.x)
    return Penalty(walker.prox.value(point.x), tree.norm(own, prober.norm), rest)


def _fit(prober: Prober, newton: Newton) -> Fit:
    point, (_, first_value) = prober.base, prober.origin
    lengths = jnp.sqrt(_real(newton.diagonal) / 2)  # of the Jacobian's columns
    return Fit(
        terms=lengths * abs(_real(point.x)),
        moved=lengths * abs(_real(newton.since)),
        gain=_left_by(newton.step, point)[1],
        first_value=tree.scalar(first_value, point.x),
    )


def _left_by(step: Tree, point: Point) -> tuple[jax.Array, jax.Array]:
    """The distance in each variable, and the gain, that a Newton step says are left."""
    return abs(_real(step)), -tree.dot(step, point.grad) / 2


def _real(x: Tree) -> jax.Array:
    return tree.real_form(x)[0]
