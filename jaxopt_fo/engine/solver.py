"""The loop of a solve to a tolerance.

The inner loop takes steps and makes only the tests that cost nothing. When one of them raises the
alarm, `settle` looks carefully at the solution, and either gives a status or lets the loop go on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.result import RUNNING, Result, Status, first_status
from jaxopt_fo.engine.progress import Bar
from jaxopt_fo.engine.stopping import Goal, Tolerance, probe_is_due, rounding_floor
from jaxopt_fo.engine.walk import Position, SolverState, Walker


class Report(NamedTuple):
    """What a result says of its point."""

    x: Tree
    value: jax.Array
    residual: jax.Array
    aux: Tree


class Solve(NamedTuple):
    """A solve under way."""

    position: Position
    value: jax.Array  # these two are for `position.tested`
    residual: jax.Array
    best: Report
    tolerance: Tolerance
    steps: jax.Array
    settled: jax.Array  # the step count at the last `settle`
    status: jax.Array


class Solver(NamedTuple):
    """The transitions of a solve. `minimize` loops over them, and `sweep` schedules them."""

    walker: Walker
    goal: Goal

    def begin(self, state: SolverState) -> Solve:
        position = self.walker.start(state)
        tolerance = Tolerance.at_start(self.goal, self.walker, position.tested, state.tolerance)
        best = self._report(position.tested, tolerance, tree.quick_norm)
        counts = jnp.int32(0), jnp.int32(-1), jnp.int32(RUNNING)
        return Solve(position, best.value, best.residual, best, tolerance, *counts)

    def moved_to(self, solve: Solve, position: Position) -> Solve:
        """A solve at a new position, measured there."""
        _, value, residual, _ = self._report(position.tested, solve.tolerance, tree.quick_norm)
        return solve._replace(position=position, value=value, residual=residual)

    def advance(self, solve: Solve) -> Solve:
        """Take a step, and remember its end if that is the best point so far."""
        solve = self.moved_to(solve, self.walker.step(solve.position))
        infeasible = solve.position.ahead and self.walker.prox is not None
        if not (self.walker.rule.descends or infeasible):
            point = solve.position.tested
            better = (solve.value <= solve.best.value) & jnp.isfinite(solve.value + solve.residual)
            report = Report(point.x, solve.value, solve.residual, point.aux)
            solve = solve._replace(best=optax.tree.where(better, report, solve.best))
        return solve._replace(steps=solve.steps + 1)

    def residual_alarm(self, solve: Solve) -> jax.Array:
        """Whether the residual is small or not finite, or the steps have run out."""
        tolerance = solve.tolerance
        level = tolerance.tol * tolerance.lag
        if self.goal.tol is None:
            level = jnp.where(
                probe_is_due(solve.steps), jnp.maximum(level, tolerance.ceiling), level
            )
        usual = (solve.residual > level) & (solve.residual < jnp.inf)
        return ~usual | self._out_of_steps(solve)

    def alarm(self, solve: Solve) -> jax.Array:
        """Whether this step needs settling."""
        by_value = ~jnp.isfinite(solve.value) | self.goal.reached(solve.value)
        raised = self.residual_alarm(solve) | by_value | solve.position.stalled
        return raised & (solve.steps > solve.settled)

    def settle(self, solve: Solve) -> Solve:
        """Judge the solution itself."""
        walker, position, tolerance = self.walker, solve.position, solve.tolerance
        point, cost = walker.solution(position)
        report = self._report(point, tolerance, tree.norm)
        finite = jnp.isfinite(report.value) & jnp.isfinite(report.residual) & tree.finite(point.x)
        reached, out_of_steps = self.goal.reached(report.value), self._out_of_steps(solve)

        if self.goal.tol is None and self.goal.target is None:
            tolerance, probes = self._allow_for_rounding(solve, point, report.residual)
            cost += probes
        tol = tolerance.tol
        converged = finite & ((report.residual <= tol) | reached)
        status = first_status(
            (converged, Status.CONVERGED),
            (~finite, Status.NONFINITE),
            (position.stalled, Status.STALLED),
            (out_of_steps, Status.MAX_STEPS),
        )

        # If the solution trails the parameters, wait until it can be expected to have caught up.
        trails = position.ahead & (solve.residual <= tol * tolerance.lag) & (report.residual > tol)
        lag = jnp.where(trails, solve.residual / report.residual, tolerance.lag)
        slack = 8 * tree.eps(report.value) * jnp.abs(report.value)
        better = finite & ~(report.value - slack > solve.best.value)
        return solve._replace(
            position=position._replace(evaluations=position.evaluations + cost),
            best=tree.choose(converged | better, report, solve.best),
            tolerance=tolerance._replace(lag=lag),
            settled=solve.steps,
            status=status,
        )

    def finish(self, solve: Solve, bar: Bar | None = None) -> Solve:
        """Go on until there is a status."""

        def advance(solve: Solve) -> Solve:
            if bar is not None:
                bar.report(solve.steps, self.goal.max_steps, solve.residual)
            return self.advance(solve)

        def stretch(solve: Solve) -> Solve:
            # Under vmap, a lane that has its status still comes here while others run.
            going = solve.status == RUNNING
            return self.settle(jax.lax.while_loop(lambda s: going & ~self.alarm(s), advance, solve))

        return jax.lax.while_loop(lambda s: s.status == RUNNING, stretch, solve)

    def result(self, solve: Solve) -> Result:
        best, position = solve.best, solve.position
        return Result(
            *(best.x, best.value, best.residual, solve.steps, position.evaluations, solve.status),
            tol=solve.tolerance.tol,
            aux=best.aux,
            state=SolverState(position.here.x, position.carried, solve.tolerance),
        )

    def _allow_for_rounding(
        self, solve: Solve, point: Point, residual: jax.Array
    ) -> tuple[Tolerance, jax.Array]:
        """Where a small residual has ceased to fall, see whether rounding holds it up."""
        tolerance, due = solve.tolerance, probe_is_due(solve.steps)
        stuck = due & ((solve.steps == 0) | (residual > tolerance.earlier / 4))
        stuck |= solve.position.stalled | self._out_of_steps(solve)
        probe = stuck & (tolerance.tol < residual) & (residual <= tolerance.ceiling)
        floor = jax.lax.cond(
            probe,
            lambda: rounding_floor(self.walker, point, tolerance, self.goal.norm),
            lambda: jnp.zeros_like(residual),
        )
        floor = jnp.minimum(floor, tolerance.ceiling)
        tol = jnp.where(probe & (residual <= floor), floor, tolerance.tol)
        earlier = jnp.where(due, residual, tolerance.earlier)
        return tolerance._replace(tol=tol, earlier=earlier), probe.astype(jnp.int32)

    def _out_of_steps(self, solve: Solve) -> jax.Array:
        return solve.steps >= jnp.asarray(self.goal.max_steps, jnp.int32)

    def _report(self, point: Point, tolerance: Tolerance, norm: Any) -> Report:
        residual = norm(self.walker.mapping(point, tolerance.step), self.goal.norm)
        return Report(point.x, self.walker.value(point), residual, point.aux)
