"""The lanes in flight. These functions are written for one lane, and run under `vmap`.

Their loops end by a vote of all lanes, so `vmap` adds no masking of its own.

A method that needs no values goes in *strides*: runs of steps with no masks and no record of the
best point, of which only the least residual is tested. A lane that this test alarms goes back to
the start of the stride and takes single turns from there, so its step count is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxopt_fo.core import tree
from jaxopt_fo.core.result import RUNNING, History
from jaxopt_fo.engine import history as histories
from jaxopt_fo.engine.solve import DONE, READY, START, Solve
from jaxopt_fo.engine.solver import Solver
from jaxopt_fo.engine.stopping import is_milestone
from jaxopt_fo.engine.walk import SolverState

SLOT, LANE = "slot", "lane"  # the axes of the vmaps; where a slot has one lane, only the first
_STRIDE = 16  # steps; a power of two, so that every later milestone ends a stride
_QUORUM = 4  # a review is held once one in so many lanes waits for it


class Block(NamedTuple):
    """The votes of all lanes in flight."""

    width: int  # the lanes in a slot
    keep: jax.Array  # the number of busy slots at which the others are filled again

    def votes(self, flag: jax.Array) -> jax.Array:
        return jax.lax.psum(flag.astype(jnp.int32), (SLOT, LANE) if self.width > 1 else SLOT)

    def is_full(self, busy: jax.Array) -> jax.Array:
        """Whether more than `keep` slots have a busy lane."""
        count = busy.astype(jnp.int32)
        return (
            jax.lax.psum(jax.lax.pmax(count, LANE) if self.width > 1 else count, SLOT) > self.keep
        )


class Lane(NamedTuple):
    solve: Any
    striding: jax.Array  # whether it may still take strides
    history: History | None


def can_stride(solver: Any) -> bool:
    """Whether a lane that is going to succeed has no use for values on its way."""
    return (
        isinstance(solver, Solver)
        and not solver.walker.rule.searches
        and solver.goal.target is None
    )


def advance(solver: Any, lane: Lane, block: Block, turns: jax.Array) -> tuple[Lane, jax.Array]:
    """Go on until at most `keep` slots are busy or the turns are spent. Returns those left too."""
    if lane.history is None and can_stride(solver):
        lane, turns = _strides(solver, lane, block, turns)
    return _turns(solver, lane, block, turns)


def _before_stride(solver: Solver, lane: Lane) -> jax.Array:
    solve = lane.solve
    aligned = (solve.steps % _STRIDE == 0) & ((solve.steps > 0) | (not solver.goal.examined))
    return lane.striding & (solve.phase == READY) & aligned


def _turns(solver: Any, lane: Lane, block: Block, turns: jax.Array) -> tuple[Lane, jax.Array]:
    """The turns of `minimize`, for the lanes that are not about to stride."""
    strides = lane.history is None and can_stride(solver)

    def turning(lane: Lane) -> jax.Array:
        running = lane.solve.status == RUNNING
        return running & ~_before_stride(solver, lane) if strides else running

    def going(carry: tuple[Lane, jax.Array]) -> jax.Array:
        lane, turns = carry
        return (
            (block.votes(turning(lane)) > 0)
            & (block.is_full(lane.solve.status == RUNNING))
            & (turns > 0)
        )

    def turn(carry: tuple[Lane, jax.Array]) -> tuple[Lane, jax.Array]:
        (solve, striding, history), active = carry[0], turning(carry[0])
        reviewing = _QUORUM * block.votes(solver.waiting(solve)) >= block.votes(active)
        if strides:  # a turn leaves a solve that is done as it is
            new = solver.turn(solve._replace(phase=jnp.where(active, solve.phase, DONE)), reviewing)
            new = new._replace(phase=jnp.where(active, new.phase, solve.phase))
        else:
            new = solver.turn(solve, reviewing)
        history = None if history is None else histories.noted(history, solver, new)
        return Lane(new, striding, history), carry[1] - 1

    return jax.lax.while_loop(going, turn, (lane, turns))


class _Strides(NamedTuple):
    state: SolverState
    steps: jax.Array
    going: jax.Array
    calm: jax.Array  # no stride has raised the alarm
    turns: jax.Array


def _strides(solver: Solver, lane: Lane, block: Block, turns: jax.Array) -> tuple[Lane, jax.Array]:
    solve: Solve = lane.solve
    walker, position = solver.walker, solve.position

    def step(_: Any, carry: tuple[SolverState, jax.Array]) -> tuple[SolverState, jax.Array]:
        position = walker.start(carry[0])
        _, value, residual, _ = solver.measure(position.here)
        residual = jnp.where(jnp.isfinite(value) & (residual < jnp.inf), residual, 0.0)
        return walker.leave(position), jnp.minimum(carry[1], residual)

    def stride(old: _Strides) -> _Strides:
        # Two steps a turn can write to each other's buffers, where one would need copies.
        far = tree.scalar(jnp.inf, old.state.params)
        state, least = jax.lax.fori_loop(0, _STRIDE, step, (old.state, far), unroll=2)
        calm = ~solver.alarming(solve._replace(steps=old.steps + _STRIDE - 1), least, least)
        state, steps = tree.where(old.going & calm, (state, old.steps + _STRIDE), old[:2])
        going = old.going & calm & ~(solver.goal.examined & is_milestone(steps))
        return _Strides(state, steps, going, old.calm & (calm | ~old.going), old.turns - _STRIDE)

    state, going = SolverState(position.here.x, position.carried), _before_stride(solver, lane)
    end = jax.lax.while_loop(
        lambda s: block.is_full(s.going) & (s.turns > _STRIDE),
        stride,
        _Strides(state, solve.steps, going, lane.striding, turns + _STRIDE),
    )
    # The point where the strides have ended is still to be evaluated.
    evaluations = position.evaluations + end.steps - solve.steps - 1
    moved = solve._replace(
        position=position._replace(carried=end.state.carried, evaluations=evaluations),
        trial=end.state.params,
        phase=jnp.int32(START),
        steps=end.steps,
    )
    return Lane(tree.where(end.steps > solve.steps, moved, solve), end.calm, None), end.turns
