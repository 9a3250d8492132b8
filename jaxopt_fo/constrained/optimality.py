"""How near a pair of the primal-dual method is to optimal. docs/constraints.md has the conditions.

Each error is a share of the terms that it is made of, so no unit of f, of x or of c changes it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.constrained.primal_dual import PrimalDual, PrimalDualState
from jaxopt_fo.constrained.units import weighted
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.diagnosis import Cause, Diagnosis
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.packing import unpacked

TOLERANCE = 1e-4  # on every error. float32 reaches it on images, and not always a tenth of it.
_ROUNDING = 4  # times eps, of the terms of a sum
_FADED = 1e-3  # the share of its largest size that counts, for what may tend to zero with its error


class Error(NamedTuple):
    """For one condition. The parts may be by entry."""

    miss: jax.Array
    scale: jax.Array
    rounding: jax.Array

    @property
    def share(self) -> jax.Array:
        return jnp.max(jnp.where(self.miss == 0, 0.0, self.miss / self.scale), initial=0)

    @property
    def passes(self) -> jax.Array:
        return jnp.all(self.miss <= TOLERANCE * self.scale + self.rounding)


class Errors(NamedTuple):
    stationary: Error
    uncoupled: Error  # the same for each variable that is in no term
    feasible: Error
    closed: Error  # the duality gap

    @property
    def share(self) -> jax.Array:
        return jnp.max(jnp.stack([error.share for error in self]))

    @property
    def passes(self) -> jax.Array:
        return jnp.all(jnp.stack([error.passes for error in self]))


class Largest(NamedTuple):
    """What the examinations of a solve have seen, by entry."""

    slope: jax.Array  # of f
    terms: jax.Array  # of c


class Pair(NamedTuple):
    """A point, with multipliers that are a subgradient of h at y."""

    point: Point
    s: jax.Array
    c: jax.Array
    y: jax.Array
    slope: Tree  # of the Lagrangian


def pair_at(rule: PrimalDual, state: PrimalDualState, point: Point) -> Pair:
    argument, sigma = rule.arguments(state, point.x, point.grad)[1], rule.dual_steps(state.tuning)
    s, y = rule.terms.conjugate(argument, sigma), rule.terms.with_steps(argument / sigma, 1 / sigma)
    c, pull = rule.terms.linearise(point.x)
    return Pair(point, s, c, y, tree.add(point.grad, pull(s)))


def measure(
    rule: PrimalDual, state: PrimalDualState, pair: Pair, largest: Largest
) -> tuple[Errors, Largest]:
    terms, units, x, g = rule.terms, state.tuning.units, pair.point.x, pair.point.grad
    rounding, size = _ROUNDING * tree.eps(x), units.of_move(x)
    pull, left = units.norm * units.of_multipliers(pair.s), _mapping(rule, state, pair)
    inside = terms.project(pair.c)
    excess = abs(pair.c - inside)
    sizes = flow.cond(jnp.any(excess > 0), lambda: terms.rows(x)[1], lambda: abs(pair.c))
    largest = Largest(jnp.maximum(largest.slope, _flat(g)), jnp.maximum(largest.terms, sizes))

    stationary = Error(
        units.of_slope(left), units.of_slope(g) + pull, rounding * state.tuning.L * size
    )
    alone = jnp.where(_flat(units.coupled) > 0, 0.0, _flat(left))
    own_rounding = rounding * state.tuning.L * _flat(x) / _flat(units.columns)
    uncoupled = Error(alone, largest.slope, own_rounding)
    feasible = Error(excess, sizes + _FADED * largest.terms, jnp.zeros_like(excess))

    # Convexity bounds f(x) + h(c) − the least value by this, with x − x* in the place of x.
    penalty = terms.value(inside)
    young = penalty - terms.value(pair.y) - tree.dot(pair.s, inside - pair.y)
    gap = abs(young) + abs(tree.dot(pair.s, pair.c - inside)) + abs(tree.dot(left, x))
    penalty += 0 if rule.prox is None else rule.prox.value(x)
    scale = jnp.maximum(abs(penalty), abs(tree.dot(g, x)))
    noise = size * (pull + units.of_slope(g) + rounding * state.tuning.L * size)
    closed = Error(gap, scale, rounding * (noise + abs(penalty)))
    return Errors(stationary, uncoupled, feasible, closed), largest


def _mapping(rule: PrimalDual, state: PrimalDualState, pair: Pair) -> Tree:
    """The gradient mapping of the Lagrangian, with the method's own steps."""
    if rule.prox is None:
        return pair.slope
    x, steps = pair.point.x, tree.scale(state.tuning.tau, state.tuning.units.columns)
    if rule.prox.exact_mapping:  # so short that nothing but a bound or a kink hides a slope
        return rule.prox.gradient_mapping(
            x, pair.slope, tree.eps(x) * tree.quick_norm(steps, jnp.inf)
        )
    landed = rule.prox._with_steps(tree.sub(x, weighted(steps, pair.slope)), steps)
    return tree.entrywise(jnp.divide, tree.sub(x, landed), steps)


def _flat(x: Tree) -> jax.Array:
    return tree.ravel(jax.tree.map(abs, x))[0]


def diagnosis(errors: Errors, slope: Tree) -> Diagnosis:
    """For a pair that does not pass, whose Lagrangian has this gradient mapping."""
    is_stationary = errors.stationary.passes & errors.uncoupled.passes
    sizes = abs(tree.real(unpacked(slope)))
    cause = jnp.where(is_stationary, jnp.int32(Cause.GAP), int(Cause.SLOPE))
    return Diagnosis(cause, tree.first_place(~is_stationary & (sizes == jnp.max(sizes, initial=0))))
