"""The evidence that only a sum of squares has: from its Jacobian, and from being a fit at all.

The undamped step of Levenberg and Marquardt has seen every direction, so it counts where it is
larger than that of the probes. Large residuals can belie it: once a restart has gained nothing, it
counts only if it promises a clear share of the value. If it shows a success with no allowance for
rounding, no probe is needed, unless the Jacobian is singular or out of date, or a variable is
symmetric or has no effect.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.rules.abilities import Newton
from jaxopt_fo.stopping import evidence
from jaxopt_fo.stopping.probes import survey
from jaxopt_fo.stopping.probes.sequence import Probes, blank_probes
from jaxopt_fo.stopping.probes.site import FRESH, Site
from jaxopt_fo.stopping.probes.symmetry import symmetric
from jaxopt_fo.stopping.rank import RankTest
from jaxopt_fo.stopping.verdict import FLOOR, SETTLED, Evidence


def added(
    found: Evidence, site: Site, probes: Probes, gained: Any, has_lost_rank: jax.Array
) -> Evidence:
    """The evidence of the probes, with whatever a fit adds.

    Its model has seen every direction, but large residuals can belie it. That shows when a restart
    has not `gained` anything.
    """
    is_on_plateau = jnp.any(evidence.on_plateau(site, probes)) | has_lost_rank
    found = found._replace(
        is_fit_on_plateau=site.is_fit & is_on_plateau,
        # Even a convex fit must depend on something.
        is_saturated=jnp.where(site.is_fit, probes.survey.is_level, found.is_saturated),
    )
    if (newton := site.model) is None:
        return found
    distance, gain, value = found.distance, found.gain, abs(found.scale.value)
    for step, waived in ((newton.step, SETTLED * value), (newton.plain, jnp.inf)):
        length, promise = _left_by(step, site)
        counts = gained | (promise > waived)
        distance = jnp.maximum(distance, jnp.where(counts, length, 0))
        gain = jnp.maximum(gain, jnp.where(counts, promise, 0))
    gain = jnp.minimum(gain, value)  # a sum of squares has no more to lose
    distance, gain = tree.where(site.has_model, (distance, gain), (found.distance, found.gain))
    return found._replace(distance=distance, gain=gain, has_model=site.has_model)


def of_model(site: Site, newton: Newton, residual: jax.Array) -> tuple[Evidence, Any]:
    """What the model says with no probe, and whether there is a reason to doubt it."""
    guess = blank_probes(site)
    slope, diagonal = guess.directions.slope, tree.real(newton.diagonal)
    scale = evidence.scale_of(site, guess.rounding, diagonal)
    noise = jnp.where(slope != 0, diagonal * guess.rounding.x, 0.0)
    distance, gain = map(jnp.maximum, _left_by(newton.step, site), _left_by(newton.plain, site))
    found = Evidence(scale, residual, tree.norm(noise, site.norm), distance, gain, has_model=True)

    has_leapt = ~jnp.all(abs(tree.real(newton.since)) <= scale.allows(FRESH))
    may_be_plateau = jnp.any(survey.idle(site, guess.scaling, slope))
    may_be_saddle = jnp.any(symmetric(site, slope, guess.rounding))
    return found, newton.singular | has_leapt | may_be_plateau | may_be_saddle


def rank_test(site: Site, probes: Probes, residual: jax.Array) -> Wanted:
    """Only a singular model raises the question."""
    assert site.model is not None
    is_stationary = probes.plan.small | (residual <= FLOOR * probes.rounding.floor)
    x, sizes = site.base.x, tree.real_form(site.base.x)[1](site.sizes)
    question = RankTest(x, sizes, site.iteration.prox, probes.directions.has_null, is_stationary)
    return Wanted(question, site.model.singular, jnp.array(False))


def _left_by(step: Tree, site: Site) -> tuple[jax.Array, jax.Array]:
    """The distance in each variable, and the gain, that a Newton step says are left."""
    return abs(tree.real(step)), -tree.dot(step, site.base.grad) / 2
