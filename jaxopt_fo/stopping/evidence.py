"""The evidence for a verdict, from finished probes."""

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.solve.goal import accuracy, slack
from jaxopt_fo.stopping.probes.rounding import Rounding
from jaxopt_fo.stopping.probes.sequence import Probes
from jaxopt_fo.stopping.probes.site import Site
from jaxopt_fo.stopping.verdict import Evidence, ProxShare, Scale


def of_probes(site: Site, probes: Probes, residual: jax.Array) -> Evidence:
    """What the probes have found."""
    rounding, directions, prox = probes.rounding, probes.directions, site.iteration.prox
    scale = scale_of(site, rounding, probes.scaling.diagonal)
    # The slope that is left meets the curvature D. After twice as many directions as variables, it
    # can only lie where the curvature is too low to measure.
    led_by_slope = jnp.minimum(directions.taken, directions.budget)
    is_thorough = (led_by_slope > 2 * site.variables) & (
        prox is None or jnp.logical_not(prox.binds)
    )
    rest = probes.scaling.solve(directions.slope) * jnp.where(is_thorough, 1 / scale.accuracy, 1)
    last_digits = tree.scalar(slack(site.iteration.value(site.base)), site.x)
    return Evidence(
        scale=scale,
        residual=residual,
        floor=rounding.floor,
        distance=abs(directions.newton) + abs(rest),
        gain=directions.gain + jnp.sum(rest * directions.slope) / 2,
        has_curvature=directions.taken > 0,
        x_rounding=rounding.of_point,
        value_rounding=last_digits + 4 * rounding.value,
        fall=scale.value - probes.lowest.value,
        is_undercut=probes.survey.is_undercut | probes.is_saddle,
        hidden=jnp.maximum(directions.hidden, _hidden_by_coupling(site, probes)),
        beyond_turn=directions.beyond_turn,
        is_saturated=probes.survey.is_level & probes.survey.is_nonconvex,
        penalty=None if prox is None else _penalty(site),
    )


def scale_of(site: Site, rounding: Rounding, diagonal: jax.Array) -> Scale:
    """The scale of a point, whose Hessian has about this diagonal."""
    sizes = jnp.minimum(site.travel, abs(site.x))
    return Scale(
        accuracy=accuracy(site.base.x),
        value=site.value,
        progress=site.progress,
        sizes=sizes,
        spacing=rounding.x,
        diagonal=diagonal,
    )


def on_plateau(site: Site, probes: Probes) -> jax.Array:
    """The variables that matter elsewhere, and not here."""
    diagonal = jnp.where(site.has_fresh_model, site.diagonal, probes.scaling.diagonal)
    return probes.survey.on_plateau(diagonal)


def _hidden_by_coupling(site: Site, probes: Probes) -> jax.Array:
    """What a soft variable may have to gain, if the prox ties it to stiff ones.

    The gradient mapping then has their rounding and their curvature in every entry.
    """
    if not site.is_coupled:
        return tree.scalar(0, site.x)
    slope = jnp.maximum(abs(site.slope_at(site.base, probes.step)), abs(probes.rounding.gradient))
    newton = tree.ratio(slope, probes.survey.curvature, jnp.inf)
    return jnp.max(slope * jnp.minimum(newton, jnp.max(abs(site.x), initial=0)), initial=0)


def _penalty(site: Site) -> ProxShare:
    iteration, point = site.iteration, site.base
    mapping = iteration.mapping(point, iteration.mapping_step(point))
    slope, rest = (
        tree.norm(tree.sub(mapping, point.grad), site.norm),
        tree.scalar(point.value, point.x),
    )
    doubt = jnp.inf if site.is_coupled else jnp.sum(abs(tree.real(mapping) * site.x))
    return ProxShare(iteration.prox.value(point.x), slope, rest, doubt)
