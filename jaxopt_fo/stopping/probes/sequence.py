"""The stages of the probes in their order: where the next is wanted, and what it has shown."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.objective.questions import Evaluation, Wanted
from jaxopt_fo.solve.goal import accuracy
from jaxopt_fo.stopping.probes import length, rounding, survey, zero
from jaxopt_fo.stopping.probes.diagonal import Diagonal, first_lengths
from jaxopt_fo.stopping.probes.directions import Directions
from jaxopt_fo.stopping.probes.length import Bend
from jaxopt_fo.stopping.probes.rounding import Rounding
from jaxopt_fo.stopping.probes.site import Sample, Site
from jaxopt_fo.stopping.probes.survey import Survey
from jaxopt_fo.stopping.probes.symmetry import symmetric
from jaxopt_fo.stopping.verdict import FLOOR, SETTLED

_OPENING, _ZERO, _ROUNDING, _SCALING, _DIRECTIONS, _SURVEY, _DONE = range(7)


class Request(NamedTuple):
    """What an examination asks of the probes."""

    wanted: Any  # any at all
    small: Any  # the gradient is within the tolerance
    stalled: Any  # the method has; with neither, the probes go on only at the floor
    budget: Any  # of directions that the slope leads


class Lowest(NamedTuple):
    value: jax.Array
    x: jax.Array


class Probes(NamedTuple):
    """Where the probes stand, and what each stage has found."""

    plan: Request
    stage: jax.Array
    move: jax.Array  # the next one
    tries: jax.Array  # of that move
    step: jax.Array  # of the gradient mapping
    lowest: Lowest
    is_saddle: jax.Array  # the search for one has gone down a concave direction
    rounding: Rounding
    scaling: Diagonal
    directions: Directions
    survey: Survey

    @property
    def are_done(self) -> jax.Array:
        return self.stage == _DONE

    def reopened(self) -> "Probes":
        """For another point. The opening overwrites all else."""
        return self._replace(stage=jnp.int32(_OPENING))


class Outcome(NamedTuple):
    """Of one probe."""

    base: Point  # the point in question, or a better one with zeros in it
    is_elsewhere: jax.Array  # it is the latter
    probes: Probes
    evaluations: jax.Array


def wanted(site: Site, probes: Probes) -> Wanted:
    """The next probe. The opening only makes the plan, and needs none."""
    return Wanted(Evaluation(_target(site, probes)), probes.stage != _OPENING, site.base)


def told(site: Site, probes: Probes, trial: Point, plan: Callable[[Point], Request]) -> Outcome:
    """Take in the answer to what was `wanted`."""
    is_opening, is_zero = probes.stage == _OPENING, probes.stage == _ZERO
    is_better = is_zero & zero.is_better(site, trial)
    base = tree.where(is_better, trial, site.base)
    following = flow.cond(
        is_opening | is_zero,
        lambda: _begin(site._replace(base=base), plan(base), probes),
        lambda: _observe(site, probes, trial),
    )
    return Outcome(base, is_better, following, (~is_opening).astype(jnp.int32))


def blank_probes(site: Site) -> Probes:
    """With no plan."""
    no = jnp.array(False)
    return unprobed(site, Request(wanted=no, small=no, stalled=no, budget=jnp.int32(0)))


def unprobed(site: Site, plan: Request) -> Probes:
    """Before the first probe."""
    step = site.iteration.mapping_step(site.base)
    slope, guess = site.clear_slope(step), Rounding.unmeasured(site)
    move = guess.move(site, slope)
    return Probes(
        plan=plan,
        stage=jnp.where(plan.wanted & jnp.any(move != 0), jnp.int32(_ROUNDING), _DONE),
        move=move,
        tries=jnp.int32(0),
        step=step,
        lowest=Lowest(site.value, site.x),
        is_saddle=jnp.array(False),
        rounding=guess,
        scaling=Diagonal.unmeasured(guess),
        directions=Directions.unmeasured(site, slope, plan.budget),
        survey=Survey.unmeasured(slope),
    )


def newton_step(site: Site, probes: Probes) -> jax.Array:
    """The best that is known of it."""
    if site.model is None:
        return probes.directions.newton
    return jnp.where(site.has_model, tree.real(site.model.plain), probes.directions.newton)


def _begin(site: Site, plan: Request, before: Probes) -> Probes:
    """At the opening, and again after the probe at zero, which would make twins of all."""
    probes, is_opening = unprobed(site, plan), before.stage == _OPENING
    suspects = flow.cond(
        is_opening & plan.wanted,
        lambda: symmetric(site, probes.directions.slope, probes.rounding),
        lambda: before.directions.symmetric,
    )
    tries_zero = is_opening & (probes.stage != _DONE) & zero.is_worth_trying(site)
    return probes._replace(
        stage=jnp.where(tries_zero, _ZERO, probes.stage),
        directions=probes.directions._replace(symmetric=suspects),
    )


def _target(site: Site, probes: Probes) -> Tree:
    """Where to evaluate next."""
    near = jnp.where(probes.stage == _ZERO, zero.target(site), site.x + probes.move)
    far = probes.survey.target(site.x, site.start, newton_step(site, probes))
    return site.feasible(jnp.where(probes.stage == _SURVEY, far, near))


def _observe(site: Site, probes: Probes, trial: Point) -> Probes:
    """Take in a probe."""
    is_rounding, is_survey = probes.stage == _ROUNDING, probes.stage == _SURVEY
    found = Lowest(site.value_at(trial), tree.real(trial.x))
    probes = probes._replace(
        step=jnp.where(is_rounding, site.iteration.probing_step(site.base, trial), probes.step),
        tries=probes.tries + 1,
        lowest=tree.where(found.value < probes.lowest.value, found, probes.lowest),
        survey=probes.survey.noted(site, trial),
    )
    sample = site.sample(trial, probes.step)
    return flow.switch(
        jnp.where(is_rounding, 0, jnp.where(is_survey, 2, jnp.int32(1))),
        [
            lambda: _after_rounding(site, probes, trial, sample),
            lambda: _after_move(site, probes, sample),
            lambda: _surveying(
                probes, probes.survey.measured(sample, site.slope_at(site.base, probes.step))
            ),
        ],
    )


def _after_rounding(site: Site, probes: Probes, trial: Point, sample: Sample) -> Probes:
    """After δ: make it longer, or go on to the scaling."""
    slope, floor = site.slope_at(site.base, probes.step), rounding.floor_between(site, trial)
    found = probes.rounding.measured(sample, slope, floor)
    reported = site.slope_at(site.base, site.iteration.mapping_step(site.base))
    at_floor = tree.norm(reported, site.norm) <= FLOOR * found.floor
    goes_on = probes.plan.small | probes.plan.stalled | at_floor
    is_blocked = (sample.move == 0) & (reported == 0)  # by a bound, so go the other way
    lengths = first_lengths(site, found)
    onward = probes._replace(
        stage=jnp.where(goes_on, jnp.int32(_SCALING), _DONE),
        move=jnp.where(is_blocked, -1, 1) * jnp.sign(probes.move) * lengths,
        tries=jnp.int32(0),
        rounding=found,
        scaling=probes.scaling._replace(lengths=lengths),
        directions=probes.directions._replace(slope=slope),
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
    seeks_dip = ~is_scaling & ~slope_leads
    bend = Bend.of(site, sample, directions.slope, probes.rounding, is_first)

    may_grow = is_scaling & ~is_spent
    weak = may_grow & scaling.weak(sample, probes.move)
    has_overshot = may_grow & scaling.has_overshot(sample)
    back = probes._replace(
        move=jnp.sign(sample.move) * scaling.lengths, tries=jnp.int32(length.TRIES)
    )

    has_found_none = is_spent & ~bend.is_curved
    is_flat = slope_leads & has_found_none
    may_hide = (slope_leads & ~is_first) | (is_scaling & has_found_none)
    directions = tree.where(slope_leads, directions.tried(site, scaling, sample, bend), directions)
    lengthened = directions.lengthened(bend, is_flat)
    value_rounding = jnp.maximum(probes.rounding.value, bend.value_rounding)
    probes = probes._replace(
        is_saddle=probes.is_saddle | (seeks_dip & bend.is_concave & (sample.rise < 0)),
        rounding=probes.rounding._replace(value=value_rounding),
        scaling=tree.where(is_scaling, scaling.measured(sample, bend.is_curved), scaling),
        directions=tree.where(may_hide, lengthened, directions),
    )
    again = probes._replace(
        stage=jnp.where(is_spent, _SURVEY, probes.stage),
        move=bend.next_length(weak, seeks_dip) * probes.move,
    )
    is_measured = (bend.is_curved & ~jnp.any(weak)) | is_flat
    seen = tree.where(is_flat, (0, 1, 0), (sample.change, bend.curvature, bend.slope))
    probes = flow.cond(
        is_measured & ~has_overshot,
        lambda: _next_direction(site, probes, sample.move, *seen),
        lambda: tree.where(has_overshot, back, again),
    )
    chosen: Probes = tree.where(probes.stage == _SURVEY, _begin_survey(site, probes), probes)
    return chosen


def _next_direction(
    site: Site, probes: Probes, s: Any, y: Any, curvature: Any, slope: Any
) -> Probes:
    directions = probes.directions.measured(s, y, curvature, slope)
    directions, move, is_wanted = directions.following(site, probes.scaling, s, y, curvature)
    stage = jnp.where(is_wanted, jnp.int32(_DIRECTIONS), _SURVEY)
    return probes._replace(stage=stage, move=move, tries=jnp.int32(0), directions=directions)


def _begin_survey(site: Site, probes: Probes) -> Probes:
    value, gain, x_rounding = abs(site.value), probes.directions.gain, probes.rounding.of_point
    has_gain = gain > accuracy(site.base.x) ** 2 * value
    may_be_stationary = probes.plan.small | (probes.directions.taken > 0)
    may_pass = may_be_stationary & (gain <= SETTLED * value + x_rounding)
    slope = site.slope_at(site.base, probes.step)
    begun = probes.survey.begun(
        takes_newton=has_gain & ~probes.plan.small,
        lone_move=jnp.where(
            probes.plan.small, 0.0, survey.lone_move(site, slope, probes.rounding, probes.scaling)
        ),
        shrinks=x_rounding > SETTLED * value,
        release=survey.release(site, slope),
        idle=survey.idle(site, probes.scaling, slope) & may_pass,
    )
    return _surveying(probes, begun)


def _surveying(probes: Probes, survey: Survey) -> Probes:
    stage = jnp.where(survey.is_done, _DONE, jnp.int32(_SURVEY))
    return probes._replace(stage=stage, survey=survey)
