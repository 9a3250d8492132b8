"""The evidence that constraints cannot hold."""

import jax
import jax.numpy as jnp

from jaxopt_fo.constrained.optimality import measure_slopes
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Objective
from jaxopt_fo.prox.base import projection
from jaxopt_fo.prox.box import Box
from jaxopt_fo.solve.goal import accuracy, slack
from jaxopt_fo.solve.iteration import Iteration

_LENGTHS = 16  # of the trials, each a quarter of the last
_CLEAR = 64  # times its rounding, from which a violation is real
_BYSTANDER = 1e-2  # the share of the largest violation, below which a row is in no conflict
_REMOTE = 100  # times the size of x, within which the slope that is left must not remove it


def is_least(terms: Terms, iteration: Iteration, x: Tree, weights: jax.Array) -> jax.Array:
    """Whether no point near x violates the constraints noticeably less.

    The trials lie downhill of x, with the variables as they are and in units of their sizes. The
    first would remove a linear violation, however far away that is. Where there is no slope, as at
    the centre of a sphere that x must lie on, they go anywhere, and some must find a rise.
    """
    c, pull = terms.linearise(x)
    excess = weights * terms.excess(c)
    violation = tree.norm(excess)
    g = pull(weights * tree.ratio(excess, violation))
    relative = jax.tree.map(lambda g, x: g * x * x.conj(), g, x)
    is_level, reach = tree.norm(g) == 0, jnp.maximum(tree.quick_norm(x, jnp.inf), 1)

    def tried(k: jax.Array) -> jax.Array:
        direction = tree.where(k % 2 == 0, g, relative)
        size = tree.ratio(violation, tree.dot(g, direction), reach)
        direction = tree.where(is_level, tree.signs(x, k), direction)
        size *= 0.25 ** tree.scalar(k // 2, x)
        trial = iteration.project(tree.add_scaled(x, -size, direction))
        return tree.norm(weights * terms.excess(terms.c(trial)))

    others = jax.lax.map(tried, jnp.arange(2 * _LENGTHS, dtype=jnp.int32))
    has_lower = jnp.any(others < (1 - tree.eps(x) ** 0.4) * violation)
    rises = others - violation
    is_bowl = jnp.all(rises >= -slack(violation)) & jnp.any(rises > slack(violation))
    return (violation > 0) & jnp.where(is_level, is_bowl, ~has_lower)


def is_infeasible(terms: Terms, iteration: Iteration, x: Tree, weights: jax.Array) -> jax.Array:
    """Whether the violation at x is far above its rounding, and stationary in every variable.

    The weighted excess d is a normal of the set in which c must lie, and dᵀc(x) is beyond that set.
    For affine terms, a slope Jᵀd that is zero, or that bounds hold, makes d Farkas's certificate:
    no x has a lower dᵀc. For others, x is a stationary point of the violation.
    """
    c, eps = terms.c(x), tree.eps(x)
    excess = terms.excess(c)
    violations = terms.pooled(abs(weights * excess))
    is_in_conflict = violations > _BYSTANDER * jnp.max(violations)
    d = jnp.where(is_in_conflict, weights * excess * weights, 0.0)
    d = tree.ratio(d, tree.norm(weights * excess))  # any multiple would do; this one stays in range
    margin = jnp.sum(d * excess)
    is_real = margin > _CLEAR * eps * jnp.sum(abs(d) * (abs(c) + terms.along(x, x)))

    prox, nothing = iteration.prox, Objective(_nothing)
    domain = prox if prox is None or isinstance(prox, Box) else projection(prox.project)
    slopes = measure_slopes(nothing, domain, terms, nothing(x), d, abs(d))
    left, size, stiffness = map(tree.real, (slopes.left, slopes.size, slopes.stiffness))
    extent = tree.real(jax.tree.map(abs, x))
    # Where c is curved, all terms of a slope may vanish together. A Newton step then gains little.
    newton_gain = jnp.where(stiffness > 0, left * extent * (left / stiffness), jnp.inf)
    is_stationary = (left <= accuracy(x) * size) | (newton_gain <= accuracy(x) * margin)
    is_remote = _REMOTE * jnp.sum(jnp.minimum(left * extent, newton_gain)) <= margin
    return is_real & jnp.all(is_stationary) & is_remote


def _nothing(x: Tree) -> tuple[jax.Array, None]:
    return tree.scalar(0, x), None
