"""The protocol of every solver: it says what it wants of the objective, and is told.

This is reverse communication, as in L-BFGS-B (Zhu, Byrd, Lu and Nocedal, 1997). A dialogue holds
nothing of the objective, so what is compiled for it serves the next formula too.

A solve is always in some phase, and each phase belongs to one stage of its solver. A stage goes on
until it has put the solve into the phase of another, or until the steps are to pause.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import jax

from jaxopt_fo.core import flow
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate, Point
from jaxopt_fo.objective.padding import Padding
from jaxopt_fo.objective.questions import Wanted
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.history import Recorder, after_step
from jaxopt_fo.solve.implicit import Conditions
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.result import History, Result, SolverState
from jaxopt_fo.solve.state import STEPPING


class Progress(Protocol):
    """A solve under way. It is a pytree, and all else in it is its solver's own."""

    @property
    def phase(self) -> jax.Array: ...

    @property
    def steps(self) -> jax.Array: ...

    @property
    def residual(self) -> jax.Array: ...

    @property
    def status(self) -> jax.Array: ...


class Exchange(NamedTuple):
    """One question and its answer. Where there is no `ask`, the answer is None."""

    ask: Callable[[Any, Any, Any], tuple[Progress, Tree, Wanted]] | None  # (solver, solve, notes)
    tell: Callable[[Any, Any, Any, Any], tuple[Progress, Tree]]  # (solver, solve, notes, answer)


@dataclasses.dataclass(frozen=True)
class Dialogue:
    """A stage that repeats some exchanges, in their order.

    Its notes are what a solve need not keep once it steps again. Stages whose notes have the same
    `blank` hand them on.
    """

    phases: tuple[int, ...]
    blank: Callable[[Any, Any], Tree]  # (solver, solve)
    exchanges: tuple[Exchange, ...]
    is_examination: bool = False  # it needs only `solver.examiner`, and not the method's state
    is_brief: bool = False  # one round of its exchanges mostly ends it
    is_rare: bool = False  # most solves end without it


@dataclasses.dataclass(frozen=True)
class Fused:
    """A stage that is compiled together with the objective, and so anew for each formula.

    `work(solver, objective, solve, until, is_watched)` leaves a solve in another phase as it is.
    Unless the solve `is_watched`, its steps may pause a few after step `until`.
    """

    phases: tuple[int, ...]
    work: Callable[[Any, Evaluate, Any, Any, bool], Progress]


@dataclasses.dataclass(frozen=True)
class Within:
    """A stage of the solve `solve.inner`, which has the solver and objective of `solver.inner`."""

    stage: Dialogue | Fused

    @property
    def phases(self) -> tuple[int, ...]:
        return self.stage.phases


Stage: TypeAlias = Dialogue | Fused | Within


def dialogue_of(stage: Stage) -> Dialogue | None:
    own = stage.stage if isinstance(stage, Within) else stage
    return own if isinstance(own, Dialogue) else None


def in_phase(phase: int, action: Callable[[Any, Evaluate, Any], Progress]) -> Fused:
    """The stage of an `action(solver, objective, solve)` that takes no steps."""

    def work(solver: Any, objective: Evaluate, solve: Any, until: Any, is_watched: bool) -> Any:
        return flow.while_loop(
            lambda solve: solve.phase == phase, lambda now: action(solver, objective, now), solve
        )

    return Fused((phase,), work)


def is_due(stage: Stage, solve: Progress, until: Any) -> jax.Array:
    """Whether a stage has work to do, if the steps are to pause at step `until`."""
    is_its_turn = functools.reduce(operator.or_, (solve.phase == p for p in stage.phases))
    return is_its_turn & (solve.steps < until) if STEPPING in stage.phases else is_its_turn


class Inner(NamedTuple):
    """What a solve within another is about."""

    solver: "Solver"
    objective: Evaluate
    steps_before: jax.Array


S = TypeVar("S")


class Solver(abc.ABC, Generic[S]):
    """A pytree of numbers, with the pure transitions of its state S, which is a `Progress`."""

    iteration: Iteration
    goal: Goal

    @property
    @abc.abstractmethod
    def stages(self) -> tuple[Stage, ...]:
        """In the order in which they follow each other. The first one takes the steps."""

    @abc.abstractmethod
    def begin(self, state: SolverState, like: Point) -> S:
        """A solve that has evaluated nothing yet. Its points will have the shapes of `like`."""

    @abc.abstractmethod
    def result(self, solve: S) -> Result:
        """The outcome of a solve that has ended, or that is `reporting`."""

    def solution(self, solve: S) -> Wanted | None:
        """What `reporting` must be told, if the present solution has not been evaluated."""
        return None

    def reporting(self, solve: S, answer: Point | None) -> S:
        """A copy of a solve between two steps, whose result is about its present solution."""
        return solve

    def entry(self, solve: S, answer: Point | None, recorder: Recorder) -> History:
        """What is recorded of a solve between two steps."""
        now = self.result(self.reporting(solve, answer))
        return recorder.entry_of(now, lambda: after_step(self.step_size(solve), now.steps))

    def step_size(self, solve: S) -> jax.Array:
        """The α of the last step."""
        raise ValueError(
            '"step_size" cannot be recorded with `constraints` or `penalties`, whose methods have '
            "no one step size."
        )

    def padded(self, padding: Padding) -> "Solver | None":
        """This solver for a padded x, or None if it has no such form."""
        return None

    def inner(self, objective: Evaluate, solve: S) -> Inner:
        """For the stages that are `Within`. It only rearranges, and so runs on the host too."""
        raise NotImplementedError(f"{type(self).__name__} has no solve within its own.")

    def conditions(self, objective: Evaluate) -> Conditions:
        """What characterises the solution, for its derivatives."""
        raise NotImplementedError(f"Nothing characterises the end of {type(self).__name__}.")
