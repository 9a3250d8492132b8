"""The evidence that an objective is not convex."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.solve.iteration import Iteration

_MOST = 20  # directions, as in the probes' search for a saddle
_LEVELLED = 1e-3  # of a tilt whose entries were near 1. Along negative curvature, none is removed.
_CLEAR = 16  # times its rounding, from which a curvature is below zero


class _CurvatureSearch(NamedTuple):
    tilt: Tree
    direction: Tree
    steepest: jax.Array  # the largest ‖y‖/‖s‖, about L
    taken: jax.Array
    is_concave: jax.Array
    is_over: jax.Array


def has_negative_curvature(
    objective: Evaluate, iteration: Iteration, x: Tree
) -> tuple[jax.Array, jax.Array]:
    """Whether f curves down along some feasible move from x, and the evaluations that this took.

    Conjugate gradients cannot remove a random tilt without meeting any negative curvature that
    there is (Royer, O'Neill and Wright, 2020).
    """
    g, eps, usual = objective(x).grad, tree.eps(x), tree.norm(x) / tree.size(x) ** 0.5
    length = eps ** (1 / 4) * jnp.where(usual > 0, usual, 1.0)

    def step(now: _CurvatureSearch) -> _CurvatureSearch:
        size = length / tree.quick_norm(now.direction, jnp.inf)
        near = iteration.project(tree.add_scaled(x, size, now.direction))
        s, y = tree.sub(near, x), tree.sub(objective(near).grad, g)
        curvature = tree.dot(s, y)
        steepest = jnp.maximum(now.steepest, tree.norm(y) / tree.norm(s))
        rounding = eps * tree.norm(s) * (tree.norm(g) + steepest * tree.norm(near))

        tilt = tree.add_scaled(now.tilt, -tree.dot(s, now.tilt) / curvature, y)
        direction = tree.add_scaled(tilt, -tree.dot(y, tilt) / curvature, s)
        is_level = tree.quick_norm(tilt) <= _LEVELLED
        is_over = ~(curvature > rounding) | is_level | (now.taken + 1 >= _MOST)
        return _CurvatureSearch(
            tilt, direction, steepest, now.taken + 1, curvature < -_CLEAR * rounding, is_over
        )

    tilt, no = tree.signs(x, 0), jnp.array(False)
    first = _CurvatureSearch(tilt, tilt, tree.scalar(0, x), jnp.int32(0), no, no)
    end = flow.while_loop(lambda now: ~now.is_over, step, first)
    return end.is_concave, end.taken + 1
