"""A plain call of `minimize`: its history, callback and bar, around the loop on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxopt_fo.backend.pace import pace_for
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Evaluate
from jaxopt_fo.core.result import History, Result
from jaxopt_fo.drivers.host import News, drive
from jaxopt_fo.drivers.host_loop import HostLoop
from jaxopt_fo.drivers.opaque import Opaque
from jaxopt_fo.drivers.pages import Pages
from jaxopt_fo.drivers.progress import StepBar
from jaxopt_fo.drivers.sharing import Shared
from jaxopt_fo.engine.protocol import Solver

T = TypeVar("T")

_SMALL = 4096  # variables, whose step takes a fraction of the time of a compiled call


class Watch(NamedTuple):
    """What the user wants to see on the way."""

    record: frozenset[str]
    callback: Callable[[Result], Any] | None
    every: int
    progress: bool


def solve_watched(
    solver: Solver, objective: Evaluate, x: Tree, state: Any, has_aux: bool, watch: Watch
) -> Result:
    arrays = jax.tree.leaves((solver, objective, x, state))
    homes = {a.sharding for a in arrays if getattr(a, "committed", False)}
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    has_mesh |= any(isinstance(home, jax.sharding.NamedSharding) for home in homes)
    is_split = has_mesh or len(homes) > 1
    is_opaque = isinstance(objective, Opaque)
    is_small = is_opaque or (not is_split and tree.size(x) <= _SMALL)
    shared = Shared.of(solver, objective, x) if is_small and not is_split else None
    is_aux_outside = has_aux and (shared is not None or is_opaque)
    home = next(iter(homes), None) if is_small and not is_split else None
    view = _View(objective if is_aux_outside else None, shared, home)

    pages = Pages(view.kept_for(watch.record)) if watch.record else None
    if shared is not None:
        state = None if state is None else shared.state_from(x, state)
        solver, objective, x = shared.solver, shared.objective, shared.padded(x)
    x = x if home is None else jax.device_put(x, home)
    loop = HostLoop(solver, objective, x, is_small, pages)
    with loop.settings():
        loop.begin(None if shared and state is not None else x, state)
    max_steps = int(solver.goal.max_steps)

    def look() -> Result:
        with loop.settings():
            found = loop.result()
        return view.result(found)

    def call(first: int, most: int) -> News:
        until = min(first + most, max_steps)
        if watch.callback is not None:
            until = min(until, (first // watch.every + 1) * watch.every)
        with loop.settings():
            loop.advance(until)
        is_due = loop.steps > first and loop.steps % watch.every == 0
        is_stopped = is_due and watch.callback is not None and bool(watch.callback(look()))
        residual = loop.residual if watch.progress else None
        return News(loop.steps, is_stopped or loop.has_ended, residual)

    drive(call, pace_for(arrays), StepBar("minimize", max_steps) if watch.progress else None)
    history = pages and view.history(pages.joined(), watch.record)
    return jax.block_until_ready(dataclasses.replace(look(), history=history))


def _aux(objective: Evaluate, x: Tree) -> Tree:
    return objective.outputs(x)[1]


@dataclasses.dataclass
class _View:
    """What the loop has, as the user is to see it."""

    source: Evaluate | None  # of the aux, if the solver does not carry that
    shared: Shared | None
    home: jax.sharding.Sharding | None

    def kept_for(self, record: frozenset[str]) -> frozenset[str]:
        """The fields from which those of the history follow."""
        return record - {"aux"} | {"x"} if self.source and "aux" in record else record

    def result(self, result: Result) -> Result:
        if self.shared is not None:
            result = self._placed(self.shared.restored(result))
        return dataclasses.replace(result, aux=self._aux_at(result.x)) if self.source else result

    def history(self, history: History, record: frozenset[str]) -> History:
        if self.shared is not None:
            history = self.shared.padding.cut(history)
        if self.source and "aux" in record:
            length = len(jax.tree.leaves(history.x)[0])
            points = (jax.tree.map(lambda a, k=k: a[k, ...], history.x) for k in range(length))
            aux = jax.tree.map(lambda *rows: np.stack(rows), *map(self._aux_at, points))
            history = history._replace(aux=aux, x=history.x if "x" in record else None)
        return self._placed(history)

    def _placed(self, found: T) -> T:
        """With what has been on the host back on the device."""
        structure: Any
        leaves, structure = jax.tree.flatten(found)
        moved = iter(jax.device_put([a for a in leaves if isinstance(a, np.ndarray)], self.home))
        placed: T = structure.unflatten(
            next(moved) if isinstance(a, np.ndarray) else a for a in leaves
        )
        return placed

    @functools.cached_property
    def _aux_at(self) -> Callable[[Tree], Tree]:
        if isinstance(self.source, Opaque):
            return functools.partial(_aux, self.source)
        return functools.partial(Arguments(self.source).call, _aux)
