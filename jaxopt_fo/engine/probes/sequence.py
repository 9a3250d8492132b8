"""The stages in their order. They share one evaluation: `move` says where, and `observe` learns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.engine.probes import length, rounding
from jaxopt_fo.engine.probes.directions import Directions
from jaxopt_fo.engine.probes.length import Bend
from jaxopt_fo.engine.probes.rounding import Rounding
from jaxopt_fo.engine.probes.scaling import Scaling, first_lengths
from jaxopt_fo.engine.probes.site import Sample, Site
from jaxopt_fo.engine.probes.symmetry import symmetric
from jaxopt_fo.engine.verdict import FLOOR

_ROUNDING, _SCALING, _DIRECTIONS, DONE = range(4)


class Lowest(NamedTuple):
    value: jax.Array
    x: jax.Array


class Probes(NamedTuple):
    """Where the probes stand, and what each stage has found."""

    stage: jax.Array
    move: jax.Array  # the next one
    tries: jax.Array  # of that move
    certain: jax.Array  # whether to go on even if the gradient is above its floor
    step: jax.Array  # of the gradient mapping
    lowest: Lowest
    rounding: Rounding
    scaling: Scaling
    directions: Directions


def begin(site: Site, wanted: Any, budget: Any, certain: Any) -> Probes:
    """Before the first probe."""
    step = site.walker.mapping_step(site.base)
    slope, guess = site.slope_at(site.base, step), Rounding.unmeasured(site)
    move, none = guess.move(site, slope), jnp.zeros_like(slope, bool)
    suspects = flow.cond(wanted, lambda: symmetric(site, slope, guess), lambda: none)
    return Probes(
        stage=jnp.where(wanted & jnp.any(move != 0), jnp.int32(_ROUNDING), DONE),
        move=move,
        tries=jnp.int32(0),
        certain=certain,
        step=step,
        lowest=Lowest(site.value, site.x),
        rounding=guess,
        scaling=Scaling.unmeasured(guess),
        directions=Directions.unmeasured(slope, budget, suspects),
    )


def observe(site: Site, probes: Probes, trial: Point) -> Probes:
    """Take in a probe."""
    is_rounding = probes.stage == _ROUNDING
    step = jnp.where(is_rounding, site.walker.probing_step(site.base, trial), probes.step)
    found = Lowest(site.value_at(trial), tree.real(trial.x))
    lowest = tree.where(found.value < probes.lowest.value, found, probes.lowest)
    probes = probes._replace(step=step, tries=probes.tries + 1, lowest=lowest)
    sample = site.sample(trial, step)
    return flow.cond(
        is_rounding,
        lambda: _after_rounding(site, probes, trial, sample),
        lambda: _after_move(site, probes, sample),
    )


def _after_rounding(site: Site, probes: Probes, trial: Point, sample: Sample) -> Probes:
    """After δ: make it longer, or go on to the scaling."""
    probes = probes._replace(
        directions=probes.directions._replace(slope=site.slope_at(site.base, probes.step))
    )
    floor = rounding.floor_between(site, trial)
    found = probes.rounding.measured(sample, floor)
    reported = site.slope_at(site.base, site.walker.mapping_step(site.base))
    at_floor = tree.norm(reported, site.norm) <= FLOOR * found.floor
    is_blocked = (sample.move == 0) & (reported == 0)  # by a bound, so go the other way
    lengths = first_lengths(site, found)
    onward = probes._replace(
        stage=jnp.where(probes.certain | at_floor, jnp.int32(_SCALING), DONE),
        move=jnp.where(is_blocked, -1, 1) * jnp.sign(probes.move) * lengths,
        tries=jnp.int32(0),
        rounding=found,
        scaling=probes.scaling._replace(lengths=lengths),
    )
    is_too_short = (floor == 0) & (probes.tries < rounding.TRIES)
    longer = probes._replace(move=length.LONGER * probes.move)
    chosen: Probes = tree.where(is_too_short, longer, onward)
    return chosen


def _after_move(site: Site, probes: Probes, sample: Sample) -> Probes:
    """After w or a later direction: take its curvature, or try another length."""
    scaling, directions = probes.scaling, probes.directions
    is_first, is_spent = probes.tries == 1, probes.tries >= length.TRIES
    is_scaling = probes.stage == _SCALING
    slope_leads = ~is_scaling & directions.slope_leads
    bend = Bend.of(site, sample, directions.slope, probes.rounding, is_first)

    may_grow = is_scaling & ~is_spent
    weak = may_grow & scaling.weak(sample, probes.move)
    has_overshot = may_grow & scaling.has_overshot(sample)
    back = probes._replace(
        move=jnp.sign(sample.move) * scaling.lengths, tries=jnp.int32(length.TRIES)
    )

    is_flat = slope_leads & is_spent & ~bend.is_curved  # and then the slope leads no more
    hidden = jnp.where(slope_leads & ~is_first, bend.doubt, 0.0)
    value_rounding = jnp.maximum(probes.rounding.value, bend.value_rounding)
    probes = probes._replace(
        rounding=probes.rounding._replace(value=value_rounding),
        scaling=tree.where(is_scaling, scaling.measured(sample, bend.is_curved), scaling),
        directions=directions._replace(
            budget=jnp.where(is_flat, directions.taken + 1, directions.budget),
            hidden=jnp.maximum(directions.hidden, hidden),
        ),
    )
    again = probes._replace(
        stage=jnp.where(is_spent, DONE, probes.stage),
        move=bend.next_length(weak, seeks_dip=~is_scaling & ~slope_leads) * probes.move,
    )
    is_measured = (bend.is_curved & ~jnp.any(weak)) | is_flat
    seen = tree.where(is_flat, (0, 1, 0), (sample.change, bend.curvature, bend.slope))
    return flow.cond(
        is_measured & ~has_overshot,
        lambda: _next_direction(probes, sample.move, *seen),
        lambda: tree.where(has_overshot, back, again),
    )


def _next_direction(probes: Probes, s: Any, y: Any, curvature: Any, slope: Any) -> Probes:
    directions = probes.directions.measured(s, y, curvature, slope)
    move, is_wanted = directions.following(probes.scaling, s, y, curvature)
    stage = jnp.where(is_wanted, jnp.int32(_DIRECTIONS), DONE)
    return probes._replace(stage=stage, move=move, tries=jnp.int32(0), directions=directions)
