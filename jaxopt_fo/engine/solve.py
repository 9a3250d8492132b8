"""The state of a solve under way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.engine.probe import Extremes, Probe
from jaxopt_fo.engine.stopping import Goal, Tolerance
from jaxopt_fo.engine.walk import Position, Walker

# The phases. In the first three the method moves, and in the next three it waits for a review.
READY, START, SEARCH, ALARM, CONFIRM, PROBE, DONE = range(7)


class Report(NamedTuple):
    """What a result says of its point."""

    x: Tree
    value: jax.Array
    residual: jax.Array
    aux: Tree


class Evidence(NamedTuple):
    """What a solve gathers where success rests on probes."""

    seen: Extremes
    probe: Probe
    value: jax.Array  # at the last milestone
    stuck: jax.Array  # this is a milestone, and the residual has hardly fallen since the last
    flat: jax.Array  # nor has the value
    origin: Tree  # the start
    returns: jax.Array  # 1 once the solve has gone back to the start, and 2 after the verdict there
    trusting: jax.Array  # a residual within the tolerance needs no probes


class Solve(NamedTuple):
    """A solve under way."""

    position: Position
    trial: Tree
    search: Tree
    phase: jax.Array
    steps: jax.Array
    status: jax.Array
    value: jax.Array  # these two are for `position.tested`
    residual: jax.Array
    best: Report
    tolerance: Tolerance
    restarts: jax.Array
    restarted_at: jax.Array  # a value
    evidence: Evidence | None


def residual_at(walker: Walker, goal: Goal, point: Point, tolerance: Tolerance) -> jax.Array:
    """The residual by a norm that neither overflows nor underflows."""
    return tree.norm(walker.mapping(point, tolerance.step), goal.norm)


def slack(value: jax.Array) -> jax.Array:
    """The change of a value that rounding explains."""
    return 8 * tree.eps(value) * jnp.abs(value)
