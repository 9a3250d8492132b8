"""What one lane of a sweep needs, found by tracing it."""

import dataclasses
import functools

import jax

from jaxopt_fo.backend.memory import (
    batched_bytes,
    can_batch,
    has_steady_cost,
    holds_reference,
    is_light,
    nbytes,
)
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.backend.structure import Structure, flatten
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.drivers.lanes import best_width
from jaxopt_fo.rules.abilities import Linearising
from jaxopt_fo.solve.result import Result
from jaxopt_fo.solvers.counted import Counted
from jaxopt_fo.sweeps.job import Solvers, evaluate_all
from jaxopt_fo.sweeps.pool import PAGE, outcome

_JACOBIANS = 3  # that its factorisation holds


@node
class Footprint:
    """The shapes of a lane's result, and what bears on running lanes side by side."""

    structure: Structure = static()
    shapes: tuple[jax.ShapeDtypeStruct, ...] = static()
    working: int = static()  # the bytes that a lane in flight needs
    together: int = static()  # the lanes that a CPU should run at once,
    own: int = static()  # and that many if they share their case
    batchable: bool = static()  # whether lanes can run side by side at all
    exclusive: bool = static()  # whether only one thread at a time may run them
    is_steady: bool = static()  # whether a step takes about as long on any data
    is_light: bool = static()  # whether it is only a few passes over x

    @property
    def blank(self) -> Result:
        shapes: Result = self.structure.unflatten(self.shapes)
        return shapes


def footprint(solvers: Solvers, case: Tree, start: Tree, length: int) -> Footprint:
    """For a case and a start like these, and a history of this length."""
    arguments = Arguments(solvers, case, start, place=list)
    trace = functools.partial(_footprint, length=length)
    found: Footprint = arguments.kept((footprint, length), lambda: arguments.traced(trace)[1])
    return found


def _footprint(solvers: Solvers, case: Tree, start: Tree, *, length: int) -> Footprint:
    loop, solve = solvers.begin(case, start)
    solver, objective = loop.solver, loop.objective

    def rows(count: int) -> Tree:
        return loop.blank_history(solve, count) if loop.recorder else None

    result = jax.eval_shape(
        lambda: dataclasses.replace(outcome(solver, solve), history=rows(length))
    )
    leaves, structure = flatten(result)

    def users_code(x: Tree) -> Tree:
        return evaluate_all(solver, objective, x), loop.recorder.monitored(x)

    program = jax.make_jaxpr(users_code)(result.x).jaxpr
    batchable = can_batch(functools.partial(_users_code, solvers), (case, start))
    working = nbytes((solve, rows(PAGE)))
    if batchable:
        working += batched_bytes(users_code, result.x)
    if isinstance(solver.iteration.rule, Linearising) and (residuals := objective.residuals):
        column = jax.eval_shape(lambda x: residuals(x), result.x)
        working += _JACOBIANS * tree.size(result.x) * nbytes(column)
    return Footprint(
        structure=structure,
        shapes=tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves),
        working=working,
        together=best_width(result.x, solvers),
        own=best_width(result.x, (solvers, case)),
        batchable=batchable,
        exclusive=holds_reference(program),
        is_steady=has_steady_cost(program),
        is_light=is_light(objective, result.x),
    )


def _users_code(solvers: Solvers, lane: tuple[Tree, Tree]) -> Tree:
    """All of it that a lane runs: with any noise, and with any key that the method keeps."""
    solver, objective, x, recorder = solvers.of(*lane)
    noisy = solver.seen_at(objective, 0)(x) if isinstance(solver, Counted) else None
    state = solver.iteration.rule.initial_state(x)
    return evaluate_all(solver, objective, x), noisy, state, recorder.monitored(x)
