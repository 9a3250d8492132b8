"""The dialogues of a solver on the host, where each question and each answer is a compiled call.

The solver's programs hold nothing of the objective, and the objective's nothing of the solver.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.opaque import is_opaque
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.padding import ROOMS
from jaxopt_fo.objective.questions import Question, Wanted
from jaxopt_fo.solve.protocol import Dialogue, Exchange
from jaxopt_fo.solve.state import STEPPING, Solve


def _answer(objective: Evaluate, question: Question) -> Tree:
    return question.put_to(objective)


class Conversation:
    """Between a solver and an objective, `about` points with some signature and placement.

    If it `keeps_bits`, a compiled loop over the same transitions can give the very same numbers.
    That would slow the loops of an objective that has any.
    """

    def __init__(self, solver: Any, objective: Evaluate, about: Hashable, keeps_bits: bool) -> None:
        self._solver, self._objective = solver, objective
        self._about, self._keeps_bits = about, keeps_bits
        self._notes: dict[Callable[..., Tree], Tree] = {}
        self.exchanges = 0

    @functools.cached_property
    def of_solver(self) -> Arguments:
        return Arguments(self._solver, about=self._about, keeps_kernels=True)

    @functools.cached_property
    def _of_examiner(self) -> Arguments:
        return Arguments(self._solver.examiner, about=self._about, keeps_kernels=True)

    @functools.cached_property
    def _of_objective(self) -> Arguments:
        return Arguments(self._objective, keeps_kernels=self._keeps_bits)

    def hold(self, stage: Dialogue, solve: Solve, until: int) -> Solve:
        """Go through a stage that is due, but not beyond step `until`."""
        programs, notes = self._speaker(stage), self._notes_for(stage, solve)
        seen = solve.with_method_of(None) if stage.is_examination else solve
        while True:
            for exchange in stage.exchanges:
                seen, notes = self._exchange(programs, exchange, seen, notes)
            phase = on_host(seen.phase)
            if phase not in stage.phases or (phase == STEPPING and on_host(seen.steps) >= until):
                break
        self._notes[stage.blank] = notes
        return seen.with_method_of(solve) if stage.is_examination else seen

    def answer(self, wanted: Wanted) -> Tree:
        if wanted.is_needed is not None and not on_host(wanted.is_needed):
            return wanted.known
        if is_opaque(self._objective):
            return jax.tree.map(np.asarray, wanted.question).put_to(self._objective)
        return self._of_objective.launch(_answer, wanted.question)

    def prepare(self, threads: Executor, stage: Dialogue, solve: Solve) -> None:
        """Let other cores compile what is new of a stage."""
        questions: list[Question | None] = self.of_solver.kept((stage, self._about), list)
        if not questions:
            questions += self._prepared(threads, stage, solve)
        for question in filter(None, questions):
            self._prepared_answer(threads, question)

    def _prepared(self, threads: Executor, stage: Dialogue, solve: Solve) -> list[Question | None]:
        """The solver's part. Returns zeros like its questions."""
        programs, notes = self._speaker(stage), self._notes_for(stage, solve)
        seen = solve.with_method_of(None) if stage.is_examination else solve
        questions: list[Question | None] = []
        for ask, tell in stage.exchanges:
            question = answer = None
            if ask is not None:
                _, _, wanted = programs.prepare_launch(ask, seen, notes, threads=threads)
                question, answer = wanted.question, self._prepared_answer(threads, wanted.question)
            programs.prepare_launch(tell, seen, notes, answer, threads=threads)
            questions.append(question)
        return questions

    def _prepared_answer(self, threads: Executor, question: Any) -> Tree:
        if is_opaque(self._objective):
            value: Any = np.zeros((), tree.scalar_dtype(question.x))
            return Point(question.x, value, question.x)
        return self._of_objective.prepare_launch(_answer, question, threads=threads)

    def _exchange(
        self, programs: Arguments, exchange: Exchange, solve: Solve, notes: Tree
    ) -> tuple[Solve, Tree]:
        self.exchanges, answer = self.exchanges + 1, None
        if exchange.ask is not None:
            solve, notes, wanted = programs.launch(exchange.ask, solve, notes)
            answer = self.answer(wanted)
        told: tuple[Solve, Tree] = programs.launch(exchange.tell, solve, notes, answer)
        return told

    def _speaker(self, stage: Dialogue) -> Arguments:
        return self._of_examiner if stage.is_examination else self.of_solver

    def _notes_for(self, stage: Dialogue, solve: Solve) -> Tree:
        if stage.blank not in self._notes:
            blank = functools.partial(self.of_solver.launch, stage.blank, solve)
            if tree.size(solve.best.x) <= ROOMS[-1]:  # few enough to keep for the next solve
                blank = functools.partial(self.of_solver.kept, (stage.blank, self._about), blank)
            self._notes[stage.blank] = blank()
        return self._notes[stage.blank]


def on_host(number: jax.Array) -> int:
    return int(np.asarray(number))
