"""The judgement of a pair of either method, as it is and with its noise set to zero.

Where all terms of a condition tend to zero, their sum never becomes a small share of them. Any pair
that passes is a solution, so nothing rests on how well the zeros are guessed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxopt_fo.constrained import kkt, optimality
from jaxopt_fo.constrained.kkt import Accuracy
from jaxopt_fo.constrained.optimality import CompositeProblem
from jaxopt_fo.constrained.units import Units, in_units, weighted
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.solve.diagnosis import Diagnosis
from jaxopt_fo.solve.goal import precision

# Times the largest error, up to which an entry is set to zero. The first guess is the pair itself.
_NOISE = np.array([0, 1, 4, 16, 64, 256])
GUESSES = len(_NOISE)


class Candidate(NamedTuple):
    """A pair that has been judged."""

    point: Point  # of f alone
    multipliers: jax.Array
    residual: jax.Array
    verdict: kkt.KktVerdict
    diagnosis: Diagnosis
    negligible: jax.Array  # a fall of the value
    at_floor: jax.Array  # it needs the excuse of rounding
    is_precise: jax.Array  # it has all the digits that are worth having


def best_candidate(
    problem: CompositeProblem,
    accuracy: Accuracy,
    units: Units,
    point: Point,
    s: jax.Array,
    guesses: int | jax.Array = GUESSES,
) -> tuple[Candidate, jax.Array]:
    """The first guess that passes, or else the pair itself; and the evaluations of f.

    With no `guesses`, the pair fails unseen.
    """
    objective, iteration, goal, terms = problem
    if goal.tol is not None:
        return _judged(problem, accuracy, point, s), jnp.int32(0)
    c, pull = terms.linearise(point.x)
    miss = c - terms.where_exact(c, s, abs(c))
    slope = optimality.mapping(iteration.prox, point.x, tree.add(point.grad, pull(s)))
    roots = jax.tree.map(jnp.sqrt, units.columns), jnp.sqrt(units.rows)
    rounding = tree.eps(point.x) * tree.quick_norm(in_units(point.x, roots[0]), jnp.inf)
    errors = (
        jnp.maximum(tree.quick_norm(roots[1] * miss, jnp.inf), rounding),
        tree.quick_norm(weighted(roots[0], slope), jnp.inf),
    )

    def is_wanted(carry: tuple[jax.Array, Candidate]) -> jax.Array:
        tried, best = carry
        return (tried < guesses) & ~best.verdict.success

    def guess(carry: tuple[jax.Array, Candidate]) -> tuple[jax.Array, Candidate]:
        tried, best = carry
        noise = jnp.take(tree.scalar(_NOISE, s), tried, mode="clip")
        x, multipliers = (
            _without_noise(part, root, noise * error)
            for part, root, error in zip((point.x, s), roots, errors, strict=True)
        )
        at = flow.cond(tried == 0, lambda _: point, lambda x: objective(x), iteration.project(x))
        new = _judged(problem, accuracy, at, multipliers)
        return tried + 1, tree.where((tried == 0) | new.verdict.success, new, best)

    blank = optax.tree.zeros_like(jax.eval_shape(lambda: _judged(problem, accuracy, point, s)))
    failure = optax.tree.full_like(blank.verdict, jnp.inf)
    unseen = blank._replace(point=point, multipliers=s, verdict=failure)
    tried, best = flow.while_loop(is_wanted, guess, flow.like((jnp.int32(0), unseen), s))
    return best, jnp.maximum(tried * (1 + optimality.EVALUATIONS) - 1, 0)


def _without_noise(entries: Tree, units: Tree, noise: jax.Array) -> Tree:
    return jax.tree.map(lambda a, unit: jnp.where(abs(a) < noise * unit, 0, a), entries, units)


def _judged(problem: CompositeProblem, accuracy: Accuracy, point: Point, s: jax.Array) -> Candidate:
    record, tol = optimality.measure(problem, point, s), problem.goal.tol
    strict = accuracy._replace(ulps=0, slope_ulps=0)
    precise = Accuracy(precision(point.x), precision(point.x), ulps=0, slope_ulps=0)
    verdict = kkt.judge(record, accuracy, tol)
    return Candidate(
        point=point,
        multipliers=s,
        residual=record.residual,
        verdict=verdict,
        diagnosis=optimality.diagnosis(record, accuracy, verdict, point.x, tol),
        negligible=accuracy.share * record.stake if tol is None else 0 * record.residual,
        at_floor=verdict.success & ~kkt.judge(record, strict, tol).success,
        is_precise=verdict.success & kkt.judge(record, precise, tol).success,
    )
