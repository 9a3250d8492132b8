"""Steps on gradients alone, up to the next check or the very step that meets the tolerance.

The loops carry the method's state and no evaluation, so that a gradient fuses with its step.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.xla import explicitly_sharded
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.result import SolverState
from jaxopt_fo.solve.state import NEVER, STEPPING, Solve
from jaxopt_fo.stopping.arrival import BLOCK, arrive

_FEW = 8  # variables, whose norm is as quick to have as one entry
_BLOCKS_A_TEST = 2  # of their loop. More would mostly be wasted on lanes that rest.


class _Way(NamedTuple):
    state: SolverState
    steps: jax.Array
    has_met: jax.Array  # the tolerance

    @classmethod
    def of(cls, solve: Solve) -> Self:
        state = SolverState(solve.position.here.x, solve.position.carried)
        return cls(state, jnp.zeros_like(solve.steps), jnp.array(False))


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


class PlainSteps(NamedTuple):
    """Two ways to take them, which end at the same step."""

    iteration: Iteration
    objective: Evaluate
    goal: Goal
    until: Any

    def singly(self, solve: Solve) -> Solve:
        """With a test after each step, which on a CPU costs little."""

        def stride(solve: Solve) -> Solve:
            entry = _largest_entry(self.goal.slope(self.iteration, solve.position.here))
            step = functools.partial(self._tested_step, _tolerance(solve), entry)
            going = functools.partial(_is_going, self._most(solve, self.until))
            return self._arrived(solve, flow.while_loop(going, step, _Way.of(solve)))

        return flow.while_loop(self._is_due, stride, solve)

    def in_blocks(self, solve: Solve) -> Solve:
        """With no test between the steps of a block, so that those fuse.

        A lane that meets its tolerance within a block keeps its state from before, and rests. So
        does one with less than a block to go. At the end they take their few steps together.
        No pause cuts a block short, since the steps of a whole one round otherwise.
        """

        def is_due(carry: tuple[Solve, jax.Array]) -> jax.Array:
            solve, rests = carry
            return self._is_due(solve) & ~rests

        def block(_: Any, carry: tuple[Solve, jax.Array]) -> tuple[Solve, jax.Array]:
            solve, rests = carry
            way = self._block(solve)
            is_kept = is_due(carry) & ~way.has_met
            solve = tree.where(is_kept, self._arrived(solve, way), solve)
            return solve, jnp.where(is_kept, self._is_short(solve), rests | is_due(carry))

        solve, rests = flow.while_loop(
            lambda carry: flow.any_lane(is_due(carry)),
            lambda carry: flow.fori_loop(0, _BLOCKS_A_TEST, block, carry),
            (solve, self._is_short(solve)),
        )
        finished: Solve = tree.where(rests & (solve.phase == STEPPING), self._rest(solve), solve)
        return finished

    def _block(self, solve: Solve) -> _Way:
        """It `has_met` the tolerance if any point within it has."""

        def step(way: _Way) -> _Way:
            position = self.iteration.start(self.objective, way.state)
            residual = tree.quick_norm(
                self.goal.slope(self.iteration, position.here), self.goal.norm
            )
            has_met = way.has_met | ((way.steps > 0) & (residual <= _tolerance(solve)))
            return _Way(self.iteration.leave(self.objective, position), way.steps + 1, has_met)

        return flow.repeated(BLOCK, step, _Way.of(solve))

    def _rest(self, solve: Solve) -> Solve:
        """After at most a block, in a loop of known length."""
        most, tol = self._most(solve, NEVER), _tolerance(solve)

        def step(_: Any, way: _Way) -> _Way:
            taken: _Way = tree.where(_is_going(most, way), self._tested_step(tol, None, way), way)
            return taken

        return self._arrived(solve, flow.fori_loop(0, BLOCK, step, _Way.of(solve)))

    def _tested_step(self, tol: jax.Array, entry: _Entry | None, way: _Way) -> _Way:
        state = self.iteration.leave(
            self.objective, self.iteration.start(self.objective, way.state)
        )
        return _Way(state, way.steps + 1, self._is_small(state, tol, entry))

    def _is_short(self, solve: Solve) -> jax.Array:
        return self._most(solve, NEVER) < BLOCK

    def _is_due(self, solve: Solve) -> jax.Array:
        return (solve.phase == STEPPING) & (solve.steps < self.until)

    def _most(self, solve: Solve, until: Any) -> jax.Array:
        """The steps up to a pause or the next check, and at least one."""
        last = jnp.minimum(until, jnp.asarray(self.goal.max_steps, jnp.int32))
        unchecked = solve.check.due - solve.position.evaluations
        return jnp.maximum(jnp.minimum(last - solve.steps, unchecked), 1)

    def _arrived(self, solve: Solve, way: _Way) -> Solve:
        end = self.iteration.start(self.objective, way.state)
        end = end._replace(evaluations=solve.position.evaluations + way.steps)
        return arrive(self.iteration, self.goal, solve, end, way.steps, plain=True)

    def _is_small(self, state: SolverState, tol: jax.Array, entry: _Entry | None) -> jax.Array:
        """No norm is less than an entry, so one that is large spares a pass over the others."""
        slope = self.goal.slope(self.iteration, self.iteration.start(self.objective, state).here)
        if entry is None:
            return tree.quick_norm(slope, self.goal.norm) <= tol
        may_be_small = tree.scalar(abs(entry.of(slope)), tol) <= tol
        return flow.cond(
            may_be_small, lambda at: self._is_small(at, tol, None), lambda _: may_be_small, state
        )


def _is_going(most: jax.Array, way: _Way) -> jax.Array:
    return (way.steps < most) & ~way.has_met


def _tolerance(solve: Solve) -> jax.Array:
    return solve.tolerance.tol * solve.tolerance.lag
