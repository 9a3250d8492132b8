"""Where a solve starts again, and in which units.

It goes on from a probe that was clearly lower; or after a stall from where it is, with each
variable in units of its probe. Beyond that it has up to two second attempts.

- From the start again, with each variable in units of its own size. At a point that is stationary
  and has converged, the variable with the largest Dᵢxᵢ² keeps its value: a height that began in the
  wrong unit would drag the others along once more.
- From far along a valley or a plateau: the end of the Newton step, if the method cannot get there;
  and otherwise x with its flat variables much smaller, or at their starts if those are smaller.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.solve.diagnosis import Cause
from jaxopt_fo.solve.goal import slack
from jaxopt_fo.solve.result import RUNNING, Status
from jaxopt_fo.solve.state import NEVER, RESTART_ELSEWHERE, RESTART_HERE, Report, Restarts, Solve
from jaxopt_fo.stopping import evidence
from jaxopt_fo.stopping.decision import Action, RestartReasons
from jaxopt_fo.stopping.probes import diagonal
from jaxopt_fo.stopping.probes.sequence import Probes, newton_step
from jaxopt_fo.stopping.probes.site import Site
from jaxopt_fo.stopping.verdict import SETTLED, PointVerdict

_SMALLER = 1024  # the divisor of flat variables in a second attempt
_GRACE = 100  # steps that it gets, beyond as many as the solve has taken


class Lead(NamedTuple):
    """What the probes leave for the next move."""

    lowest: Tree  # the best of their points
    near_start: Tree  # the starts of the second attempts
    along_valley: Tree
    sizes: Tree  # of the variables

    @classmethod
    def without_probes(cls, x: Tree) -> "Lead":
        return cls(x, x, x, own_sizes(x))

    @classmethod
    def of(cls, site: Site, probes: Probes, verdict: PointVerdict) -> "Lead":
        restore = tree.real_form(site.base.x)[1]
        sizes = restore(probes.scaling.lengths / diagonal.share(site.base.x))
        return cls(
            lowest=restore(probes.lowest.x),
            near_start=site.feasible(_near_start(site, probes, verdict)),
            along_valley=site.feasible(_along_valley(site, probes, verdict)),
            sizes=jax.tree.map(jnp.abs, sizes),
        )


def _near_start(site: Site, probes: Probes, verdict: PointVerdict) -> jax.Array:
    """The start, but for the variable whose size matters most.

    If that began far off, as a height in the wrong unit does, its slope has dragged the others
    along, and would do so again. A solve that has stuck on its way has found no such size.
    """
    weight = probes.scaling.diagonal * site.x * site.x
    is_heaviest = tree.only_first(weight == jnp.max(weight, initial=0))
    has_settled = verdict.stationary & verdict.converged
    has_others = site.variables > 1  # or the attempt would begin where this one has ended
    return jnp.where(is_heaviest & has_settled & has_others, site.x, site.start)


def _along_valley(site: Site, probes: Probes, verdict: PointVerdict) -> jax.Array:
    """A valley leads to the end of the Newton step. Where that shows nothing, it mostly leads from
    large values to smaller ones."""
    x, x0 = site.x, site.start
    has_grown = (x0 != 0) & (abs(x) > abs(x0))
    smaller = jnp.where(_flat(site, probes), jnp.where(has_grown, x0, x) / _SMALLER, x)
    return jnp.where(verdict.converged, smaller, x + newton_step(site, probes))


def reasons(site: Site, probes: Probes, verdict: PointVerdict) -> RestartReasons:
    has_ceased_to_matter = probes.survey.idle & probes.scaling.is_mute & (site.travel > 0)
    is_singular = site.model is not None and site.model.singular
    is_out_of_reach = verdict.stationary & ~verdict.converged
    is_in_valley = jnp.any(probes.directions.in_valley) & ~verdict.is_exact
    return RestartReasons(
        has_strayed=jnp.any(has_ceased_to_matter) | is_singular | is_in_valley,
        is_flat=jnp.any(_flat(site, probes)) | is_out_of_reach,
    )


def _flat(site: Site, probes: Probes) -> jax.Array:
    return evidence.on_plateau(site, probes) | probes.directions.in_valley


def restarted(
    judged: Solve, report: Report, action: Action, lead: Lead, before: Solve
) -> tuple[Solve, Tree]:
    """The solve at the point from which it starts again, and the sizes of the variables there."""
    so_far = before.restarts
    x = tree.where(action.to_probe, lead.lowest, report.x)
    nearby = (
        x,
        lead.sizes,
        so_far._replace(made=so_far.made + 1, value=report.value, step=before.steps),
    )

    x = tree.where(action.along_valley, lead.along_valley, before.best.x)
    x = tree.where(action.to_start, lead.near_start, x)
    afar = x, own_sizes(x), _for_attempt(so_far, action, judged, before.steps)
    goes_far = action.to_start | action.along_valley | action.to_best
    x, sizes, restarts = tree.where(goes_far, afar, nearby)

    here = judged.position.here._replace(x=x)
    solve = judged._replace(
        position=judged.position._replace(here=here, stalled=jnp.array(False)),
        phase=jnp.where(action.to_probe | goes_far, jnp.int32(RESTART_ELSEWHERE), RESTART_HERE),
        status=jnp.int32(RUNNING),
        tolerance=judged.tolerance._replace(ceiling=jnp.array(0.0)),
        restarts=restarts,
    )
    return solve, sizes


def own_sizes(x: Tree) -> Tree:
    """The units of variables of which nothing else is known."""
    return jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1.0, jnp.abs(leaf)), x)


def _for_attempt(so_far: Restarts, action: Action, judged: Solve, steps: jax.Array) -> Restarts:
    """A success gives way only to a clearly lower value, and a failure to one that is as low.

    But a value as low as that of a plateau is on the same plateau.
    """
    best, is_on_plateau = judged.best.value, judged.diagnosis.cause == Cause.PLATEAU
    has_passed = action.status == Status.CONVERGED
    must_fall = has_passed | is_on_plateau
    to_beat = jnp.where(must_fall, best - SETTLED * abs(best), best + slack(best))
    is_long_shot = action.along_valley | (action.to_start & has_passed)
    return Restarts.none(best)._replace(
        step=steps,
        to_beat=jnp.where(action.to_best, jnp.inf, to_beat),
        deadline=jnp.where(is_long_shot, 2 * steps + _GRACE, NEVER),
        has_gone_to_start=so_far.has_gone_to_start | action.to_start,
        has_gone_along=so_far.has_gone_along | action.along_valley,
    )
