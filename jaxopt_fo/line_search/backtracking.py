"""Armijo backtracking, along a ray or a projection arc."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, flow, tree
from jaxopt_fo.core.keywords import factory
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.line_search.built_in import LineSearch
from jaxopt_fo.line_search.decrease import witness
from jaxopt_fo.line_search.step import LONGEST, Attempt, Ray, StepRule, step_rule
from jaxopt_fo.objective.oracle import Point, noise_in_step, rise
from jaxopt_fo.optax_bridge.method import Method

_RANGE = 1e-40  # a search gives up at this fraction of its first trial
_LEAP = 16  # the factor by which a step grows that did not move x


class Trials(NamedTuple):
    """A search under way."""

    size: jax.Array  # of the trial that is out
    contradicted: jax.Array  # the last values that could tell rose where the slopes fell
    reductions: jax.Array


@node
class Backtracking(StepRule):
    """Shrink the step until the objective falls enough. The memory is the next first trial."""

    initial: Scalar
    shrink: Scalar
    decrease: Scalar
    grow: Scalar | None
    searches: ClassVar[bool] = True

    def init(self, x: Tree) -> jax.Array:
        return tree.scalar(self.initial, x)

    def require_arcs(self) -> None:
        """Its test holds along the path of any prox."""

    def begin(self, memory: jax.Array, ray: Ray) -> Attempt:
        size = self.init(memory) if ray.scaled else memory
        return Attempt(size, ray.at(size), memory, Trials(size, jnp.array(False), jnp.int32(0)))

    def observe(self, memory: jax.Array, search: Trials, ray: Ray, trial: Point) -> Attempt:
        size, shrink = search.size, tree.scalar(self.shrink, memory)
        load, allowance, contradicted = self._load(search, ray, trial)
        limit = jnp.ceil(math.log(_RANGE) / jnp.log(shrink)).astype(jnp.int32)
        passed = load <= 1
        done = passed | ~(allowance > 0) | (search.reductions >= limit)

        # A first trial that rounding swallows is too short, and no failure.
        too_short = (allowance == 0) & (search.reductions == 0) & (size < LONGEST)
        following = jnp.where(passed, self._next_first(size, load), memory)
        following = jnp.minimum(jnp.where(too_short, _LEAP * size, following), LONGEST)
        end = tree.where(passed, trial, ray.start)
        return Attempt(
            size=jnp.where(passed, size, jnp.where(done, 0.0, shrink * size)),
            x=flow.either(done, lambda: end.x, lambda: ray.at(shrink * size)),
            memory=following,
            search=Trials(shrink * size, contradicted, search.reductions + 1),
            point=end,
            done=done,
            failed=done & ~(passed | too_short),
        )

    def _load(self, search: Trials, ray: Ray, end: Point) -> tuple[jax.Array, ...]:
        """The excess over the linear model as a share of what is allowed, and that allowance."""

        def terms(x: Any, x0: Any, g: Any, g0: Any) -> tuple[jax.Array, ...]:
            d = x - x0
            products = tree.product(g0, d), tree.product(d, d), tree.product(g - g0, d)
            return tuple(jnp.where(d == 0, 0.0, term) for term in products)  # g may be infinite

        start = ray.start
        slope, square, bend = tree.sums(terms, end.x, start.x, end.grad, start.grad)
        allowance = -slope if ray.prox is None or ray.scaled else square / search.size

        change = rise(start, end)
        cancel = jnp.maximum(jnp.abs(change), allowance) <= noise_in_step(start, end, allowance)
        by_slopes, contradicted = witness(change, slope + bend < 0, cancel, search.contradicted)
        excess = jnp.where(by_slopes, bend / 2, change - slope)
        load = excess / ((1 - tree.scalar(self.decrease, slope)) * allowance)
        sound = jnp.isfinite(change + allowance) & (bend < jnp.inf) & (allowance > 0)
        return jnp.where(sound & ~(cancel & contradicted), load, jnp.inf), allowance, contradicted

    def _next_first(self, size: jax.Array, load: jax.Array) -> jax.Array:
        if self.grow is None:
            return self.init(size)
        grow = tree.scalar(self.grow, size)
        return jnp.where(grow * load <= 1, grow * size, size)


def proximal_step_rule(step: Any, prox: Any) -> StepRule:
    """The step rule of a proximal gradient method, which by default backtracks."""
    stepper = step_rule(backtracking() if step is None else step)
    if prox is not None:
        stepper.require_arcs()
    return stepper


@factory
def backtracking(
    initial: Scalar = 1.0,
    shrink: Scalar = 0.5,
    decrease: Scalar = 0.5,
    *,
    grow: Scalar | None = 2.0,
) -> Method:
    """Armijo's line search: shrink α until f(x + αp) ≤ f(x) + decrease·α·gᵀp.

    With a prox the trial is x + d = prox(x − αg, α), and the test is
    f(x + d) ≤ f(x) + gᵀd + (1 − decrease)‖d‖²/α. Where the two values agree in half their digits,
    slopes decide. A trial that is NaN or infinite counts as too long.

    Give it to a method as `step`, or put it last in an optax chain.

    Args:
        initial: The first trial of the first search.
        shrink: The factor by which a refused step shrinks.
        decrease: The share of the linear decrease that a step must deliver.
        grow: A search starts from the last step, times this factor if the curvature last seen
            would allow that. With 1 the step never grows; with None every search starts from
            `initial`.

    >>> method = fo.gradient_descent(fo.backtracking())
    >>> float(fo.run(lambda x: 5 * x**2, 1.0, method, 1).x)  # the step is 1/16
    0.375
    """
    stepper = Backtracking(
        checks.positive("initial", initial),
        checks.fraction("shrink", shrink),
        checks.fraction("decrease", decrease),
        checks.number("grow", grow, "at least 1, and finite", lambda v: 1 <= v < float("inf")),
    )
    return Method(LineSearch(stepper=stepper, scaled=False))
