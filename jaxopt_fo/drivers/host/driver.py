"""The loop on the host, which drives the solver of a plain call.

A small problem goes through each dialogue call by call, and so a new formula compiles only itself.
Once it is much used, the same transitions are compiled into a loop (`use.py`). A large problem has
loops from the start: there the passes over x count, and they fuse with the objective's.
"""

import dataclasses
import functools
import operator
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.changes import isolated
from jaxopt_fo.backend.pace import Pace, pace_for
from jaxopt_fo.backend.platforms import runs_on_cpu
from jaxopt_fo.backend.store import Arguments, on_device, signature
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.drivers.host.conversation import Conversation, on_host
from jaxopt_fo.drivers.host.pages import Pages
from jaxopt_fo.drivers.host.sharing import Restoration
from jaxopt_fo.drivers.host.use import Shapes, Use
from jaxopt_fo.drivers.task import origin
from jaxopt_fo.objective.opaque import Opaque
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.solve.history import Recorder, after_step
from jaxopt_fo.solve.loop import Loop
from jaxopt_fo.solve.protocol import Dialogue, Progress, Solver, Stage, Within, dialogue_of
from jaxopt_fo.solve.result import RUNNING, History, Result, SolverState, Status
from jaxopt_fo.solve.state import START, STEPPING

_COMPILERS = 2  # threads. XLA spreads the kernels of each program over all cores anyway.


class Start(NamedTuple):
    """x and any state of the user's; or no x, and a state that is ready as it is."""

    x: Tree
    state: SolverState | None


class _Form(NamedTuple):
    """What is compiled into a loop."""

    stages: tuple[Stage, ...]
    keeps_bits: bool  # those of the same dialogues on the host
    page: tuple[frozenset[str], int, int] | None  # the fields, `every` and length of any history
    is_watched: bool  # by a callback, for which it must pause at the very step


def _begin(solver: Solver, start: Start, *, outputs: Shapes, packs: bool) -> tuple[Any, jax.Array]:
    value, aux = outputs[1].unflatten(outputs[0])
    first = start.state if start.x is None else origin(solver.iteration, *start, packs)
    assert first is not None
    solve = solver.begin(first, Point(None, value, None, aux))
    return solve, solve.phase


def _advance(
    solver: Solver, objective: Evaluate, until: jax.Array, solve: Any, *, form: _Form
) -> tuple[Any, jax.Array, jax.Array, History | None]:
    stages, keeps_bits, page, is_watched = form
    loop = Loop(solver, objective, isolated if keeps_bits else operator.call, is_watched)
    if page is None and not keeps_bits:  # a loop around the turn would copy large arrays
        solve, rows = loop.turn(solve, until, stages), None
    else:
        blank = None
        if page is not None:
            fields, every, length = page
            loop = loop._replace(recorder=Recorder(fields, every))
            blank = loop.blank_history(solve, length + 1)
        solve, rows = loop.advance(solve, blank, until, first=solve.steps, stages=stages)
    return solve, solve.phase, solve.steps, rows


def _solution(solver: Solver, solve: Any) -> Wanted | None:
    return solver.solution(solve)


def _step_size(solver: Solver, solve: Any) -> jax.Array:
    return after_step(solver.step_size(solve), solve.steps)


def _result(solver: Solver, answer: Point | None, solve: Any) -> Result:
    """Of a solve that has ended; or of its present solution, unless that needs an `answer`."""
    is_running = solve.status == RUNNING
    if answer is not None or solver.solution(solve) is None:
        solve = tree.where(is_running, solver.reporting(solve, answer), solve)
    result = solver.result(solve)
    status = jnp.where(is_running, int(Status.STOPPED), result.status)
    return dataclasses.replace(result, status=status)


def _routine(
    solver: Solver,
    objective: Evaluate,
    start: Start,
    until: jax.Array,
    restore: Restoration | None,
    *,
    outputs: Shapes,
) -> Result:
    solve, _ = isolated(functools.partial(_begin, outputs=outputs, packs=True), solver, start)
    form = _Form(solver.stages, keeps_bits=True, page=None, is_watched=False)
    solve = _advance(solver, objective, until, solve, form=form)[0]
    result = isolated(_result, solver, None, solve)
    return result if restore is None else restore(result)


def in_one_call(
    problem: Arguments, use: Use, start: Start, restore: Restoration | None
) -> Result | None:
    """A solve that `is_routine`, in the user's shapes. None if it turns out too long for a call."""
    started, until = time.perf_counter(), np.int32(use.pace.units)
    result: Result = problem.call(_routine, start, until, restore, outputs=use.outputs)
    use.steps = on_host(result.steps)
    if on_host(result.status) == Status.STOPPED:
        return None
    use.pace.learn(use.steps, started)
    return result


class HostLoop:
    """One solve. Its caller has the `settings` of its programs."""

    def __init__(
        self,
        solver: Solver,
        objective: Evaluate,
        x: Tree,
        use: Use,
        is_small: bool,
        pages: Pages | None,
        has_callback: bool,
    ) -> None:
        self._has_blocks_to_cut = has_callback and not runs_on_cpu()
        self._solver, self._objective = on_device((solver, objective))
        self._whole = Arguments(self._solver, self._objective if use.is_traced else None)
        self._use, self._is_small, self._pages, self._stages = use, is_small, pages, solver.stages
        places = tuple(getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(x))
        self._about = signature(x), places, use.outputs
        self._outer = Conversation(self._solver, self._objective, self._about, use.keeps_bits)
        self._inner: tuple[Conversation, int] | None = None
        self._solve: Any = None
        self.phase, self.steps = START, 0

    @property
    def has_ended(self) -> bool:
        return self._stage is None

    @property
    def residual(self) -> jax.Array:
        solve: Progress = self._solve
        return solve.residual

    @property
    def pace(self) -> Pace:
        has_own = self._is_small and self._use.keeps_bits
        return self._use.pace if has_own else pace_for(self._solve)

    @property
    def _stage(self) -> Stage | None:
        return next((stage for stage in self._stages if self.phase in stage.phases), None)

    def settings(self) -> AbstractContextManager[None]:
        return self._whole.settings()

    def begin(self, start: Start) -> None:
        packs = not isinstance(self._objective, Opaque)  # which is handed x as it is
        self._solve, phase = self._outer.of_solver.call(
            _begin, start, outputs=self._use.outputs, packs=packs
        )
        self.phase = on_host(phase)
        if self._use.solves == 0:
            self._prepare()

    def advance(self, until: int) -> None:
        """Go on until the solve has ended, or stands between two steps at step `until`."""
        while (stage := self._stage) and (self.phase != STEPPING or self.steps < until):
            form = self._loop_with(stage)
            if form is not None:
                self._run(form, until)
            else:
                pause = self._use.pause(until)
                if self._pages is not None:
                    pause = min(pause, self.steps + self._pages.recorder.reach(self.steps, 1))
                self._converse(stage, pause)
            is_recorded = form is not None and form.page is not None
            if self.has_ended or (self.phase == STEPPING and not is_recorded):
                self._note(is_last=self.has_ended)

    def history(self) -> History | None:
        """Up to the present step."""
        if self._pages is None:
            return None
        if not self.has_ended:
            self._note(is_last=True)
        return self._pages.recorder.numbered(self._pages.joined(), self.steps)

    def _note(self, is_last: bool) -> None:
        pages, programs = self._pages, self._outer.of_solver
        if pages is not None and (is_last or pages.recorder.keeps(self.steps)):
            entry = pages.recorder.entry_of(
                self.result(), lambda: programs.call(_step_size, self._solve)
            )
            pages.note(self.steps, entry)

    def result(self) -> Result:
        """Of the present solution, if the solve has not ended."""
        programs, answer = self._outer.of_solver, None
        if not self.has_ended and self._looks_ahead:
            answer = self._outer.answer(programs.launch(_solution, self._solve))
        result: Result = programs.call(_result, answer, self._solve)
        return result

    @functools.cached_property
    def _looks_ahead(self) -> bool:
        programs = self._outer.of_solver
        return programs.kept(
            _solution, lambda: programs.traced(_solution, self._solve)[1] is not None
        )

    def _loop_with(self, stage: Stage) -> _Form | None:
        """The compiled loop that has this stage; None if that is held on the host."""
        (stepping, *others), pages, keeps_bits = self._stages, self._pages, False
        if not self._is_small:
            stages = (stepping,) if stage is stepping else tuple(others)
        elif dialogue_of(stage) is None:
            stages = (stage,)
        else:
            stages = self._use.looped(self._stages, stage.phases[0], self.steps, pages is not None)
            keeps_bits = self._use.keeps_bits
        page = None
        if pages is not None and stepping in stages:
            page = pages.recorder.fields, pages.recorder.every, pages.length
        return _Form(stages, keeps_bits, page, self._has_blocks_to_cut) if stages else None

    def _of_loop(self, action: Callable[..., Any], form: _Form, until: int) -> Any:
        """`Arguments.call` or the like, for a compiled loop."""
        programs = self._exact if form.keeps_bits else self._whole
        # The transitions of a small solve share arrays, so that none is to spare.
        given, spare = ((self._solve,), None) if self._is_small else ((), self._solve)
        return action(programs, _advance, np.int32(until), *given, spare=spare, form=form)

    @functools.cached_property
    def _exact(self) -> Arguments:
        return Arguments(self._solver, self._objective, keeps_kernels=True)

    def _run(self, form: _Form, until: int) -> None:
        first, pages = self.steps, self._pages
        until = (
            until
            if pages is None
            else min(until, first + pages.recorder.reach(first, pages.length))
        )
        self._solve, phase, steps, rows = self._of_loop(Arguments.call, form, until)
        self.phase, self.steps, self._inner = on_host(phase), on_host(steps), None
        if pages is not None and rows is not None:
            pages.add(first, self.steps, rows)

    def _converse(self, stage: Stage, until: int) -> None:
        conversation, dialogue, solve, before = self._focus(stage)
        earlier = conversation.exchanges
        solve = conversation.hold(dialogue, solve, until - before)
        self._solve = self._solve._replace(inner=solve) if isinstance(stage, Within) else solve
        self.phase, self.steps = on_host(solve.phase), before + on_host(solve.steps)
        if stage is self._stages[0]:
            self._use.stepping += conversation.exchanges - earlier
        else:
            self._use.examining += conversation.exchanges - earlier

    def _focus(self, stage: Stage) -> tuple[Conversation, Dialogue, Any, int]:
        """Who holds the dialogue of a stage, about which solve, and after how many steps."""
        dialogue = dialogue_of(stage)
        assert dialogue is not None
        if not isinstance(stage, Within):
            return self._outer, dialogue, self._solve, 0
        if self._inner is None:
            solver, objective, before = self._solver.inner(self._objective, self._solve)
            about = self._about, signature(self._solve.inner.best)
            conversation = Conversation(solver, objective, about, self._use.keeps_bits)
            self._inner = conversation, on_host(before)
        return self._inner[0], dialogue, self._solve.inner, self._inner[1]

    def _prepare(self) -> None:
        """Compile side by side the programs that most such solves need, the longest first."""
        with ThreadPoolExecutor(_COMPILERS, thread_name_prefix="jaxopt_fo") as threads:
            for stage in reversed(self._stages):
                form = self._loop_with(stage)
                if form is None and not self._focus(stage)[1].is_rare:
                    conversation, dialogue, solve, _ = self._focus(stage)
                    conversation.prepare(threads, dialogue, solve)
                elif form is not None and form.page is None:
                    prepare = functools.partial(Arguments.prepare_call, threads=threads)
                    self._of_loop(prepare, form, until=0)
            self._outer.of_solver.prepare_call(_result, None, self._solve, threads=threads)
