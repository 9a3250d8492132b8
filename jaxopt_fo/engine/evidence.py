"""The evidence for a verdict: from finished probes, and from the model of a sum of squares."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.rule import Newton
from jaxopt_fo.engine.probes.sequence import Probes, begin
from jaxopt_fo.engine.probes.site import Site
from jaxopt_fo.engine.stopping import accuracy, slack
from jaxopt_fo.engine.verdict import FRESH, HIDDEN, Evidence, Fit, Penalty, Scale


def of_probes(site: Site, probes: Probes, residual: jax.Array) -> Evidence:
    """What the probes have found."""
    walker, point, scale = site.walker, site.base, _scale(site, probes)
    # The slope that is left meets the curvature D. After twice as many directions as variables, it
    # can only lie where the curvature is too low to measure.
    directions = jnp.minimum(probes.directions.taken, probes.directions.budget)
    is_thorough = (directions > 2 * probes.directions.slope.size) & (walker.prox is None)
    rest = probes.scaling.solve(probes.directions.slope) * jnp.where(
        is_thorough, 1 / scale.accuracy, 1
    )
    return Evidence(
        scale=scale,
        residual=residual,
        floor=probes.rounding.floor,
        distance=abs(probes.directions.newton) + abs(rest),
        gain=probes.directions.gain + jnp.sum(rest * probes.directions.slope) / 2,
        has_curvature=probes.directions.taken > 0,
        x_rounding=2 * jnp.sum(probes.rounding.x * abs(probes.rounding.gradient)),
        value_rounding=tree.scalar(
            slack(walker.value(point)) + 4 * probes.rounding.value, probes.directions.gain
        ),
        fall=scale.value - probes.lowest.value,
        hidden=probes.directions.hidden,
        penalty=None if walker.prox is None else _penalty(site),
    )


def with_model(evidence: Evidence, site: Site, newton: Newton, gained: Any) -> Evidence:
    """That of the probes, with a fit's own estimates, which have seen every direction.

    Large residuals can belie those. That shows when a restart has not `gained` anything.
    """
    distance, gain, value = evidence.distance, evidence.gain, abs(evidence.scale.value)
    for step, waived in ((newton.step, HIDDEN * value), (newton.plain, jnp.inf)):
        length, promise = _left_by(step, site.base)
        counts = gained | (promise > waived)
        distance = jnp.maximum(distance, jnp.where(counts, length, 0))
        gain = jnp.maximum(gain, jnp.where(counts, promise, 0))
    gain = jnp.minimum(gain, value)  # a sum of squares has no more to lose
    return evidence._replace(distance=distance, gain=gain, fit=_fit(site, newton))


def of_model(site: Site, newton: Newton, residual: jax.Array) -> tuple[Evidence, Fit, Any]:
    """What a fit's model says with no probe, and whether there is a reason to doubt it."""
    point, unprobed = site.base, begin(site, True, 0, False)
    scale = _scale(site, unprobed)
    noise = jnp.where(
        unprobed.directions.slope != 0, tree.real(newton.diagonal) * unprobed.rounding.x, 0.0
    )
    distance, gain = map(jnp.maximum, _left_by(newton.step, point), _left_by(newton.plain, point))
    evidence = Evidence(scale, residual, tree.norm(noise, site.norm), distance, gain)
    has_leapt = ~scale.covers(tree.real(newton.since), FRESH)
    may_be_saddle = jnp.any(unprobed.directions.symmetric)
    return evidence, _fit(site, newton), newton.singular | may_be_saddle | has_leapt


def is_on_plateau(site: Site, probes: Probes, newton: Newton | None) -> Any:
    """Whether a variable that has moved, or a combination of them, has ceased to matter."""
    work = probes.scaling.work
    is_idle = (work <= tree.eps(site.base.x) * jnp.max(work, initial=0)) & (site.travel > 0)
    is_singular = newton is not None and newton.singular
    return (jnp.any(is_idle) & (site.walker.prox is None)) | is_singular


def _scale(site: Site, probes: Probes) -> Scale:
    point, (_, first_value) = site.base, site.origin
    value = site.value
    return Scale(
        accuracy=accuracy(point.x),
        value=value,
        progress=abs(tree.scalar(first_value, value) - value),
        sizes=jnp.minimum(site.travel, jnp.maximum(abs(tree.real(point.x)), 1)),
        grain=probes.rounding.x,
    )


def _penalty(site: Site) -> Penalty:
    walker, point = site.walker, site.base
    own = tree.sub(walker.mapping(point, walker.mapping_step(point)), point.grad)
    rest = tree.scalar(point.value, point.x)
    return Penalty(walker.prox.value(point.x), tree.norm(own, site.norm), rest)


def _fit(site: Site, newton: Newton) -> Fit:
    point, (_, first_value) = site.base, site.origin
    lengths = jnp.sqrt(tree.real(newton.diagonal) / 2)  # of the Jacobian's columns
    return Fit(
        terms=lengths * abs(tree.real(point.x)),
        moved=lengths * abs(tree.real(newton.since)),
        gain=_left_by(newton.step, point)[1],
        first_value=tree.scalar(first_value, point.x),
    )


def _left_by(step: Tree, point: Point) -> tuple[jax.Array, jax.Array]:
    """The distance in each variable, and the gain, that a Newton step says are left."""
    return abs(tree.real(step)), -tree.dot(step, point.grad) / 2
