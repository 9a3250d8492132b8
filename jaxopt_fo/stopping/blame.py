"""Which condition a point fails first, and which variable is most to blame."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.rules.abilities import preconditioner_of
from jaxopt_fo.solve.diagnosis import Cause, Diagnosis
from jaxopt_fo.stopping import evidence
from jaxopt_fo.stopping.probes.sequence import Probes
from jaxopt_fo.stopping.probes.site import Site
from jaxopt_fo.stopping.verdict import Evidence, PointVerdict

Finding = tuple[Any, Cause, jax.Array]  # whether it holds, and the blame on each variable


def by_gradient(site: Site, verdict: PointVerdict) -> Diagnosis:
    """Where there are no probes."""
    return _first(site, _of_gradient(site, verdict))


def by_probes(site: Site, verdict: PointVerdict, probes: Probes, found: Evidence) -> Diagnosis:
    sizes, alone = site.sizes, evidence.on_plateau(site, probes)
    idle = jnp.where(jnp.any(alone), alone.astype(sizes.dtype), probes.directions.reach)
    findings = [
        *_of_gradient(site, verdict),
        (~verdict.determined, Cause.PLATEAU, idle),
        (~verdict.lowest, Cause.LOWER_POINT, abs(probes.lowest.x - site.x) / sizes),
        (~verdict.converged, Cause.DISTANCE, found.distance / sizes),
        (~verdict.resolved, Cause.VALLEY, probes.directions.reach),
        (~jnp.asarray(verdict.penalty_felt), Cause.PENALTY, jnp.zeros_like(sizes)),
    ]
    return _first(site, findings)


def _of_gradient(site: Site, verdict: PointVerdict) -> list[Finding]:
    slope = site.slope_at(site.base, site.iteration.mapping_step(site.base))
    is_broken, has_value = ~jnp.isfinite(slope), jnp.isfinite(site.value)
    has_no_derivative = ~jnp.isfinite(tree.real(site.base.grad))
    metric = preconditioner_of(site.iteration.rule)
    is_misled = metric is not None and ~verdict.stationary & metric.is_indefinite_at(site.base.grad)
    return [
        (~has_value, Cause.NONE, jnp.zeros_like(slope)),
        (jnp.any(is_broken), Cause.DERIVATIVE, has_no_derivative.astype(slope.dtype)),
        (is_misled, Cause.PRECONDITIONER, jnp.zeros_like(slope)),
        (~verdict.stationary, Cause.SLOPE, abs(slope)),
    ]


def _first(site: Site, findings: list[Finding]) -> Diagnosis:
    cause, blame = jnp.int32(Cause.NONE), jnp.zeros_like(site.x)
    for holds, its_cause, its_blame in reversed(findings):
        cause, blame = tree.where(holds, (int(its_cause), its_blame), (cause, blame))
    in_users_order = tree.real(unpacked(tree.real_form(site.base.x)[1](blame)))
    is_most = in_users_order == jnp.max(in_users_order, initial=0)
    return Diagnosis(cause, tree.first_place(is_most & (in_users_order > 0)))
