"""L-BFGS in the variables of a `Metric`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.line_search.descent import Step
from jaxopt_fo.methods.metric import Metric
from jaxopt_fo.methods.quasi_newton import QuasiNewton
from jaxopt_fo.methods.secants import Secants
from jaxopt_fo.rules.abilities import Rescalable

_PAIRS = 30  # which cost nothing beside a pass over the data


class MetricLbfgsState(NamedTuple):
    """Its vectors are flat, and in the variables of the metric."""

    metric: Metric
    move: jax.Array
    slope: jax.Array
    secants: Secants
    memory: Tree


def _same(v: Tree) -> Tree:
    return v


class MetricLbfgs(QuasiNewton[MetricLbfgsState], Rescalable):
    """It still learns a diagonal there, for variables in which the metric is far off."""

    def init(self, x: Tree) -> MetricLbfgsState:
        return self.with_metric(x, Metric.of_sizes(jnp.ones_like(tree.ravel(x)[0])))

    def with_metric(self, x: Tree, metric: Metric) -> MetricLbfgsState:
        zero = jnp.zeros_like(metric.forward[0])
        secants = Secants.empty(zero, _PAIRS, diagonal=True)
        return MetricLbfgsState(metric, zero, zero, secants, self.stepper.init(x))

    def update(self, model: MetricLbfgsState, x: Tree, g: Tree) -> MetricLbfgsState:
        slope = tree.matmul(tree.ravel(g)[0], model.metric.forward)
        secants = model.secants.add(model.move, slope - model.slope, False, _same)
        return model._replace(slope=slope, secants=secants)

    def solve(self, model: MetricLbfgsState, x: Tree, g: Tree) -> tuple[Tree, MetricLbfgsState]:
        newton, secants = model.secants.apply(model.slope, False, _same)
        unravel = tree.ravel(x)[1]
        return unravel(tree.matmul(model.metric.forward, newton)), model._replace(secants=secants)

    def moved(self, model: MetricLbfgsState, x: Tree, step: Step) -> MetricLbfgsState:
        move = tree.ravel(tree.sub(step.x, x))[0]
        return model._replace(move=tree.matmul(model.metric.backward, move))

    def reset(self, model: MetricLbfgsState, now: bool | jax.Array) -> MetricLbfgsState:
        return model._replace(secants=model.secants.forget(now))

    def pairs(self, model: MetricLbfgsState) -> jax.Array:
        return model.secants.pairs

    def rescaled(self, state: MetricLbfgsState, sizes: Tree) -> MetricLbfgsState:
        """It gives the metric up. The first step is about as long as the sizes."""
        lengths, g = tree.ravel(sizes)[0], tree.matmul(state.slope, state.metric.backward)
        factor = tree.ratio(1.0, jnp.sqrt(tree.norm(lengths * g)), 1.0)
        return self.with_metric(sizes, Metric.of_sizes(factor * lengths))
