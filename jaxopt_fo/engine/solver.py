"""A solve to a tolerance, as two loops: steps until something alarms, and then an examination."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.diagnosis import Diagnosis
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.core.result import RUNNING, History, Result, Status
from jaxopt_fo.engine.examination import Examination
from jaxopt_fo.engine.history import entry_of
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.solve import ENDED, START, STEPPING, Check, Report, Restarts, Solve
from jaxopt_fo.engine.steps import take_steps
from jaxopt_fo.engine.stopping import Goal, Tolerance
from jaxopt_fo.engine.walk import Position, SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions


class Solver(NamedTuple):
    """The `Transitions` of a solve with no general constraints."""

    walker: Walker
    goal: Goal
    preset: Any = None  # as in `Examination`
    provisional: Any = False

    def begin(self, state: SolverState) -> Solve:
        """A solve that has evaluated nothing yet."""
        walker, x = self.walker, state.params
        point = optax.tree.zeros_like(jax.eval_shape(walker.evaluate, x))._replace(x=x)
        zero, no, never = jnp.int32(0), jnp.array(False), tree.scalar(jnp.inf, x)
        tolerance, worst = Tolerance.of(never), jnp.full_like(point.value, jnp.inf)
        answer = point if walker.rule.answers else None
        return Solve(
            position=Position(point, answer, state.carried, zero, no),
            steps=zero,
            phase=jnp.int32(START),
            residual=never,
            best=Report(x, worst, never, point.aux),
            check=Check(zero, worst, never),
            status=jnp.int32(RUNNING),
            diagnosis=Diagnosis.none(),
            tolerance=tree.cast_like(
                state.tolerance if isinstance(state.tolerance, Tolerance) else tolerance, tolerance
            ),
            restarts=Restarts.none(worst),
            origin=(x, jnp.full_like(worst, jnp.nan)),
        )

    def take_steps(self, solve: Solve, until: Any, schedule: Schedule) -> Solve:
        """The inner loop."""
        return take_steps(self.walker, self.goal, solve, until, schedule)

    def is_waiting(self, solve: Solve) -> jax.Array:
        """Whether a solve needs an examination to go on."""
        return (solve.phase != STEPPING) & (solve.phase != ENDED)

    def examine(self, solve: Solve) -> Solve:
        return Examination(*self).examine(solve)

    @property
    def seldom_probes(self) -> bool:
        """Whether most solves end in an evident success, as fits do."""
        return self.walker.rule.needs_residuals and self.goal.examined

    def without_probes(self, solve: Solve, until: Any) -> Solve:
        """The start, the steps and an evident success. Probes would be as much again to compile."""
        examination = Examination(*self)
        solve = flow.cond(solve.phase == START, examination.start, lambda same: same, solve)
        solve = self.take_steps(solve, until, Schedule.IN_TURN)
        return flow.cond(
            self.is_waiting(solve), examination.end_if_evident, lambda same: same, solve
        )

    def result(self, solve: Solve) -> Result:
        """The outcome of a solve that has ended."""
        best, position, tolerance = solve.best, solve.position, solve.tolerance
        stored = tolerance._replace(earlier=self.goal.residual(self.walker, position.here))
        has_failed = (solve.status != Status.CONVERGED) & (solve.status != RUNNING)
        return Result(
            x=unpacked(best.x),
            value=best.value,
            residual=best.residual,
            steps=solve.steps,
            evaluations=self.walker.counted(position.evaluations),
            status=solve.status,
            tol=jnp.maximum(tolerance.tol, tolerance.ceiling),
            aux=best.aux,
            state=unpacked(SolverState(position.here.x, position.carried, stored)),
            at_floor=tolerance.ceiling > 0,
            diagnosis=tree.where(has_failed, solve.diagnosis, Diagnosis.none()),
        )

    def interim(self, solve: Solve) -> Result:
        """The result for the present solution of a solve, which does not notice."""
        point = self.walker.solution(solve.position)[0]
        return self.result(solve._replace(best=Examination(*self).report(point)))

    def entry(self, solve: Solve, fields: frozenset[str]) -> History:
        return entry_of(self.interim(solve), fields)

    def conditions(self) -> Conditions:
        """What characterises the solution, for its derivatives."""
        walker = self.walker
        return Conditions(
            field=lambda z: (walker.tangent(z[0], walker.evaluate.gradient(z[0])), None),
            outputs=lambda z: walker.outputs(z[0]),
            prox=walker.prox and (lambda z, step: (walker.prox(z[0], step), None)),
            envelope=walker.prox and (lambda _, z, t: walker.outputs(walker.prox(z[0], t))[0]),
        )
