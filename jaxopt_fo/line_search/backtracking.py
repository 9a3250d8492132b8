"""Armijo backtracking, along a ray or a projection arc."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Scalar, Tree, node
from jaxopt_fo.core.oracle import Point, noise, rise
from jaxopt_fo.line_search.step import LONGEST, LineSearch, Ray, Step, StepRule, step_rule

_RANGE = 1e-40  # a search gives up at this fraction of its first trial


class _Trial(NamedTuple):
    size: jax.Array
    start: Point
    end: Point
    load: jax.Array  # the excess over the linear model, as a share of what is allowed
    allowance: jax.Array
    contradicted: jax.Array  # the last values that could tell rose where the slopes fell
    reductions: jax.Array
    evaluations: jax.Array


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

    def find(self, memory: jax.Array, ray: Ray) -> Step:
        return self.find_from(memory, ray, None)[0]

    def find_from(
        self,
        memory: jax.Array,
        ray: Ray,
        rebase: Callable[[jax.Array, Point], tuple[Point, jax.Array]] | None,
    ) -> tuple[Step, Point]:
        """Search, and return the start too, which `rebase(size, start)` moves after a shrink."""
        first = self.init(ray.x) if ray.scaled else memory
        shrink, idle = tree.scalar(self.shrink, ray.x), jnp.asarray(ray.oracle.idle)
        limit = jnp.ceil(jnp.log(_RANGE**0.5) * 2 / jnp.log(shrink)).astype(jnp.int32)

        def again(trial: _Trial) -> jax.Array:
            hopeful = (trial.allowance > 0) & (trial.reductions < limit) & ~idle
            return (trial.reductions < 0) | (~(trial.load <= 1) & hopeful)

        def attempt(last: _Trial) -> _Trial:
            size = jnp.where(last.reductions < 0, first, shrink * last.size)
            if rebase is None:
                return self._attempt(ray, size, last)
            start, cost = rebase(size, last.start)
            oracle = ray.oracle._replace(here=start)
            direction = tree.add(ray.direction, tree.sub(ray.oracle.here.grad, start.grad))
            moved = ray._replace(x=start.x, direction=direction, oracle=oracle)
            return self._attempt(moved, size, last._replace(evaluations=last.evaluations + cost))

        here = ray.oracle.here
        blank = _Trial(first, here, here, first, first, jnp.array(False), *jnp.int32([-1, 0]))
        trial = jax.lax.while_loop(again, attempt, blank)

        passed = trial.load <= 1
        # A first trial that rounding swallows is too short, and no failure.
        too_short = (trial.allowance == 0) & (trial.reductions == 0) & (first < LONGEST)
        end = tree.choose(passed, trial.end, trial.start)
        following = jnp.where(passed, self._next_trial(trial), first)
        following = jnp.minimum(jnp.where(too_short, 16 * first, following), LONGEST)
        size = jnp.where(passed, trial.size, 0.0)
        step = Step(size, end.x, following, end, trial.evaluations, ~(passed | too_short))
        return step, trial.start

    def _attempt(self, ray: Ray, size: jax.Array, last: _Trial) -> _Trial:
        start, x = ray.oracle.here, ray.at(size)
        d = tree.sub(x, ray.x)
        slope, square = tree.sums(
            lambda d, g: (tree.product(g, d), tree.product(d, d)), d, start.grad
        )
        allowance = -slope if ray.prox is None or ray.scaled else square / size
        end, cost = ray.oracle.visit(x, allowance > 0)

        # Where the values cancel, the trapezoid rule on the slopes gives their difference.
        change, bend = rise(start, end), tree.dot(tree.sub(end.grad, start.grad), d)
        cancel = jnp.maximum(jnp.abs(change), allowance) <= noise(start)
        contradicted = jnp.where(cancel, last.contradicted, (change > 0) & (slope + bend < 0))
        excess = jnp.where(cancel & ~contradicted, bend / 2, change - slope)
        load = excess / ((1 - tree.scalar(self.decrease, x)) * allowance)
        sound = jnp.isfinite(change + bend + allowance) & (allowance > 0)
        load = jnp.where(sound & ~(cancel & contradicted), load, jnp.inf)
        counts = last.reductions + 1, last.evaluations + cost
        return _Trial(size, start, end, load, allowance, contradicted, *counts)

    def _next_trial(self, trial: _Trial) -> jax.Array:
        if self.grow is None:
            return self.init(trial.size)
        grow = tree.scalar(self.grow, trial.size)
        return jnp.where(grow * trial.load <= 1, grow * trial.size, trial.size)


def proximal_step_rule(step: Any, prox: Any) -> StepRule:
    """The step rule of a proximal gradient method, which by default backtracks."""
    stepper = step_rule(backtracking() if step is None else step)
    if prox is not None and stepper.searches and not isinstance(stepper, Backtracking):
        raise ValueError("With `prox`, `step` must be a number, a schedule or fo.backtracking().")
    return stepper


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
    return Method(LineSearch(stepper, scaled=False))
