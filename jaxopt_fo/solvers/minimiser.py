"""The solver of a problem with no general constraints: its steps, and what ends them."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.node import node, static
from jaxopt_fo.core.packing import unpacked
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.padding import Padding
from jaxopt_fo.objective.questions import Evaluation, Wanted
from jaxopt_fo.prox.box import pins_of
from jaxopt_fo.rules.rule import solution_of
from jaxopt_fo.solve.diagnosis import Diagnosis
from jaxopt_fo.solve.goal import Tolerance
from jaxopt_fo.solve.implicit import Conditions
from jaxopt_fo.solve.protocol import Dialogue, Fused, Solver
from jaxopt_fo.solve.result import RUNNING, Result, SolverState, Status
from jaxopt_fo.solve.state import START, Check, Report, Restarts, Solve
from jaxopt_fo.solvers import steps
from jaxopt_fo.stopping import examination, opening
from jaxopt_fo.stopping.opening import Setup


@node
class Minimiser(Setup, Solver[Solve]):
    may_fuse: bool = static(default=True)  # steps that are no dialogue, with the objective

    @property
    def stages(self) -> tuple[Dialogue | Fused, ...]:
        rule = self.iteration.rule
        return steps.stage(rule, self.may_fuse), opening.STAGE, *examination.stages(self)

    def begin(self, state: SolverState, like: Point) -> Solve:
        x, point = state.params, like.blank_at(state.params)
        zero, never = jnp.int32(0), tree.scalar(jnp.inf, x)
        tolerance, worst = Tolerance.of(never), jnp.full_like(point.value, jnp.inf)
        answer = point if self.iteration.rule.answers else None
        return Solve(
            position=self.iteration.standing(point, answer, state.carried, evaluations=0),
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

    def result(self, solve: Solve) -> Result:
        best, position, tolerance = solve.best, solve.position, solve.tolerance
        stored = tolerance._replace(earlier=self.goal.residual(self.iteration, position.here))
        has_failed = (solve.status != Status.CONVERGED) & (solve.status != RUNNING)
        return Result(
            x=unpacked(best.x),
            value=best.value,
            residual=best.residual,
            steps=solve.steps,
            evaluations=self.iteration.counted(position.evaluations),
            status=solve.status,
            tol=jnp.maximum(tolerance.tol, tolerance.ceiling),
            aux=best.aux,
            state=unpacked(SolverState(position.here.x, position.carried, stored)),
            at_floor=tolerance.ceiling > 0,
            diagnosis=tree.where(has_failed, solve.diagnosis, Diagnosis.none()),
        )

    def solution(self, solve: Solve) -> Wanted | None:
        position = solve.position
        if not position.ahead:
            return None
        return Wanted(Evaluation(solution_of(position.carried, position.here.x)))

    def reporting(self, solve: Solve, answer: Point | None) -> Solve:
        return solve._replace(best=self.examiner.report(answer or solve.position.tested))

    def step_size(self, solve: Solve) -> jax.Array:
        return self.iteration.step_size(solve.position)

    def padded(self, padding: Padding) -> Solver | None:
        iteration = self.iteration.padded(padding)
        return iteration and dataclasses.replace(self, iteration=iteration, pins=pins_of(padding))

    def conditions(self, objective: Evaluate) -> Conditions:
        iteration = self.iteration
        return Conditions(
            field=lambda z: (iteration.tangent(z[0], objective.gradient(z[0])), None),
            outputs=lambda z: iteration.outputs(objective, z[0]),
            prox=iteration.prox and (lambda z, step: (iteration.prox(z[0], step), None)),
            envelope=iteration.prox
            and (lambda _, z, t: iteration.outputs(objective, iteration.prox(z[0], t))[0]),
        )
