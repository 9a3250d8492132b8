"""A proximal quasi-Newton method (Lee, Sun and Saunders, 2014) that starts from a `Metric`.

Each step minimises gᵀd + ½dᵀBd + h(x + d), which has few variables and no data. B has Powell's
damped BFGS updates. The prox must act entry by entry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.line_search.decrease import witness
from jaxopt_fo.methods.active_set import least
from jaxopt_fo.methods.metric import Metric
from jaxopt_fo.objective.oracle import Oracle, Point, noise, noise_in_step, rise
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.rule import Move, Proximal

_DECREASE = 1e-4  # the share of the promised fall that a step must deliver
_TRIALS = 40
_DAMPING = 0.2  # the least share of its curvature that B keeps along a step


class _SegmentSearch(NamedTuple):
    end: jax.Array  # the model's minimiser
    promise: jax.Array  # the fall by the slope and the penalty alone
    size: jax.Array
    contradicted: jax.Array  # as a `Witness` has it
    trials: jax.Array


@node
class MetricProximal(Proximal):
    """Its state is B, for flat vectors."""

    prox: Prox

    searches = descends = True

    def initial_state(self, x: Tree) -> jax.Array:
        return self.with_metric(x, Metric.of_sizes(jnp.ones_like(tree.ravel(x)[0])))

    def with_metric(self, x: Tree, metric: Metric) -> jax.Array:
        return tree.matmul(metric.backward.T, metric.backward)

    def step(self, state: jax.Array, x: Tree, g: Tree, oracle: Oracle) -> Move:
        point, unravel = tree.ravel(x)
        end, gain = least(state, tree.ravel(g)[0], x, self.prox)
        promise = gain + tree.dot(end - point, tree.matmul(state, end - point)) / 2
        search = _SegmentSearch(end, promise, tree.scalar(1, x), jnp.array(False), jnp.int32(0))
        return Move(unravel(end), state, search=search)

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        search, (x, unravel) = move.search, tree.ravel(here.x)
        s, y = tree.ravel(trial.x)[0] - x, tree.ravel(tree.sub(trial.grad, here.grad))[0]
        promised, penalty = search.size * search.promise, self.prox.value(here.x)
        fall = -rise(here, trial) - (self.prox.value(trial.x) - penalty)
        tiny = noise_in_step(here, trial, promised) + noise(here._replace(value=penalty))
        estimate = promised - tree.dot(s, y) / 2
        by_slopes, contradicted = witness(
            -fall, estimate > 0, abs(fall) <= tiny, search.contradicted
        )
        fall = jnp.where(by_slopes, estimate, fall)

        has_moved = jnp.any(abs(s) > tree.eps(here.x) * abs(x))
        passed = has_moved & (fall >= _DECREASE * promised) & (fall < jnp.inf) & tree.finite(y)
        failed = ~passed & (~has_moved | (search.trials + 1 >= _TRIALS))
        share = jnp.clip(jnp.nan_to_num(promised / (2 * (promised - fall)), nan=0.1), 0.1, 0.5)
        search = search._replace(size=share * search.size, contradicted=contradicted)
        search = search._replace(trials=search.trials + 1)
        shorter = self.prox.project(unravel(x + search.size * (search.end - x)))
        end, done = tree.where(passed, trial, here), passed | failed
        return Move(
            params=tree.where(done, end.x, shorter),
            state=jnp.where(passed, _updated(move.state, s, y), move.state),
            point=end,
            stalled=failed,
            search=search,
            done=done,
        )


def _updated(B: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
    Bs = tree.matmul(B, s)
    expected, seen = tree.dot(s, Bs), tree.dot(s, y)
    share = jnp.where(seen < _DAMPING * expected, (1 - _DAMPING) * expected / (expected - seen), 1)
    y = share * y + (1 - share) * Bs
    old, new = Bs * jax.lax.rsqrt(expected), y * jax.lax.rsqrt(tree.dot(s, y))
    updated = B - old[:, None] * old[None, :] + new[:, None] * new[None, :]
    return jnp.where(tree.finite(updated) & jnp.all(jnp.diag(updated) > 0), updated, B)
