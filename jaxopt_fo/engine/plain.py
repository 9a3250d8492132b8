"""Steps on gradients alone, up to the next check or the very step that meets the tolerance.

The loops carry the method's state and no evaluation, so that a gradient fuses with its step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import by_platform, explicitly_sharded
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Evaluate
from jaxopt_fo.engine.arrival import BLOCK, arrive
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.solve import STEPPING, Solve
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import SolverState, Walker

_FEW = 8  # variables, whose norm is as quick to have as one entry


class _Way(NamedTuple):
    state: SolverState
    steps: jax.Array


def plain_steps(
    walker: Walker, objective: Evaluate, goal: Goal, until: Any, schedule: Schedule, solve: Solve
) -> Solve:
    position, tolerance = solve.position, solve.tolerance
    last = jnp.minimum(until, jnp.asarray(goal.max_steps, jnp.int32))
    most = jnp.minimum(last - solve.steps, solve.check.due - position.evaluations)
    # Under `vmap` a lane that has stopped comes here too, and must not keep the others waiting.
    most = jnp.where(solve.phase == STEPPING, most, 0)
    stride = _Stride(walker, objective, goal, tolerance.tol * tolerance.lag, most)
    first = _Way(SolverState(position.here.x, position.carried), jnp.zeros_like(most))

    def in_blocks() -> _Way:
        return stride.singly(stride.in_blocks(first, schedule))

    if schedule is Schedule.LOCKSTEP:
        way = in_blocks()
    else:
        entry = _largest_entry(goal.slope(walker, position.here))
        way = by_platform(cpu=lambda: stride.singly(first, entry), accelerator=in_blocks)
    end = walker.start(objective, way.state)._replace(evaluations=position.evaluations + way.steps)
    return arrive(walker, goal, solve, end, way.steps, plain=True)


class _Entry(NamedTuple):
    leaf: int
    place: jax.Array

    def of(self, slope: Tree) -> jax.Array:
        entries = jax.tree.leaves(slope)[self.leaf].ravel()
        return jax.lax.dynamic_index_in_dim(entries, self.place, keepdims=False)


def _largest_entry(slope: Tree) -> _Entry | None:
    """The largest entry of the largest leaf, if that is quicker to have than a norm."""
    leaves = jax.tree.leaves(slope)
    leaf = max(range(len(leaves)), key=lambda i: leaves[i].size)
    if leaves[leaf].size <= _FEW or explicitly_sharded(leaves[leaf]):
        return None
    sizes = abs(leaves[leaf]).ravel()
    # Two plain reductions take a third of the time of `argmax`.
    places = jnp.where(sizes == jnp.max(sizes), jnp.arange(sizes.size, dtype=jnp.int32), 0)
    return _Entry(leaf, jnp.max(places))


class _Stride(NamedTuple):
    walker: Walker
    objective: Evaluate
    goal: Goal
    tol: jax.Array
    most: jax.Array  # steps

    def in_blocks(self, first: _Way, schedule: Schedule) -> _Way:
        """Whole blocks with one test each. One that passes the tolerance is taken back."""

        def step(carry: tuple[SolverState, jax.Array]) -> tuple[SolverState, jax.Array]:
            state, least = carry
            position = self.walker.start(self.objective, state)
            residual = tree.quick_norm(self.goal.slope(self.walker, position.here), self.goal.norm)
            return self.walker.leave(self.objective, position), jnp.where(
                residual < least, residual, least
            )

        def may_go_on(carry: tuple[_Way, jax.Array]) -> jax.Array:
            way, has_passed = carry
            return ~has_passed & (way.steps + BLOCK <= self.most)

        def block(carry: tuple[_Way, jax.Array]) -> tuple[_Way, jax.Array]:
            way = carry[0]
            state, least = flow.repeated(BLOCK, step, (way.state, jnp.full_like(self.tol, jnp.inf)))
            stays = ~may_go_on(carry) | (least <= self.tol)
            return tree.where(stays, way, _Way(state, way.steps + BLOCK)), stays

        def going(carry: tuple[_Way, jax.Array]) -> jax.Array:
            return schedule.for_any_lane(may_go_on(carry))

        return flow.while_loop(going, block, (first, jnp.array(False)))[0]

    def singly(self, first: _Way, entry: _Entry | None = None) -> _Way:
        """A test after each step, which on a CPU costs little. A stride has at least one."""

        def going(way: _Way) -> jax.Array:
            has_ended = (way.steps >= self.most) | self._is_small(way.state, entry)
            return (way.steps == 0) | ~has_ended

        def step(way: _Way) -> _Way:
            position = self.walker.start(self.objective, way.state)
            return _Way(self.walker.leave(self.objective, position), way.steps + 1)

        return flow.while_loop(going, step, first)

    def _is_small(self, state: SolverState, entry: _Entry | None = None) -> jax.Array:
        """No norm is less than an entry, so one that is large spares a pass over the others."""
        slope = self.goal.slope(self.walker, self.walker.start(self.objective, state).here)
        if entry is None:
            return tree.quick_norm(slope, self.goal.norm) <= self.tol
        may_be_small = tree.scalar(abs(entry.of(slope)), self.tol) <= self.tol
        return flow.cond(may_be_small, self._is_small, lambda _: may_be_small, state)
