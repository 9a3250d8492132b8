"""The default for a `mean_loss` with far more rows than variables.

Its first step leaps to the minimiser of a sample of the rows, if that is lower on all of them. The
sample's Hessian there is the first matrix of a quasi-Newton method on all rows, which gains about
the root of variables/sample in each pass, whatever the conditioning (Byrd, Chin, Neveitt and
Nocedal, 2011). The sample only ever proposes a point.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.line_search.step import step_rule
from jaxopt_fo.line_search.wolfe import wolfe
from jaxopt_fo.methods.metric import Metric
from jaxopt_fo.methods.metric_lbfgs import MetricLbfgs
from jaxopt_fo.methods.metric_proximal import MetricProximal
from jaxopt_fo.objective.mean_loss import Mean, MeanLoss
from jaxopt_fo.objective.oracle import Objective, Oracle, Point, value_and_gradient
from jaxopt_fo.objective.rows import Rows
from jaxopt_fo.objective.squares import jacobian
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.abilities import Rescalable
from jaxopt_fo.rules.rule import Move, Proximal, whole_step

_SHARE = 16  # the rows over those of the sample; half that sample took half as many passes again
_FEWEST, _MOST = 16, 512  # rows of the sample for each variable
_SMALLEST = 1000  # rows of a sample, which cost next to nothing
_VARIABLES = 1024  # beyond which the Hessians cost as much as the passes that they save
_ROUGH_STEPS = 50  # on the sample, which cost about three passes
_ROUGH = 1e-4  # the share of the fall so far, below which a step on the sample is the last

_NEW, _LEAPT, _SETTLED = range(3)


class SampledState(NamedTuple):
    inner: Tree
    stage: jax.Array


class _SampledSearch(NamedTuple):
    inner: Tree
    is_leap: jax.Array


class _Rough(NamedTuple):
    """A solve on the sample."""

    point: Point
    state: Tree
    steps: jax.Array
    is_going: jax.Array


@node
class Sampled(Proximal, Rescalable):
    inner: MetricLbfgs | MetricProximal
    prox: Prox | None
    objective: Mean  # these two have been read for the sample, and hold all rows
    hessian: Mean
    size: int = static()  # of the sample, in each shard

    searches = descends = needs_leaves = True

    @property
    def has_natural_step(self) -> bool:
        return self.inner.has_natural_step

    @property
    def can_rescale(self) -> bool:
        return isinstance(self.inner, Rescalable)

    def initial_state(self, x: Tree) -> SampledState:
        identity = Metric.of_sizes(jnp.ones_like(tree.ravel(x)[0]))
        return SampledState(self.inner.with_metric(x, identity), jnp.int32(_NEW))

    def rescaled(self, state: SampledState, sizes: Tree) -> SampledState:
        assert isinstance(self.inner, Rescalable)
        return SampledState(self.inner.rescaled(state.inner, sizes), jnp.int32(_SETTLED))

    def step(self, state: SampledState, x: Tree, g: Tree, oracle: Oracle) -> Move:
        is_leap = state.stage == _NEW

        def learn(carry: tuple[Tree, Tree, jax.Array]) -> tuple[Tree, Tree, jax.Array]:
            return *self._learnt(x, g, is_leap), jnp.array(False)

        # In lockstep a loop is skipped if no lane needs it, and a branch is not.
        first = state.inner, x, state.stage != _SETTLED
        inner, goal, _ = flow.while_loop(lambda carry: carry[2], learn, first)
        move = self.inner.step(inner, x, g, oracle)
        state = SampledState(move.state, jnp.where(is_leap, jnp.int32(_LEAPT), _SETTLED))
        search = _SampledSearch(move.search, is_leap)
        return Move(tree.where(is_leap, goal, move.params), state, search=search)

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        new = self._outer(move, self.inner.observe(self._inner(move), here, trial))
        is_lower = (self._value(trial) < self._value(here)) & tree.finite(trial.grad)
        point = tree.where(is_lower, trial, here)
        leapt = new._replace(params=point.x, point=point, stalled=False, done=True)
        chosen: Move = tree.where(move.search.is_leap, leapt, new)
        return chosen

    def finish(self, move: Move, here: Point) -> Move:
        new = self._outer(move, self.inner.finish(self._inner(move), here))
        return new._replace(stalled=new.stalled & ~move.search.is_leap)

    def _inner(self, move: Move) -> Move:
        return move._replace(state=move.state.inner, search=move.search.inner)

    def _outer(self, move: Move, inner: Move) -> Move:
        state, search = (
            move.state._replace(inner=inner.state),
            move.search._replace(inner=inner.search),
        )
        return inner._replace(state=state, search=search)

    def _value(self, point: Point) -> jax.Array:
        value = tree.scalar(point.value, point.x)
        return value if self.prox is None else value + self.prox.value(point.x)

    def _learnt(self, x: Tree, g: Tree, solves: jax.Array) -> tuple[Tree, Tree]:
        """A state with the sample's metric at x, and if it `solves`, the sample's minimiser."""
        rows = _sample(self.objective.rows, self.size)
        sample = Objective(dataclasses.replace(self.objective, rows=rows), differentiated=True)
        start, hessian = sample(x), dataclasses.replace(self.hessian, rows=rows)(x)
        error, share = (
            tree.ravel(tree.sub(g, start.grad))[0],
            self.size / self.objective.rows.length,
        )
        state = self.inner.with_metric(x, Metric.of_sample(hessian, error, share))

        def step(now: _Rough) -> _Rough:
            move = whole_step(self.inner, now.state, now.point.grad, Oracle(sample, now.point))
            assert move.point is not None
            first, last, value = map(self._value, (start, now.point, move.point))
            is_going = (last - value > _ROUGH * (first - value)) & (now.steps + 1 < _ROUGH_STEPS)
            return _Rough(move.point, move.state, now.steps + 1, is_going)

        rough = flow.while_loop(
            lambda now: now.is_going, step, _Rough(start, state, jnp.int32(0), solves)
        )
        return state, rough.point.x


def _sample(rows: Rows, size: int) -> Rows:
    """A row at random from each of so many stretches, since data is often sorted."""
    edges = np.linspace(0, rows.length, size + 1).astype(np.int32)
    return rows.at(np.random.default_rng(0).integers(edges[:-1], edges[1:], dtype=np.int32))


def _hessian(function: Callable[[Tree], jax.Array], x: Tree) -> jax.Array:
    return jacobian(lambda x: tree.ravel(value_and_gradient(function, x)[1])[0], x)


def sampled(fun: MeanLoss, args: Any, x: Tree, prox: Prox | None) -> Sampled | None:
    """The method for points like x, or None where a sample does not pay."""
    n, rows = tree.size(x), fun.rows
    count = max(min(max(rows.count // _SHARE, _FEWEST * n), _MOST * n), _SMALLEST)
    is_tall = 0 < n <= _VARIABLES and 2 * count <= rows.count
    is_separable = prox is None or (prox.exact_mapping and not tree.is_complex(x))
    if not (is_tall and is_separable) or tree.is_narrow(x):
        return None
    size = max(count // rows.shards, 1)
    like = jax.eval_shape(lambda rows: _sample(rows, size), rows)
    try:
        hessian = fun.read(_hessian, x, args, like)
        jax.eval_shape(lambda x, rows: dataclasses.replace(hessian, rows=rows)(x), x, like)
    except (TypeError, ValueError, NotImplementedError):  # the loss has no second derivative
        return None
    inner = MetricLbfgs(stepper=step_rule(wolfe())) if prox is None else MetricProximal(prox)
    return Sampled(inner, prox, fun.read(value_and_gradient, x, args, like), hessian, size)
