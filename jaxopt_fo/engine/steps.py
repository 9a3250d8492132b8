"""The inner loop: the method, the objective, and one cheap test."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.memory import has_effects, is_light
from jaxopt_fo.backend.xla import explicitly_sharded
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.oracle import noise, rise
from jaxopt_fo.core.rule import Move, next_move
from jaxopt_fo.engine.solve import ALARM, STEPPING, STUCK, Check, Report, Solve
from jaxopt_fo.engine.stopping import Goal, slack
from jaxopt_fo.engine.walk import Position, SolverState, Walker

T = TypeVar("T")

VOTE = 16  # steps in lockstep, from one test of a loop to the next
_GAP, _SKIMMED_GAP = 4, 32  # the fewest evaluations between checks; one costs 30 skimmed steps
_FREE = 256  # steps times variables, up to which computing every value costs next to nothing
_LONG = 5  # trials of a search, which near the end are a sign of rounding
_FEW = 8  # variables, whose norm is as quick to have as one entry


def take_steps(walker: Walker, goal: Goal, solve: Solve, until: Any, lockstep: bool) -> Solve:
    """Step until something alarms, or until step `until`. In lockstep, a turn is one evaluation."""
    if lockstep and walker.rule.searches:
        return _by_evaluations(walker, goal, solve, until)
    ignores_values = Skim(walker, goal, solve).ignores_values()
    skims = Skim(walker, goal, solve).pays()

    def step(solve: Solve) -> Solve:
        if skims:
            return Skim(walker, goal, solve).alone(until, lockstep)
        heeded = Skim(walker, goal, solve).is_free() if ignores_values else True
        return arrive(walker, goal, solve, walker.step(solve.position), 1, heeded)

    def going(solve: Solve) -> jax.Array:
        return (solve.phase == STEPPING) & (solve.steps < until)

    return _loop(going, step, solve, lockstep and not skims)


def _loop(going: Callable[[T], jax.Array], step: Callable[[T], T], first: T, lockstep: bool) -> T:
    """A while loop. In lockstep, where each test is a vote of all lanes, it tests seldom."""

    def several(carry: T) -> T:
        return flow.fori_loop(0, VOTE, lambda _, c: tree.where(going(c), step(c), c), carry)

    return flow.while_loop(going, several if lockstep else step, first)


def arrive(
    walker: Walker, goal: Goal, solve: Solve, position: Position, steps: Any, heeded: Any = True
) -> Solve:
    """The solve at a new position, so many steps on. Unless heeded, its value counts only at a
    check, so that no result depends on where a loop has paused."""
    point, check, best, steps = position.tested, solve.check, solve.best, solve.steps + steps
    value, residual = walker.value(point), tree.quick_norm(goal.slope(walker, point), goal.norm)
    due, finite = position.evaluations >= check.due, jnp.isfinite(value) & (residual < jnp.inf)
    if not (walker.rule.descends or (position.ahead and walker.prox is not None)):
        better = (heeded | due) & finite & (value <= best.value)
        best = tree.where(better, Report(point.x, value, residual, point.aux), best)

    alarm = (residual <= solve.tolerance.tol * solve.tolerance.lag) | (heeded | due) & ~finite
    alarm |= position.stalled | goal.reached(value) | goal.is_spent(steps)
    phase = jnp.where(alarm, jnp.int32(ALARM), STEPPING)
    if goal.examined:
        stuck, frozen = _lack_of_progress(walker, solve, position, value, residual)
        position = position._replace(stalled=position.stalled | frozen)
        phase = jnp.where(stuck | (steps == solve.restarts.deadline), STUCK, phase)
    gap = jnp.where(heeded, jnp.int32(_GAP), _SKIMMED_GAP)
    later = position.evaluations + position.evaluations // 2 + gap  # checks cost and waste little
    check = tree.where(due, Check(later, value, residual), check)
    return solve._replace(
        position=position, steps=steps, phase=phase, residual=residual, best=best, check=check
    )


def _lack_of_progress(
    walker: Walker, solve: Solve, new: Position, value: Any, residual: Any
) -> Any:
    """Whether rounding may be holding a solve up, and whether a search is going in circles."""
    check, old, flat = solve.check, solve.position, noise(new.tested._replace(value=value))
    stuck = (new.evaluations >= check.due) & (residual > check.residual / 2)
    stuck &= tree.scalar(check.value - value, flat) <= flat
    if not walker.rule.searches:
        return stuck, False
    same = abs(residual - check.residual) <= residual / 100
    same &= check.value - value <= slack(value)
    same &= walker.rule.has_natural_step  # other steps may still be growing from tiny
    long = new.evaluations - old.evaluations >= _LONG
    return stuck | long & (abs(rise(old.tested, new.tested)) <= flat), stuck & same


class Skim(NamedTuple):
    """Steps from a solve on gradients alone, up to a check or a small residual."""

    walker: Walker
    goal: Goal
    solve: Solve

    def pays(self) -> bool:
        """It evaluates some points twice, which an effect would show."""
        x = self.solve.position.here.x
        return self.ignores_values() and not has_effects(self.walker.evaluate, x)

    def ignores_values(self) -> bool:
        """Where a gradient is one pass over x, its norm and the value would cost several more."""
        plain = not self.walker.rule.searches and self.goal.target is None
        return plain and is_light(self.walker.evaluate, self.solve.position.here.x)

    def most(self, until: Any) -> jax.Array:
        end, solve = jnp.minimum(until, jnp.asarray(self.goal.max_steps, jnp.int32)), self.solve
        most = jnp.minimum(end - solve.steps, solve.check.due - solve.position.evaluations)
        return jnp.where(self.is_free(), 1, most)

    def step(self, state: SolverState | None = None) -> SolverState:
        return self.walker.leave(self.solve.position if state is None else self.walker.start(state))

    def is_small(self, state: SolverState, entry: tuple[int, Any] | None = None) -> jax.Array:
        slope = self.goal.slope(self.walker, self.walker.start(state).here)
        tol = self.solve.tolerance.tol * self.solve.tolerance.lag
        if entry is None:
            return tree.quick_norm(slope, self.goal.norm) <= tol
        leaf = jax.tree.leaves(slope)[entry[0]].ravel()
        dips = tree.scalar(abs(jax.lax.dynamic_index_in_dim(leaf, entry[1], 0, False)), tol) <= tol
        return flow.cond(dips, self.is_small, lambda _: dips, state)

    def end(self, state: SolverState, steps: jax.Array) -> Solve:
        count = self.solve.position.evaluations + steps
        position = self.walker.start(state)._replace(evaluations=count)
        return arrive(*self, position, steps, heeded=self.is_free())

    def alone(self, until: Any, lockstep: bool) -> Solve:
        """One entry bounds the norm from below, and the one that is largest now does so best."""
        leaves = jax.tree.leaves(self.goal.slope(self.walker, self.solve.position.here))
        k, most = max(range(len(leaves)), key=lambda i: leaves[i].size), self.most(until)
        whole = lockstep or leaves[k].size <= _FEW or explicitly_sharded(leaves[k])
        entry = None if whole else (k, _largest(abs(leaves[k]).ravel()))

        def going(carry: tuple[SolverState, jax.Array]) -> jax.Array:
            return (carry[1] < most) & ~self.is_small(carry[0], entry)

        first = self.step(), jnp.int32(1)
        return self.end(*_loop(going, lambda c: (self.step(c[0]), c[1] + 1), first, lockstep))

    def is_free(self) -> jax.Array:
        return self.solve.steps < _FREE // max(tree.size(self.solve.position.here.x), 1)


def _largest(v: jax.Array) -> jax.Array:
    """The place of a largest entry. Two plain reductions take a third of the time of `argmax`."""
    return jnp.max(jnp.where(v == jnp.max(v), jnp.arange(v.size, dtype=jnp.int32), 0))


def _by_evaluations(walker: Walker, goal: Goal, solve: Solve, until: Any) -> Solve:
    """The same steps with no loop for the search, in which other lanes would have to wait."""
    first = walker.propose(solve.position)
    if first.search is None:  # a search of optax has its own loop
        return take_steps(walker, goal, solve, until, False)

    def turn(carry: tuple[Solve, Move]) -> tuple[Solve, Move]:
        solve, move = carry
        move = next_move(walker.rule, move, walker.oracle(solve.position))
        position = walker.land(walker.rule.finish(move, solve.position.here), solve.position)
        arrived = arrive(walker, goal, solve, position, 1)
        return tree.where(move.done, (arrived, walker.propose(arrived.position)), (solve, move))

    def going(carry: tuple[Solve, Move]) -> jax.Array:
        return (carry[0].phase == STEPPING) & (carry[0].steps < until)

    return flow.while_loop(going, turn, (solve, first))[0]
