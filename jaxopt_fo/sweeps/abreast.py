"""Lanes of very few variables on a CPU, whose plain steps share its vector registers.

One such lane spends most of a step waiting for the last. Here the lanes lie along the last axis,
where `vmap` of a loop would put them along the first.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.traces import join, split
from jaxopt_fo.core import tree
from jaxopt_fo.engine.solve import STEPPING, Solve
from jaxopt_fo.engine.solver import Solver
from jaxopt_fo.engine.steps import VOTE, Skim

WIDTH = 64  # lanes, whose states fit into the first cache
LEAST = WIDTH**2  # lanes in a sweep. Fewer are soon done, and this doubles the compilation.
_FEW = 16  # variables; with twice as many a lane is quicker alone
_GAIN = 4  # lanes that take a step here in the time of one alone
_STRIDE = 2**14  # steps, which take a few milliseconds


def can_step_abreast(solver: Any, solve: Any) -> bool:
    """Whether the steps of a lane are of the kind that gains."""
    small = isinstance(solver, Solver) and tree.size(solve.position.here.x) <= _FEW
    return small and Skim(solver.walker, solver.goal, solve).pays()


def are_many(lanes: jax.Array) -> jax.Array:
    """Whether so many of all lanes are marked that those are quicker abreast."""
    return _GAIN * jnp.sum(lanes, dtype=jnp.int32) > len(lanes)


def step_abreast(solver_at: Callable[[Any], Solver], places: jax.Array, solves: Solve) -> Solve:
    """The inner loop of each lane, for as long as many are in it."""
    until = jnp.minimum(solves.steps, 2**31 - 1 - _STRIDE) + _STRIDE
    static: list[Any] = []

    def numbers(place: jax.Array) -> list[Any]:
        data, *static[:] = split(solver_at(place)[:2])
        return data

    data = jax.vmap(numbers, out_axes=-1)(places)

    def each(method: Callable[..., Any], solves: Solve, *more: Any) -> Any:
        def lane(data: list[Any], solve: Solve, *more: Any) -> Any:
            walker, goal = join(data, *static)
            return method(Skim(walker, goal, solve), *more)

        return jax.vmap(lane, -1, -1)(data, solves, *more)

    def stepping(solves: Solve) -> jax.Array:
        return (solves.phase == STEPPING) & (solves.steps < until)

    def skim(solves: Solve) -> Solve:
        live = stepping(solves)
        most = jnp.min(jnp.where(live, each(Skim.most, solves, until), 2**31 - 1))

        def step(_: Any, ends: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
            state, steps = ends
            moves = live & ~each(Skim.is_small, solves, state)
            return _where(moves, (each(Skim.step, solves, state), steps + 1), ends)

        def several(carry: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            count = jnp.minimum(carry[0] + VOTE, most)
            return count, jax.lax.fori_loop(carry[0], count, step, carry[1])

        def going(carry: tuple[jax.Array, Any]) -> jax.Array:
            count, (_, steps) = carry
            return (count < most) & are_many(steps == count)

        first = jnp.int32(1), (each(Skim.step, solves), jnp.ones_like(solves.steps))
        ends = jax.lax.while_loop(going, several, first)[1]
        return _where(live, each(Skim.end, solves, *ends), solves)

    solves = jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), solves)
    solves = jax.lax.while_loop(lambda solves: are_many(stepping(solves)), skim, solves)
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), solves)


def _where(lanes: jax.Array, then: Any, otherwise: Any) -> Any:
    return jax.vmap(tree.where, -1, -1)(lanes, then, otherwise)
