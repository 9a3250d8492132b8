"""L-BFGS in the variables of a `Metric`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree, node
from jaxopt_fo.line_search.step import Descent, Step, StepRule
from jaxopt_fo.methods.metric import Metric
from jaxopt_fo.methods.secants import Secants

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


@node
class MetricLbfgs(Descent):
    """It still learns a diagonal there, for variables in which the metric is far off."""

    stepper: StepRule

    has_natural_step = can_rescale = True

    def with_metric(self, x: Tree, metric: Metric) -> MetricLbfgsState:
        zero = jnp.zeros_like(metric.forward[0])
        secants = Secants.empty(zero, _PAIRS, diagonal=True)
        return MetricLbfgsState(metric, zero, zero, secants, self.stepper.init(x))

    def direction(self, state: MetricLbfgsState, x: Tree, g: Tree) -> tuple[Tree, Any, Any]:
        forward, unravel = state.metric.forward, tree.ravel(x)[1]
        slope = tree.matmul(tree.ravel(g)[0], forward)
        secants = state.secants.add(state.move, slope - state.slope, False, _same)
        newton, secants = secants.apply(slope, False, _same)
        direction = unravel(-tree.matmul(forward, newton))
        return direction, state._replace(slope=slope, secants=secants), secants.pairs == 0

    def arrive(self, state: MetricLbfgsState, x: Tree, step: Step) -> MetricLbfgsState:
        move = tree.matmul(state.metric.backward, tree.ravel(tree.sub(step.x, x))[0])
        secants = state.secants.forget(step.failed)
        return state._replace(move=move, secants=secants, memory=step.memory)

    def rescaled(self, state: MetricLbfgsState, sizes: Tree) -> MetricLbfgsState:
        """It gives the metric up. The first step is about as long as the sizes."""
        lengths, g = tree.ravel(sizes)[0], tree.matmul(state.slope, state.metric.backward)
        factor = tree.ratio(1.0, jnp.sqrt(tree.norm(lengths * g)), 1.0)
        return self.with_metric(sizes, Metric.of_sizes(factor * lengths))
