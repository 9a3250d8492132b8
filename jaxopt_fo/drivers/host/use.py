"""When the dialogues of a small problem have been held often enough to be worth a compiled loop."""

import dataclasses

import jax

from jaxopt_fo.backend.memory import has_loops, has_steady_cost
from jaxopt_fo.backend.pace import Pace
from jaxopt_fo.backend.platforms import runs_on_cpu
from jaxopt_fo.backend.store import Arguments, signature
from jaxopt_fo.backend.structure import Structure, flatten
from jaxopt_fo.core import tree
from jaxopt_fo.core.node import Tree
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.solve.protocol import Solver, Stage, dialogue_of
from jaxopt_fo.solve.state import ALARM, START, STEPPING, STUCK

# By each of these counts, the calls on the host have taken about half as long as the compiler will.
MUCH_STEPPED = 2000  # exchanges that took steps, in all solves
MUCH_EXAMINED = 3000  # all other exchanges. Some solves are examined after every few steps.
LONG = 1500  # steps of one solve
OFTEN_SOLVED = 30  # solves. So many come from a loop in the user's program, which will make more.

Shapes = tuple[tuple[jax.ShapeDtypeStruct, ...], Structure]


@dataclasses.dataclass
class Use:
    """Of a solver with one formula.

    If a loop `keeps_bits`, it does not matter when it takes over, and all solves count. If not, it
    takes over at the same step of each solve, or results would depend on what has been run before.
    """

    outputs: Shapes  # of the formula: its value and its aux
    is_traced: bool  # or else only the host can call it
    keeps_bits: bool  # if so the formula has a steady cost, and one `pace` suits any data
    pace: Pace = dataclasses.field(default_factory=Pace)
    solves: int = 0
    stepping: int = 0  # the exchanges on the host that took steps
    examining: int = 0  # and the others
    steps: int = 0  # of the last solve

    @classmethod
    def of(cls, problem: Arguments, x: Tree, is_traced: bool) -> "Use":
        """The record so far of a solver and its objective, which is None if it is opaque."""

        def first_look() -> "Use":
            program, outputs = problem.traced(_users_code, x)
            is_plain = has_steady_cost(program) and not (has_loops(program) or program.effects)
            # No accelerator has shown that it would round alike.
            keeps_bits = is_traced and is_plain and runs_on_cpu()
            leaves, structure = flatten(outputs[0])
            return cls((tuple(leaves), structure), is_traced, keeps_bits)

        return problem.kept(signature(x), first_look)

    def is_routine(self, stages: tuple[Stage, ...]) -> bool:
        """Whether the next solve is worth one compiled call from end to end, and should fit."""
        is_short = 2 * self.steps <= self.pace.units
        return self._is_frequent and is_short and all(map(dialogue_of, stages))

    def looped(
        self, stages: tuple[Stage, ...], phase: int, steps: int, has_pages: bool
    ) -> tuple[Stage, ...]:
        """The dialogues that are to be one loop, which begins in this phase; or none."""
        dialogues = tuple(filter(dialogue_of, stages))
        is_never_routine = dialogues != stages
        has_blank_notes = phase in (STEPPING, START, ALARM, STUCK)
        is_much_examined = self.keeps_bits and self.examining >= MUCH_EXAMINED
        are_all_worth_it = is_much_examined or (self._is_frequent and is_never_routine)
        if are_all_worth_it and has_blank_notes and not has_pages:
            return dialogues
        is_worth_it = self.stepping >= MUCH_STEPPED if self.keeps_bits else steps >= LONG
        return stages[:1] if phase == STEPPING and is_worth_it and self.is_traced else ()

    def pause(self, until: int) -> int:
        """The step up to which a dialogue may go on, before a loop may take over."""
        return until if self.keeps_bits or not self.is_traced else min(until, LONG)

    @property
    def _is_frequent(self) -> bool:
        return self.keeps_bits and self.solves >= OFTEN_SOLVED


def _users_code(solver: Solver, objective: Evaluate | None, x: Tree) -> tuple[Tree, Tree]:
    """The value and the aux, and any constraints."""
    outputs = (tree.scalar(0, x), None) if objective is None else objective.outputs(x)
    return outputs, solver.terms.c(x) if hasattr(solver, "terms") else None
