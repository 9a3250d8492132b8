"""The measurement of a constrained point, for the judge in `kkt.py`. It forms no Jacobian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.constrained.kkt import Accuracy, Error, Kkt, KktVerdict, shares
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.constrained.units import weighted
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.linalg.estimates import geometric_mean, magnitudes
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.prox.box import Box
from jaxopt_fo.solve.diagnosis import Cause, Diagnosis
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.iteration import Iteration

EVALUATIONS = 4  # of the objective near the point, which show its curvature and its rounding
_NUDGE = 16  # units in the last place, by which they move x
_SHORT = 0.1  # the share of x that a step may move, so as not to leap across a curved set
_OUTLIER = 30  # times the usual size of a penalty's entries, beyond which one counts no further


class CompositeProblem(NamedTuple):
    """f(x) + g(x) + h(c(x)). The iteration has the prox of g, and the terms h and c."""

    objective: Evaluate
    iteration: Iteration
    goal: Goal
    terms: Terms


class Slopes(NamedTuple):
    """For each variable, in the structure of x."""

    left: Tree  # the size of the Lagrangian's gradient mapping
    own: Tree  # of the objective's gradient
    pull: Tree  # |J|ᵀ|s|
    size: Tree  # of all its terms
    stiffness: Tree  # |H||x|, for the Hessian of the Lagrangian
    is_held: Tree  # by a bound or a kink


def measure(problem: CompositeProblem, point: Point, multipliers: jax.Array) -> Kkt:
    """The record of a point at which f is known. It takes `EVALUATIONS` more evaluations."""
    objective, iteration, goal, terms = problem
    x, eps = point.x, tree.eps(point.x)
    c, pull = terms.linearise(x)
    sizes = abs(c) + terms.along(x, x)
    inside, exact = terms.project(c), terms.where_exact(c, multipliers, sizes)
    prices = terms.prices(multipliers, sizes)

    slopes = measure_slopes(objective, iteration.prox, terms, point, multipliers, prices)
    lengths, own_lengths = _lengths(iteration.prox, x, slopes)
    reach = terms.along(x, own_lengths)
    worth, usual = terms.trimmed(exact, reach, _OUTLIER)
    size, rounding = reach + worth + usual, eps * terms.pooled(sizes)

    own, stiffness, pulls = map(tree.real, (slopes.own, slopes.stiffness, slopes.pull))
    # Multipliers that are huge and cancel would hide any slope of f behind their rounding.
    weights = jnp.where(tree.real(slopes.is_held) > 0, 0.0, tree.real(lengths))
    hidden = eps * jnp.sum(jnp.where(own > eps * stiffness, weights * pulls, 0.0))
    penalties = jnp.sum(prices * worth)
    extent = tree.real(_sizes(x))
    work = jnp.sum((tree.real(slopes.size) + stiffness) * extent) + abs(tree.scalar(point.value, x))
    lagrangian = point._replace(grad=tree.add(point.grad, pull(multipliers)))
    return Kkt(
        slope=Error(
            miss=tree.real(slopes.left),
            size=tree.real(slopes.size),
            rounding=eps * (tree.real(slopes.size) + stiffness),
        ),
        violation=Error(abs(c - inside), size, rounding),
        complementarity=Error(abs(inside - exact), size, rounding),
        residual=goal.residual(iteration, lagrangian),
        lengths=tree.real(lengths),
        steep=tree.ratio(work, jnp.maximum(extent, geometric_mean(extent)), jnp.inf),
        prices=prices,
        stake=jnp.sum(own * tree.real(own_lengths)) + penalties,
        cancellation=tree.ratio(hidden, jnp.sum(weights * own) + penalties),
    )


def measure_slopes(
    evaluate: Evaluate,
    prox: Prox | None,
    terms: Terms,
    point: Point,
    multipliers: jax.Array,
    prices: jax.Array,
) -> Slopes:
    """The gradient of the Lagrangian, and what it is made of."""
    x, pull, nudge = point.x, terms.linearise(point.x)[1], _NUDGE * tree.eps(point.x)
    slope = tree.add(point.grad, pull(multipliers))

    def change(move: Tree) -> Tree:
        near = tree.add_scaled(x, nudge, move)
        near = near if prox is None else prox.project(near)
        there = tree.add(evaluate(near).grad, terms.linearise(near)[1](multipliers))
        return tree.scale(1 / nudge, tree.sub(there, slope))

    own, pulls = _sizes(point.grad), magnitudes(pull, prices)
    size = tree.add(own, pulls)
    if prox is None or prox.exact_mapping:
        left = mapping(prox, x, slope)
    else:
        left, size = _coupled_mapping(prox, x, slope, size)
    is_held = jax.tree.map(lambda a, b: ((a == 0) & (b != 0)).astype(a.real.dtype), left, slope)
    return Slopes(_sizes(left), own, pulls, size, magnitudes(change, x, EVALUATIONS), is_held)


def mapping(prox: Prox | None, x: Tree, slope: Tree) -> Tree:
    """The slope without what the prox holds."""
    if prox is None:
        return slope
    if prox.exact_mapping:
        return prox.gradient_mapping(x, slope, _instant(x))
    return _coupled_mapping(prox, x, slope, _sizes(slope))[0]


def _instant(x: Tree) -> float:
    """A step so short that nothing but a bound or a kink hides a slope."""
    return float(jnp.finfo(tree.scalar_dtype(x)).tiny) ** 0.75


def _coupled_mapping(prox: Prox, x: Tree, slope: Tree, size: Tree) -> tuple[Tree, Tree]:
    """The gradient mapping, and the size of its terms, from that of the slope's.

    Entries that the prox couples share one step. Those at zero have no say in it.
    """
    extent = prox._pooled(_sizes(x))
    level = tree.entrywise(tree.ratio, prox._pooled(weighted(_sizes(x), size)), extent)
    steps = jax.tree.map(
        lambda far, steep: jnp.where(steep > 0, _SHORT * far / steep, _instant(x)), extent, level
    )
    moved = tree.sub(x, weighted(steps, slope))
    landed = prox._with_steps(moved, steps)
    left = tree.entrywise(jnp.divide, tree.sub(x, landed), steps)
    # An entry that the prox leaves alone keeps its slope, which x − (x − step·slope) would round.
    is_alone = jax.tree.map(lambda a, b, far: (a == b) & (far == 0), landed, moved, extent)
    return jax.tree.map(jnp.where, is_alone, slope, left), tree.add_scaled(size, 1 / _SHORT, level)


def _lengths(prox: Prox | None, x: Tree, slopes: Slopes) -> tuple[Tree, Tree]:
    """The size of each variable; and the same, or zero if that is only its distance from zero.

    A bound or a curvature gives a variable a length that does not depend on the origin.
    """
    sizes = _sizes(x)
    if prox is None:
        room = optax.tree.full_like(sizes, jnp.inf)
    elif isinstance(prox, Box):
        room = jax.tree.map(lambda a, low, high: jnp.minimum(a - low, high - a), x, *prox.limits(x))
    else:  # any other set or penalty has an origin of its own
        room = sizes

    def own_length(size: jax.Array, room: jax.Array, g: jax.Array, bend: jax.Array) -> jax.Array:
        return jnp.minimum(room, jnp.where(bend > 0, size * (g / bend), jnp.inf))

    own = tree.entrywise(own_length, sizes, room, slopes.own, slopes.stiffness)
    lengths = jax.tree.map(jnp.minimum, sizes, own)
    return lengths, jax.tree.map(lambda a, b: jnp.where(b < jnp.inf, a, 0.0), lengths, own)


def _sizes(x: Tree) -> Tree:
    return jax.tree.map(abs, x)


def diagnosis(
    record: Kkt, accuracy: Accuracy, verdict: KktVerdict, x: Tree, tol: Scalar | None
) -> Diagnosis:
    """Which condition a point like x misses, and in which variable."""
    restore = tree.real_form(_sizes(x))[1]
    misses = shares(record, accuracy) if tol is None else record.slope.miss
    blame = tree.real(tree.cast_like(unpacked(restore(misses)), unpacked(x)))
    is_most = (verdict.slope > 1) & (blame == jnp.max(blame, initial=0))
    cause = jnp.where(verdict.slope > 1, jnp.int32(Cause.SLOPE), int(Cause.GAP))
    cause = jnp.where(verdict.success, int(Cause.NONE), cause)
    return Diagnosis(cause, tree.first_place(is_most))
