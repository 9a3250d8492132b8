"""The loop on the host, which drives the solver of a plain call.

A small problem goes through each dialogue call by call, and so a new formula compiles only itself.
Once it is much used, the same transitions are compiled into a loop (`use.py`). A large problem has
loops from the start: there the passes over x count, and they fuse with the objective's.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.changes import isolated
from jaxopt_fo.backend.memory import has_loops
from jaxopt_fo.backend.store import Arguments, on_device, signature
from jaxopt_fo.backend.structure import Structure, flatten
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import Evaluate, Point
from jaxopt_fo.core.questions import Wanted
from jaxopt_fo.core.result import RUNNING, History, Result, Status
from jaxopt_fo.drivers.conversation import Conversation, on_host
from jaxopt_fo.drivers.opaque import Opaque, is_opaque
from jaxopt_fo.drivers.pages import Pages
from jaxopt_fo.drivers.task import origin
from jaxopt_fo.drivers.use import Use
from jaxopt_fo.engine.history import entry_of
from jaxopt_fo.engine.loop import Loop
from jaxopt_fo.engine.protocol import Dialogue, Progress, Solver, Stage, Within, dialogue_of
from jaxopt_fo.engine.solve import START, STEPPING

_COMPILERS = 2  # threads. XLA spreads the kernels of each program over all cores anyway.

_Shapes = tuple[tuple[jax.ShapeDtypeStruct, ...], Structure]


def _begin(solver: Solver, x: Tree, state: Any, *, outputs: _Shapes, packs: bool) -> Any:
    value, aux = outputs[1].unflatten(outputs[0])
    first = state if x is None else origin(solver.walker, x, state, packs)
    solve = solver.begin(first, Point(None, value, None, aux))
    return solve, solve.phase


def _advance(
    solver: Solver,
    objective: Evaluate,
    until: Any,
    solve: Any,
    *,
    stages: tuple[Stage, ...],
    call: Callable[..., Any],
    page: tuple[frozenset[str], int] | None,
) -> tuple[Any, jax.Array, jax.Array, History | None]:
    loop = Loop(solver, objective, call=call)
    if page is None and call is not isolated:  # a loop around the turn would copy large arrays
        solve, rows = loop.turn(solve, until, stages), None
    else:
        blank = None if page is None else loop.blank_history(solve, page[0], page[1] + 1)
        solve, rows = loop.advance(solve, blank, until, first=solve.steps, stages=stages)
    return solve, solve.phase, solve.steps, rows


def _solution(solver: Solver, solve: Any) -> Wanted | None:
    return solver.solution(solve)


def _result(solver: Solver, answer: Point | None, solve: Any) -> Result:
    """Of a solve that has ended; or of its present solution, unless that needs an `answer`."""
    is_running = solve.status == RUNNING
    if answer is not None or solver.solution(solve) is None:
        solve = tree.where(is_running, solver.reporting(solve, answer), solve)
    result = solver.result(solve)
    status = jnp.where(is_running, int(Status.STOPPED), result.status)
    return dataclasses.replace(result, status=status)


def _users_code(solver: Solver, objective: Evaluate, x: Tree) -> tuple[Tree, Tree]:
    """The value and the aux, and any constraints."""
    return objective.outputs(x), solver.terms.c(x) if hasattr(solver, "terms") else None


class HostLoop:
    """One solve. Its caller has the `settings` of its programs."""

    def __init__(
        self, solver: Solver, objective: Evaluate, x: Tree, is_small: bool, pages: Pages | None
    ) -> None:
        self._is_opaque = is_opaque(objective)
        self._solver, self._objective = on_device((solver, objective))
        self._whole = Arguments(self._solver, None if self._is_opaque else self._objective)
        self._is_small, self._pages, self._stages = is_small, pages, solver.stages
        like = signature(x)
        self._outputs, self._use = self._whole.kept(like, lambda: self._first_look(x))
        places = tuple(getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(x))
        self._about = like, places, self._outputs
        self._outer = Conversation(self._solver, self._objective, self._about, self._use.keeps_bits)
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
    def _stage(self) -> Stage | None:
        return next((stage for stage in self._stages if self.phase in stage.phases), None)

    def settings(self) -> AbstractContextManager[None]:
        return self._whole.settings()

    def begin(self, x: Tree, state: Any) -> None:
        """From x or from a user's state; or with no x, from a state that is ready as it is."""
        packs = not isinstance(self._objective, Opaque)  # which is handed x as it is
        self._solve, phase = self._outer.of_solver.call(
            _begin, x, state, outputs=self._outputs, packs=packs
        )
        self.phase = on_host(phase)
        if not self._use.is_prepared:
            self._prepare()
            self._use.is_prepared = True

    def advance(self, until: int) -> None:
        """Go on until the solve has ended, or stands between two steps at step `until`."""
        while (stage := self._stage) and (self.phase != STEPPING or self.steps < until):
            stages = self._looped_with(stage)
            if stages:
                self._run(stages, until)
            else:
                pause = until if self._is_opaque else self._use.pause(until)
                self._converse(stage, pause if self._pages is None else self.steps + 1)
            is_between_steps = self.phase == STEPPING or self.has_ended
            if self._pages is not None and is_between_steps and not self._has_page(stages):
                self._pages.note(self.steps, entry_of(self.result(), self._pages.fields))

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

    def _first_look(self, x: Tree) -> tuple[_Shapes, Use]:
        """At a new formula: the shapes of its value and its aux, and whether it has loops."""
        if self._is_opaque:
            outputs, keeps_bits = (jax.ShapeDtypeStruct((), tree.scalar_dtype(x)), None), False
        else:
            program, (outputs, _) = self._whole.traced(_users_code, x)
            # No accelerator has shown that it would round alike.
            keeps_bits = jax.default_backend() == "cpu" and not has_loops(program)
        leaves, structure = flatten(outputs)
        return (tuple(leaves), structure), Use(keeps_bits)

    def _looped_with(self, stage: Stage) -> tuple[Stage, ...]:
        """The stages of the compiled loop that has this one; none if it is held on the host."""
        stepping, *others = self._stages
        if not self._is_small:
            return (stepping,) if stage is stepping else tuple(others)
        if dialogue_of(stage) is None:
            return (stage,)
        if self._is_opaque:
            return ()
        return self._use.looped(self._stages, stage.phases[0], self.steps, self._pages is not None)

    def _has_page(self, stages: tuple[Stage, ...]) -> bool:
        return self._pages is not None and self._stages[0] in stages

    def _of_loop(self, action: Callable[..., Any], stages: tuple[Stage, ...], until: int) -> Any:
        """`Arguments.call` or the like, for the loop of some stages."""
        pages = self._pages
        page = (pages.fields, pages.length) if pages and self._has_page(stages) else None
        keeps_bits = self._is_small and self._use.keeps_bits and dialogue_of(stages[0]) is not None
        programs, call = (self._exact, isolated) if keeps_bits else (self._whole, operator.call)
        # The transitions of a small solve share arrays, so that none is to spare.
        given, spare = ((self._solve,), None) if self._is_small else ((), self._solve)
        return action(
            programs,
            _advance,
            np.int32(until),
            *given,
            spare=spare,
            stages=stages,
            call=call,
            page=page,
        )

    @functools.cached_property
    def _exact(self) -> Arguments:
        return Arguments(self._solver, self._objective, keeps_kernels=True)

    def _run(self, stages: tuple[Stage, ...], until: int) -> None:
        first, pages = self.steps, self._pages
        until = until if pages is None else min(until, first + pages.length)
        self._solve, phase, steps, rows = self._of_loop(Arguments.call, stages, until)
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
                stages = self._looped_with(stage)
                if stages and not self._has_page(stages):
                    prepare = functools.partial(Arguments.prepare_call, threads=threads)
                    self._of_loop(prepare, stages, until=0)
                elif not stages and not self._focus(stage)[1].is_rare:
                    conversation, dialogue, solve, _ = self._focus(stage)
                    conversation.prepare(threads, dialogue, solve)
            self._outer.of_solver.prepare_call(_result, None, self._solve, threads=threads)
