"""The evidence that only a sum of squares has: from its Jacobian, and from being a fit at all."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Residuals
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.core.rule import Newton
from jaxopt_fo.core.squares import jacobian
from jaxopt_fo.engine import evidence
from jaxopt_fo.engine.probes import survey
from jaxopt_fo.engine.probes.sequence import Plan, Probes, unprobed
from jaxopt_fo.engine.probes.site import FRESH, Site
from jaxopt_fo.engine.probes.symmetry import symmetric
from jaxopt_fo.engine.verdict import FLOOR, SETTLED, Evidence
from jaxopt_fo.methods.orthogonal import orthogonalised

# The rank is tried at x, and at x times two to these powers: for its even entries, and the odd.
# A curve shows its shape over about two decades of a width, which sets the step. Unequal factors
# change the ratio of a position to its width, which equal ones cannot.
_EQUAL_POWERS = [(power, power) for power in (*range(-5, -45, -6), 10)]
_ELSEWHERE = 2.0 ** np.array([(0, 0), *_EQUAL_POWERS, (5, 0), (0, 5), (10, 0), (0, 10)])
_REGULAR = 1e-2  # the sine of each column's angle to those before it, in a Jacobian of clear rank
_DEPENDENT = 4  # times eps: such a sine that is only rounding


class _RankSearch(NamedTuple):
    tried: jax.Array
    is_flat: jax.Array  # some parameters stand in for each other at x
    is_regular: jax.Array  # and none do at the last point tried
    null: jax.Array  # the move in which they do at x


def added(found: Evidence, site: Site, probes: Probes, gained: Any) -> Evidence:
    """The evidence of the probes, with whatever a fit adds.

    Its model has seen every direction, but large residuals can belie it. That shows when a restart
    has not `gained` anything.
    """
    if site.walker.evaluate.is_fit:
        has_lost_variable = jnp.any(evidence.on_plateau(site, probes))
        is_stationary = probes.plan.small | (found.residual <= FLOOR * found.floor)
        found = found._replace(
            is_fit_on_plateau=has_lost_variable | _has_lost_rank(site, probes, is_stationary),
            is_saturated=probes.survey.is_level,  # even a convex fit must depend on something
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
    return found._replace(distance=distance, gain=gain, has_model=True)


def of_model(site: Site, newton: Newton, residual: jax.Array) -> tuple[Evidence, Any]:
    """What the model says with no probe, and whether there is a reason to doubt it."""
    guess = unprobed(site, Plan(wanted=False, small=False, stalled=False, budget=0))
    slope, diagonal = guess.directions.slope, tree.real(newton.diagonal)
    scale = evidence.scale_of(site, guess.rounding, diagonal)
    noise = jnp.where(slope != 0, diagonal * guess.rounding.x, 0.0)
    distance, gain = map(jnp.maximum, _left_by(newton.step, site), _left_by(newton.plain, site))
    found = Evidence(scale, residual, tree.norm(noise, site.norm), distance, gain, has_model=True)

    has_leapt = ~jnp.all(abs(tree.real(newton.since)) <= scale.allows(FRESH))
    may_be_plateau = jnp.any(survey.idle(site, guess.scaling, slope))
    may_be_saddle = jnp.any(symmetric(site, slope, guess.rounding))
    return found, newton.singular | has_leapt | may_be_plateau | may_be_saddle


def _has_lost_rank(site: Site, probes: Probes, is_stationary: Any) -> Any:
    """Whether some parameters stand in for each other here, and not at other multiples of x."""
    residuals = site.walker.evaluate.residuals
    if site.model is None or residuals is None:
        return False

    parity = np.arange(site.x.size).reshape(site.x.shape) % 2
    factors, has_null = tree.scalar(_ELSEWHERE[:, parity], site.x), probes.directions.has_null

    def look(search: _RankSearch) -> _RankSearch:
        factor = jnp.take(factors, search.tried, axis=0, mode="clip")
        sine, move = _weakest_direction(jacobian(residuals, site.feasible(factor * site.x)))
        is_here = search.tried == 0
        # The probes have few directions, and may miss one in which the Jacobian is all rounding.
        is_dependent = is_stationary & (sine <= _DEPENDENT * tree.eps(site.x))
        is_regular = sine > _REGULAR
        return _RankSearch(
            tried=search.tried + 1,
            is_flat=search.is_flat & (~is_here | (has_null & ~is_regular) | is_dependent),
            is_regular=~is_here & is_regular,
            null=jnp.where(is_here, move.reshape(site.x.shape), search.null),
        )

    def going(search: _RankSearch) -> jax.Array:
        return search.is_flat & (search.tried < len(_ELSEWHERE)) & ~search.is_regular

    first = _RankSearch(jnp.int32(0), site.model.singular, jnp.array(False), 0 * site.x)
    end = flow.while_loop(going, look, flow.like(first, site.x))
    return flow.cond(
        end.is_regular & ~has_null,
        lambda: ~_is_held_by_residuals(site, residuals, end.null),
        lambda: end.is_regular,
    )


def _weakest_direction(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least sine of a column's angle to those before it, and the move in which they cancel."""
    largest = jnp.max(abs(columns), axis=1)
    units = tree.ratio(columns, largest[:, None])
    triangle = orthogonalised(units)[1]
    sines = tree.ratio(jnp.diagonal(triangle), jnp.linalg.norm(units, axis=1))
    is_weakest = tree.only_first(sines == jnp.min(sines))
    regular = triangle + jnp.diag((is_weakest | (sines == 0)).astype(triangle.dtype))
    move = jax.scipy.linalg.solve_triangular(regular, is_weakest.astype(triangle.dtype))
    return jnp.min(sines), tree.ratio(move, largest, move)


def _is_held_by_residuals(site: Site, residuals: Residuals, move: jax.Array) -> jax.Array:
    """Whether the Hessian's term Σ rᵢ∇²rᵢ is clearly positive along a move that J does not feel.

    So it is where two rates merge at a true minimum. Along a valley the residuals bend only in ways
    that other parameters can undo, and those are orthogonal to r.
    """
    lengths = tree.scalar([0, FRESH], site.x) * tree.ratio(1.0, jnp.max(abs(move) / site.sizes))
    r, near = jax.lax.map(lambda t: residuals(unpacked(site.feasible(site.x + t * move))), lengths)
    bend = near - r
    is_real = tree.norm(bend) > tree.eps(site.x) ** 0.5 * tree.norm(r)
    return is_real & (tree.dot(r, bend) > _REGULAR * tree.norm(r) * tree.norm(bend))


def _left_by(step: Tree, site: Site) -> tuple[jax.Array, jax.Array]:
    """The distance in each variable, and the gain, that a Newton step says are left."""
    return abs(tree.real(step)), -tree.dot(step, site.base.grad) / 2
