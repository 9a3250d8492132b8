"""A plain call of `minimize`, which returns to Python on its way."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.memory import nbytes
from jaxopt_fo.backend.pace import pace_for, spans_hosts
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Evaluate
from jaxopt_fo.core.result import RUNNING, History, Result, Status
from jaxopt_fo.drivers.host import News, drive
from jaxopt_fo.drivers.progress import StepBar
from jaxopt_fo.drivers.task import begin
from jaxopt_fo.engine.loop import Loop
from jaxopt_fo.engine.protocol import Solver
from jaxopt_fo.engine.solve import STEPPING

_PAGE_BYTES, _PAGE_STEPS = 2**26, 1000  # the most history that one call holds


def _begin(
    solver: Solver, objective: Evaluate, x: Tree, state: Any, *, record: frozenset[str]
) -> tuple[Any, History]:
    solve = begin(solver, objective, x, state)
    return solve, Loop(solver, objective).blank_history(solve, record, 1) if record else History()


def _news(solve: Any) -> jax.Array:
    is_waiting = (solve.status == RUNNING) & (solve.phase != STEPPING)
    return jnp.stack([solve.steps, solve.status, is_waiting.astype(jnp.int32)])


def _step(solver: Solver, objective: Evaluate, until: Any, solve: Any) -> tuple[Any, jax.Array]:
    solve = Loop(solver, objective).turn(solve, until, solver.stages[:1])
    return solve, _news(solve)


def _examine(solver: Solver, objective: Evaluate, solve: Any) -> tuple[Any, jax.Array]:
    solve = Loop(solver, objective).turn(solve, 0, solver.stages[1:])
    return solve, _news(solve)


def _record(
    solver: Solver,
    objective: Evaluate,
    until: Any,
    solve: Any,
    *,
    fields: frozenset[str],
    page: int,
) -> Any:
    loop = Loop(solver, objective)
    blank = loop.blank_history(solve, fields, page + 1)
    solve, history = loop.advance(solve, blank, until, first=solve.steps)
    return solve, _news(solve), history


def _result(solver: Solver, objective: Evaluate, solve: Any) -> Result:
    return solver.result(solve)


def _interim(solver: Solver, objective: Evaluate, solve: Any) -> Result:
    wanted = solver.solution(solve)
    result = solver.result(solver.reporting(solve, wanted and wanted.answer_by(objective)))
    return dataclasses.replace(result, status=jnp.int32(Status.STOPPED))


def _cut(part: slice, rows: jax.Array) -> Any:
    """A part of a page. It is cut on the host if it can be, where no new length compiles."""
    return rows[part] if spans_hosts(rows) else np.array(np.asarray(rows)[part])


def _joined(*parts: Any) -> jax.Array:
    return jnp.concatenate(parts) if spans_hosts(parts) else jax.device_put(np.concatenate(parts))


def _prepare(arguments: Arguments, solve: Any, probes: bool) -> None:
    """Compile side by side the programs that a solve is sure to need, the longest first."""
    calls = [(_step, np.int32(0)), (_examine,)]
    with ThreadPoolExecutor(thread_name_prefix="jaxopt_fo") as threads:
        for call in reversed(calls) if probes else calls:
            arguments.prepare(threads, *call, spare=solve)
        arguments.prepare(threads, _result, solve)


def solve_watched(
    solver: Solver,
    objective: Evaluate,
    x: Tree,
    state: Any,
    record: frozenset[str],
    callback: Callable[[Result], Any] | None,
    every: int,
    progress: bool,
) -> Result:
    """The outer loop, in Python. The steps and the examination are programs of their own."""
    max_steps = int(solver.goal.max_steps)
    arguments = Arguments(solver, objective)
    solve, row = arguments.call(_begin, x, state, record=record)
    page = int(np.clip(_PAGE_BYTES // max(nbytes(row), 1), 1, _PAGE_STEPS)) if record else 2**30
    pages: list[History] = []
    steps, status, waiting = 0, RUNNING, False

    def go(function: Callable[..., Any], *until: Any, **options: Any) -> Any:
        nonlocal solve, steps, status, waiting
        solve, news, *rows = arguments.call(function, *until, spare=solve, **options)
        steps, status, waiting = np.asarray(news).tolist()
        return rows

    def look() -> Any:
        return arguments.call(_interim if status == RUNNING else _result, solve)

    def call(first: int, most: int) -> News:
        until = min(first + min(most, page), max_steps)
        if callback is not None:
            until = min(until, (first // every + 1) * every)
        if record:  # a page begins with the entry that ended the last
            (rows,) = go(_record, np.int32(until), fields=record, page=page)
            part = slice(1 if pages else 0, steps - first + 1)
            pages.append(jax.tree.map(functools.partial(_cut, part), rows))
        elif not waiting:
            go(_step, np.int32(until))
        while waiting:
            go(_examine)
        is_due = steps > first and steps % every == 0
        is_stopped = callback is not None and is_due and bool(callback(look()))
        return News(steps, is_stopped or status != RUNNING, solve.residual)

    if not record:
        _prepare(arguments, solve, solver.goal.examined)
        go(_examine)
    if status == RUNNING:
        drive(call, pace_for(solve), StepBar("minimize", max_steps) if progress else None)
    history = jax.tree.map(_joined, *pages) if record else None
    return dataclasses.replace(look(), history=history)
