"""A run in the form of a solve, for the lanes of a sweep with a fixed budget."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.result import RUNNING, History, Result
from jaxopt_fo.engine.run import Run
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import Position, SolverState, Walker


class Spent(NamedTuple):
    """A run under way."""

    steps: jax.Array
    position: Position  # with no evaluations before the start
    cost: jax.Array  # of the entry, in evaluations
    entry: History
    result: Result  # zeros, until it has ended

    @property
    def status(self) -> jax.Array:
        status: jax.Array = self.result.status
        return status

    @property
    def residual(self) -> jax.Array:
        return tree.quick_norm(self.position.here.grad)


class Budget(NamedTuple):
    """The `Stepping` of a run. Its examinations evaluate the start and the result."""

    run: Run
    goal: Goal

    @property
    def walker(self) -> Walker:
        return self.run.last_walker(self._steps)

    @property
    def _steps(self) -> jax.Array:
        return jnp.asarray(self.goal.max_steps, jnp.int32)

    def for_start(self, index: Any) -> "Budget":
        noise = self.run.noise and self.run.noise.for_start(index)
        return self._replace(run=dataclasses.replace(self.run, noise=noise))

    def begin(self, state: SolverState) -> Spent:
        def shapes() -> Spent:
            spent = self._at(self.run.first_carry(state), jnp.int32(0), None)
            return spent._replace(result=self._result(spent))

        blank: Spent = optax.tree.zeros_like(jax.eval_shape(shapes))
        here = blank.position.here._replace(x=state.params)
        return blank._replace(
            position=blank.position._replace(here=here, carried=state.carried),
            result=dataclasses.replace(blank.result, status=jnp.int32(RUNNING)),
        )

    def take_steps(self, solve: Spent, until: Any, schedule: Schedule) -> Spent:
        def going(spent: Spent) -> jax.Array:
            return (spent.position.evaluations > 0) & (
                spent.steps < jnp.minimum(until, self._steps)
            )

        def step(spent: Spent) -> Spent:
            position = spent.position._replace(evaluations=spent.position.evaluations + spent.cost)
            return self._at(self.run.leave(position, spent.steps), spent.steps + 1, None)

        stepped = flow.while_loop(going, step, solve._replace(result=None))  # type: ignore[arg-type]
        return stepped._replace(result=solve.result)

    def is_waiting(self, solve: Spent) -> jax.Array:
        is_at_an_end = (solve.position.evaluations == 0) | (solve.steps >= self._steps)
        return (solve.status == RUNNING) & is_at_an_end

    def examine(self, solve: Spent) -> Spent:
        def start() -> Spent:
            state = SolverState(solve.position.here.x, solve.position.carried)
            return self._at(self.run.first_carry(state), solve.steps, solve.result)

        def end() -> Spent:
            return solve._replace(result=self._result(solve))

        return flow.cond(solve.position.evaluations == 0, start, end)

    def result(self, solve: Spent) -> Result:
        return solve.result

    def entry(self, solve: Spent, fields: frozenset[str]) -> History:
        # Only the result may have had to evaluate the solution.
        if "evaluations" not in fields:
            return solve.entry
        count = jnp.maximum(solve.entry.evaluations, solve.result.evaluations)
        return solve.entry._replace(evaluations=self.run.walker.counted(count))

    def _at(self, carry: Any, steps: jax.Array, result: Any) -> Spent:
        position = self.run.arrive(carry, steps)
        _, cost, entry = self.run.look(position, steps)
        return Spent(steps, position, jnp.int32(cost), entry, result)

    def _result(self, spent: Spent) -> Result:
        return dataclasses.replace(self.run.outcome(spent.position, spent.steps)[0], state=None)
