"""The one place that decides: succeed, fail, go on with a tighter test, or start afresh."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Point
from jaxopt_fo.core.result import RUNNING, Status, first_status
from jaxopt_fo.core.rule import Newton, looks_ahead, solution_of
from jaxopt_fo.engine.convergence import Finding, conclude, evident
from jaxopt_fo.engine.probes import DIRECTIONS, DONE, Prober, Probes
from jaxopt_fo.engine.solve import ENDED, START, STEPPING, STUCK, Report, Restarts, Solve
from jaxopt_fo.engine.steps import arrive
from jaxopt_fo.engine.stopping import Goal, slack
from jaxopt_fo.engine.walk import Walker

_RESTARTS = 8  # each of which, but the first, must be earned by a lower value
_TIGHTER = 100  # the factor on a tolerance that has been met too early


class Examination(NamedTuple):
    """It sees points and gradients; of the method, whether it has stalled, and any Newton step."""

    walker: Walker
    goal: Goal
    preset: Any  # a tolerance in place of the one that the goal implies, or None
    provisional: Any  # whether meeting it needs no probes

    def examine(self, solve: Solve) -> Solve:
        """Evaluate the start, or judge the solution."""
        newton = self._newton(solve) if self.goal.examined else None
        if newton is None or self.preset is not None:
            return self._probe(solve, newton)
        return self._settle(solve, newton, lambda: self._probe(solve, newton))

    def start(self, solve: Solve) -> Solve:
        """Only evaluate the start."""
        return self._start(_charged(solve, 1), self.walker.evaluate(solve.position.here.x))

    def glance(self, solve: Solve) -> Solve:
        """Only end a solve whose success is evident."""
        return self._settle(solve, self._newton(solve), lambda: solve)

    def report(self, point: Point) -> Report:
        value, residual = self.walker.value(point), self.goal.residual(self.walker, point)
        return Report(point.x, value, residual, point.aux)

    def _newton(self, solve: Solve) -> Any:
        return self.walker.rule.newton_step(solve.position.carried, solve.position.tested)

    def _settle(self, solve: Solve, newton: Newton, otherwise: Callable[[], Solve]) -> Solve:
        """End a solve whose success is evident. One that has just begun has no model to say so."""
        point, tolerance = solve.position.tested, solve.tolerance
        report = self.report(point)
        small = report.residual <= tolerance.tol
        good, floor = evident(self._prober(solve, point), newton, report.residual, small)
        good &= (solve.phase != START) & (solve.steps > 0) & (solve.restarts.attempts == 0)
        ceiling = jnp.where(small, 0.0, jnp.maximum(report.residual, floor))
        ended = solve._replace(
            phase=jnp.int32(ENDED),
            status=jnp.int32(Status.CONVERGED),
            best=report,
            tolerance=tolerance._replace(ceiling=ceiling),
        )
        good &= jnp.isfinite(report.value)
        return flow.cond(good, lambda: tree.cast_like(ended, solve), otherwise)

    def _probe(self, solve: Solve, newton: Newton | None) -> Solve:
        point, probes, count = self._evaluate(solve)
        solve = _charged(solve, count)
        solve, again, sizes = flow.cond(
            solve.phase == START,
            lambda: (self._start(solve, point), jnp.array(False), _sizes(point.x)),
            lambda: self._judge(solve, point, probes, newton),
        )
        position, rule = solve.position, self.walker.rule
        if (afresh := rule.rescaled(position.carried, sizes)) is None:
            afresh = position.carried if probes is None else rule.init(position.here.x)
        carried = tree.where(again, afresh, position.carried)
        return solve._replace(position=position._replace(carried=carried))

    def _evaluate(self, solve: Solve) -> tuple[Point, Probes | None, jax.Array]:
        """The point in question, the probes around it, and the evaluations that they took. One
        loop makes them all, so that a program holds the objective only once more."""
        position, starting = solve.position, solve.phase == START
        x, unknown = position.here.x, starting
        if looks_ahead(position.carried):
            x = tree.where(starting, x, solution_of(position.carried, x))
            unknown |= ~tree.equal(x, position.tested.x) & tree.finite(x)
        if not self.goal.examined:
            point = flow.cond(unknown, self.walker.evaluate, lambda _: position.tested, x)
            return point, None, unknown.astype(jnp.int32)

        def begin(base: Point) -> Probes:
            residual = self.goal.residual(self.walker, base)
            small, idle = residual <= solve.tolerance.tol, position.stalled | (solve.phase == STUCK)
            wanted = jnp.where(small, ~jnp.asarray(self.provisional), idle) & ~starting
            # An easy solve pays little: it is unlikely to have crossed a long, flat valley.
            n = tree.real_form(x)[0].size
            usual = jnp.clip(solve.steps // 4, 3, min(n + 1, DIRECTIONS))
            budget = jnp.where(small, usual, min(2 * n + 2, DIRECTIONS))
            budget = jnp.minimum(budget, 2) if self.walker.rule.needs_residuals else budget
            wanted &= jnp.isfinite(residual)
            return self._prober(solve, base).begin(wanted, budget, small | position.stalled)

        def turn(carry: tuple[Point, Probes, Any]) -> tuple[Point, Probes, Any]:
            base, probes, count = carry
            prober, opening = self._prober(solve, base), count < 0
            trial, wanted = tree.where(opening, x, prober.trial(probes)), unknown | ~opening
            point = flow.cond(wanted, self.walker.evaluate, lambda _: base, trial)
            probes = flow.cond(opening, begin, lambda p: prober.observe(probes, p), point)
            return tree.where(opening, point, base), probes, count + 1

        blank = optax.tree.zeros_like(jax.eval_shape(begin, position.tested))
        point, probes, count = flow.while_loop(
            lambda carry: carry[1].stage != DONE, turn, (position.tested, blank, jnp.int32(-1))
        )
        return point, probes, count + unknown.astype(jnp.int32)

    def _prober(self, solve: Solve, base: Point) -> Prober:
        return Prober(self.walker, base, solve.origin, self.goal.norm)

    def _start(self, solve: Solve, point: Point) -> Solve:
        """The solve with its parameters evaluated. The first of them set its tolerance."""
        position, (x0, value) = solve.position, solve.origin
        first, report = position.evaluations == 1, self.report(point)
        tolerance = solve.tolerance.started(self.goal, point.x, report.residual)
        tolerance = tolerance if self.preset is None else tolerance._replace(tol=self.preset)
        # A method that looks ahead may have parameters outside the set.
        fit = first & tree.equal(point.x, solution_of(position.carried, point.x))
        solve = solve._replace(
            best=tree.where(fit, report, solve.best),
            tolerance=tree.where(first, tolerance, solve.tolerance),
            origin=(x0, jnp.where(jnp.isnan(value), report.value, value)),
        )
        position = position._replace(here=point, answer=position.answer and point)
        return arrive(self.walker, self.goal, solve, position, 0)

    def _judge(self, solve: Solve, point: Point, probes: Probes | None, newton: Any) -> Any:
        """The solve after the verdict; whether its method begins again; and in which units."""
        report = self.report(point)
        (x, value, residual, _), position, tolerance = report, solve.position, solve.tolerance
        finite = jnp.isfinite(value) & jnp.isfinite(residual) & tree.finite(x)
        small, spent = residual <= tolerance.tol, self.goal.is_spent(solve.steps)
        count, last_value, attempts = solve.restarts
        gained = value < last_value - slack(value)
        earned = gained & (count < _RESTARTS) & ~spent
        rescales = self.walker.rule.rescaled(position.carried, _sizes(x)) is not None
        found = Finding(small | self.goal.reached(value), position.stalled, _sizes(x), x)
        if probes is not None:
            flags = small, position.stalled, gained, ~earned | (not rescales)
            found = conclude(self._prober(solve, point), probes, newton, residual, *flags)

        good = finite & (found.good | small & self.provisional)
        again = finite & ~good & earned & (found.lower | found.halted & rescales)
        status = first_status(
            (good, Status.CONVERGED),
            (~finite, Status.NONFINITE),
            (found.halted & ~again, Status.STALLED),
            (spent, Status.MAX_STEPS),
        )
        # If the solution trails the parameters, wait until it can be expected to have caught up.
        trails = position.ahead & (solve.residual <= tolerance.tol * tolerance.lag) & ~small
        at_floor = good & ~small & self.goal.examined
        tolerance = tolerance._replace(
            tol=jnp.where(small & ~good & (residual > 0), residual / _TIGHTER, tolerance.tol),
            ceiling=jnp.where(at_floor, jnp.maximum(residual, found.floor), 0),
            lag=jnp.where(trails, solve.residual / residual, tolerance.lag),
        )
        higher = value - slack(value) > solve.best.value
        best = tree.where(good | (solve.steps == 0) | finite & ~higher, report, solve.best)

        plan = tree.where(found.lower, found.lowest, x), found.sizes, (count + 1, value, attempts)
        moved = found.lower
        if probes is not None and rescales and self.preset is None:
            # A first step in unfit units can land on a plateau, which no restart from there leaves.
            # So go back to the start, once; and if that ends higher, back to the first end.
            dead_end = (status == Status.STALLED) | good & found.plateau
            retry = dead_end & (attempts == 0) & (solve.steps > 0) & ~spent
            back = (status != RUNNING) & higher & (attempts == 1)
            other = tree.where(retry, solve.origin[0], solve.best.x)
            anew = other, _sizes(other), (0, jnp.inf, attempts + 1)
            plan = tree.where(retry | back, anew, plan)
            best = tree.where(back, solve.best, best)
            again, moved = again | retry | back, moved | retry | back

        phase = jnp.where(status == RUNNING, jnp.int32(STEPPING), ENDED)
        solve = solve._replace(phase=phase, status=status, best=best, tolerance=tolerance)
        if probes is not None or rescales:
            here = position.here._replace(x=plan[0])
            restarted = solve._replace(
                position=position._replace(here=here, stalled=jnp.array(False)),
                phase=jnp.where(moved, jnp.int32(START), STEPPING),
                status=jnp.int32(RUNNING),
                tolerance=tolerance._replace(ceiling=jnp.array(0.0)),
                restarts=Restarts(*plan[2]),
            )
            solve = tree.where(again, restarted, solve)
        return solve, again, plan[1]


def _charged(solve: Solve, evaluations: Any) -> Solve:
    position = solve.position._replace(evaluations=solve.position.evaluations + evaluations)
    return solve._replace(position=position)


def _sizes(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(leaf == 0, 1.0, jnp.abs(leaf)), x)
