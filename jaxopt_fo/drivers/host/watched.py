"""A plain call of `minimize`: its history, callback and bar, around the loop on the host."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.drivers.host.calls import News, drive
from jaxopt_fo.drivers.host.driver import HostLoop, Start, in_one_call
from jaxopt_fo.drivers.host.pages import Pages
from jaxopt_fo.drivers.host.sharing import Restoration, Shared
from jaxopt_fo.drivers.host.use import Use
from jaxopt_fo.drivers.progress import StepBar
from jaxopt_fo.objective.opaque import Opaque
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.solve.history import Recorder
from jaxopt_fo.solve.protocol import Solver
from jaxopt_fo.solve.result import History, Result

T = TypeVar("T")

_SMALL = 4096  # variables, whose step takes a fraction of the time of a compiled call


class Watch(NamedTuple):
    """What the user wants to see on the way."""

    recorder: Recorder
    callback: Callable[[Result], Any] | None
    every: int
    progress: bool

    @property
    def is_idle(self) -> bool:
        return not (self.recorder or self.callback or self.progress)


def solve_watched(
    solver: Solver, objective: Evaluate, x: Tree, state: Any, has_aux: bool, watch: Watch
) -> Result:
    is_split, home = _placement((solver, objective, x, state))
    is_opaque = isinstance(objective, Opaque)
    is_small = is_opaque or (not is_split and tree.size(x) <= _SMALL)
    shared = None if is_split else Shared.of(solver, objective, x)
    carries_aux = shared is None and not is_opaque
    source = objective if has_aux and not carries_aux else None
    view = _View(source, shared and shared.restoration, home, watch.recorder, is_opaque)

    if shared is not None:
        state = None if state is None else shared.state_from(x, state)
        solver, objective, x = shared.solver, shared.objective, shared.padded(x)
    x = x if home is None else jax.device_put(x, home)
    start = Start(None if shared and state is not None else x, state)

    problem = Arguments(solver, None if is_opaque else objective, place=list, keeps_kernels=True)
    use = Use.of(problem, x, is_traced=not is_opaque)
    is_routine = is_small and watch.is_idle and use.is_routine(solver.stages)
    if is_routine and (result := in_one_call(problem, use, start, view.restore)) is not None:
        return view.with_aux(result)

    pages = Pages(view.solvers_recorder, view.page) if watch.recorder else None
    loop = HostLoop(solver, objective, x, use, is_small, pages, watch.callback is not None)
    with loop.settings():
        loop.begin(start)
    result = _driven(loop, view, watch, int(solver.goal.max_steps))
    use.solves, use.steps = use.solves + 1, loop.steps
    with loop.settings():
        history = view.placed(loop.history())
    return jax.block_until_ready(dataclasses.replace(result, history=history))


def _placement(data: Tree) -> tuple[bool, jax.sharding.Sharding | None]:
    """Whether some data is split over devices; and if not, any one that it is committed to."""
    homes = {a.sharding for a in jax.tree.leaves(data) if getattr(a, "committed", False)}
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    has_mesh |= any(isinstance(home, jax.sharding.NamedSharding) for home in homes)
    is_split = has_mesh or len(homes) > 1
    return is_split, None if is_split else next(iter(homes), None)


def _driven(loop: HostLoop, view: "_View", watch: Watch, max_steps: int) -> Result:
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

    drive(call, loop.pace, StepBar("minimize", max_steps) if watch.progress else None)
    return look()


def _derived(objective: Evaluate | None, recorder: Recorder, x: Tree) -> tuple[Tree, Tree]:
    return objective and objective.outputs(x)[1], recorder.monitored(x)


def _aux(objective: Evaluate, x: Tree) -> Tree:
    return objective.outputs(x)[1]


@dataclasses.dataclass
class _View:
    """What the loop has, as the user is to see it."""

    source: Evaluate | None  # of the aux, if the solver does not carry that
    restore: Restoration | None
    home: jax.sharding.Sharding | None
    recorder: Recorder
    is_opaque: bool

    @property
    def solvers_recorder(self) -> Recorder:
        """Of the fields from which the history follows. So no monitor enters a shared program."""
        fields = self.recorder.fields - ({"aux"} if self.source else set())
        return Recorder(fields | {"x"} if self._derives else fields, self.recorder.every)

    @property
    def _derives(self) -> bool:
        has_aux = self.source is not None and "aux" in self.recorder.fields
        return has_aux or self.recorder.monitors is not None

    def result(self, result: Result) -> Result:
        if self.restore is not None:  # on the host, where no new shape compiles
            on_host = jax.tree.map(lambda a: np.asarray(a) if a.ndim else a, result)
            result = self.placed(self.restore(on_host))
        return self.with_aux(result)

    def with_aux(self, result: Result) -> Result:
        return dataclasses.replace(result, aux=self._aux_at(result.x)) if self.source else result

    def page(self, page: History) -> History:
        """Some entries by the `solvers_recorder`, as the user has asked for them."""
        if self.restore is not None:
            page = self.restore.padding.cut(page)
        if not self._derives:
            return page
        length = len(jax.tree.leaves(page.x)[0])
        points = (jax.tree.map(lambda a, k=k: a[k, ...], page.x) for k in range(length))
        aux, monitor = jax.tree.map(lambda *rows: np.stack(rows), *map(self._derived_at, points))
        x = page.x if "x" in self.recorder.fields else None
        return page._replace(x=x, aux=page.aux if aux is None else aux, monitor=monitor)

    def placed(self, found: T) -> T:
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
        return self._compiled(_aux, self.source)

    @functools.cached_property
    def _derived_at(self) -> Callable[[Tree], Tree]:
        source = self.source if "aux" in self.recorder.fields else None
        return self._compiled(_derived, source, self.recorder)

    def _compiled(self, function: Callable[..., Tree], *given: Any) -> Callable[[Tree], Tree]:
        if self.is_opaque:
            return functools.partial(function, *given)
        return functools.partial(Arguments(*given).call, function)
