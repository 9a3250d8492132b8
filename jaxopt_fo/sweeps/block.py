"""The lanes in flight. These functions are written for one lane, and run under `vmap`.

Their loops end by a vote of all lanes, so `vmap` adds no masking of its own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import tree
from jaxopt_fo.core.result import RUNNING
from jaxopt_fo.engine.solver import Solve, Solver
from jaxopt_fo.engine.walk import SolverState

SLOT, LANE = "slot", "lane"  # the axes of the vmaps
_STRIDE = 16  # steps between the tests of a gallop; it divides the steps at which probes are due


def _busy_slots(busy: jax.Array) -> jax.Array:
    return jax.lax.psum(jax.lax.pmax(busy.astype(jnp.int32), LANE), SLOT)


def can_gallop(solver: Solver) -> bool:
    """Whether a lane that is going to succeed has no use for values on its way."""
    return not solver.walker.rule.searches and solver.goal.target is None


def gallop(
    solver: Solver, solve: Solve, galloping: jax.Array, keep: jax.Array
) -> tuple[Solve, Any]:
    """Take strides of unmasked steps, with no values, until at most `keep` slots still do.

    Only the least residual of a stride is tested. A lane that it alarms stays at the start of that
    stride, and walks on from there, so its step count is exact. No best point is kept.
    """
    walker, limit = solver.walker, jnp.asarray(solver.goal.max_steps, jnp.int32)

    def step(_: Any, carry: tuple[SolverState, jax.Array]) -> tuple[SolverState, jax.Array]:
        position = walker.start(carry[0])
        least = jnp.minimum(carry[1], solver.moved_to(solve, position).residual)
        return walker.leave(position), least

    def stride(carry: tuple[SolverState, jax.Array, jax.Array]) -> Any:
        state, steps, going = carry
        # Two steps a turn can write to each other's buffers, where one would need copies.
        new, least = jax.lax.fori_loop(
            0, _STRIDE, step, (state, tree.scalar(jnp.inf, state.params)), unroll=2
        )
        going &= ~solver.residual_alarm(solve._replace(residual=least, steps=steps))
        going &= steps <= limit - _STRIDE
        return *optax.tree.where(going, (new, steps + _STRIDE), (state, steps)), going

    position = solve.position
    state, steps, galloping = jax.lax.while_loop(
        lambda carry: _busy_slots(carry[2]) > keep,
        stride,
        (SolverState(position.here.x, position.carried), solve.steps, galloping),
    )
    position = walker.start(state)._replace(evaluations=position.evaluations + steps - solve.steps)
    arrived = solver.moved_to(solve, position)._replace(steps=steps)
    return optax.tree.where(steps > solve.steps, arrived, solve), galloping


def walk(solver: Solver, solve: Solve, galloping: jax.Array, keep: jax.Array) -> Solve:
    """Take the steps of `minimize` until at most `keep` slots are busy, then settle the alarms."""
    walking = (solve.status == RUNNING) & ~galloping

    def going(solve: Solve) -> jax.Array:
        return walking & ~solver.alarm(solve)

    def busy(solve: Solve) -> jax.Array:
        return (_busy_slots(going(solve)) > 0) & (_busy_slots(going(solve) | galloping) > keep)

    def step(solve: Solve) -> Solve:
        return optax.tree.where(going(solve), solver.advance(solve), solve)

    solve = jax.lax.while_loop(busy, step, solve)
    return optax.tree.where(walking & solver.alarm(solve), solver.settle(solve), solve)
