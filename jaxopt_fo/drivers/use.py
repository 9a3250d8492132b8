"""When the dialogues of a small problem have been held often enough to be worth a compiled loop."""

import dataclasses

from jaxopt_fo.engine.protocol import Stage, dialogue_of
from jaxopt_fo.engine.solve import ALARM, START, STEPPING, STUCK

# By each of these counts, the calls on the host have taken about half as long as the compiler will.
MUCH_STEPPED = 2000  # exchanges, in all solves
OFTEN_EXAMINED = 4000  # likewise, which a few hundred solves have
LONG = 1500  # steps of one solve


@dataclasses.dataclass
class Use:
    """Of a solver with one formula.

    If a loop `keeps_bits`, it does not matter when it takes over, and all solves count. If not, it
    takes over at the same step of each solve, or results would depend on what has been run before.
    """

    keeps_bits: bool
    is_prepared: bool = False  # its programs have been compiled
    stepping: int = 0  # the exchanges on the host that took steps,
    examining: int = 0  # and all other ones

    def looped(
        self, stages: tuple[Stage, ...], phase: int, steps: int, has_pages: bool
    ) -> tuple[Stage, ...]:
        """The dialogues that are to be one loop, which begins in this phase; or none."""
        # A loop begins with blank notes, and a page with the entry before its first step.
        is_afresh = phase == STEPPING or (phase in (START, ALARM, STUCK) and not has_pages)
        if self.keeps_bits and is_afresh and self.examining >= OFTEN_EXAMINED:
            return tuple(filter(dialogue_of, stages))
        is_worth_it = self.stepping >= MUCH_STEPPED if self.keeps_bits else steps >= LONG
        return stages[:1] if phase == STEPPING and is_worth_it else ()

    def pause(self, until: int) -> int:
        """The step up to which a dialogue may go on, before a loop may take over."""
        return until if self.keeps_bits else min(until, LONG)
