"""The base class of every method that goes along a direction by a step rule.

A subclass says what its paper says. The base owns the search, the prox and the step rule's memory.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp

from jaxopt_fo.backend.fingerprint import fingerprint
from jaxopt_fo.backend.traces import join, split
from jaxopt_fo.core import flow, tree
from jaxopt_fo.core.node import Tree, node, read_parts, static
from jaxopt_fo.line_search import misuse
from jaxopt_fo.line_search.step import Attempt, Fixed, Ray, StepRule
from jaxopt_fo.objective.oracle import Oracle, Point
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.abilities import HasStepSize
from jaxopt_fo.rules.rule import Move, Proximal


class Step:
    """A step along the direction, as `Descent.advance` gets it.

    Attributes:
        size: α. It is zero where a search has not moved.
        x: prox(x + α·direction, α), or that sum where there is no prox.
        failed: Whether a search has found no step.
        value: The objective at `x` without any penalty, after a search; and else None.
    """

    def __init__(self, attempt: Attempt, prox: Prox | None) -> None:
        self._attempt, self._prox = attempt, prox
        self.size: jax.Array = attempt.size
        self.failed: bool | jax.Array = attempt.failed
        self.value: jax.Array | None = None if attempt.point is None else attempt.point.value

    @functools.cached_property
    def x(self) -> Tree:
        # With no search, the prox is called only for a method that wants this point.
        return self.prox(self._attempt.x) if self._attempt.point is None else self._attempt.x

    def prox(self, point: Tree) -> Tree:
        """prox(point, α), or the point itself where there is no prox."""
        return point if self._prox is None else self._prox(point, self.size)


class DescentState(NamedTuple):
    own: Tree
    memory: Tree  # of the step rule


class StateWithSolution(NamedTuple):
    x: Tree
    own: Tree
    memory: Tree

    def solution(self, params: Tree) -> Tree:
        return tree.cast_like(self.x, params)


class _Search(NamedTuple):
    """That of a method whose parameters are where the search ends."""

    direction: Tree
    is_last_resort: jax.Array
    attempt: Attempt


_TRIAL, _AHEAD, _START = range(3)  # which point is out: a trial, the next parameters, a new start


class _SearchAndLeap(NamedTuple):
    """That of a method which goes on from there, and so has one more point to evaluate."""

    stage: int | jax.Array
    anchor: Point  # the start of the ray while the search lasts, and its end afterwards
    grad: Tree
    direction: Tree
    trials: Tree
    stalled: jax.Array
    size: jax.Array  # that the search has found


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Descent(Proximal, HasStepSize):
    """The base class of a method of your own. `fo.extend.method` gives it a step and a prox.

    A subclass is a frozen dataclass and a pytree. Its fields are numbers or arrays, which may be
    traced, so choose by them with `tree.where` and never with `if`. Mark any other field `static`.
    Each step calls `direction`, goes along that by the step rule, and calls `advance`.

    Attributes:
        has_natural_step: Set it to True in the class if α = 1 is the step to try first, as along
            Newton's direction.
        curvature: The share of the slope that may remain after `fo.wolfe()`.
    """

    stepper: StepRule = dataclasses.field(default=Fixed(0.0), repr=False)
    prox: Prox | None = None
    digest: str | None = static(default=None, repr=False)  # of its code, once that has been read

    curvature: ClassVar[float] = 0.9

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        misuse.require_free_names(cls, Descent)
        node(cls)

    def init(self, x: Tree) -> Tree:
        """The state before the first step, any pytree of arrays. By default there is none."""
        return ()

    def direction(self, state: Any, x: Tree, g: Tree) -> tuple[Tree, Any]:
        """The direction from the parameters x with gradient g, and the state. By default −g."""
        return tree.negate(g), state

    def advance(self, state: Any, x: Tree, g: Tree, step: Step) -> tuple[Tree, Any]:
        """The next parameters, and the state. By default the parameters are `step.x`."""
        return step.x, state

    def solution(self, state: Any, x: Tree) -> Tree:
        """The point that results report, for the parameters x. By default x itself."""
        return x

    def restart(self, state: Any, x: Tree) -> Any:
        """The state at x after `advance` has left the domain, in a search. By default `init(x)`."""
        return self.init(x)

    def is_last_resort(self, state: Any, x: Tree, g: Tree) -> bool | jax.Array:
        """After `direction`: whether the solve has stalled if this search fails. By default yes."""
        return True

    # What follows is the same for all methods.

    @property
    def searches(self) -> bool:
        return self.stepper.searches

    @property
    def descends(self) -> bool:
        return self.searches and not self._leaps

    @property
    def needs_params(self) -> bool:
        return True

    @property
    def needs_leaves(self) -> bool:
        return True

    def with_prox(self, prox: Prox) -> Proximal:
        rule = super().with_prox(prox)
        self.stepper.require_arcs()
        return rule

    def initial_state(self, x: Tree) -> Tree:
        return self._stored(self.init(x), self.stepper.init(x), x)

    def step(self, stored: Any, x: Tree, g: Tree, oracle: Oracle) -> Move:
        (state, memory), here = self._parts(stored), oracle.here
        direction, state = misuse.pair("direction", self.direction(state, x, g), x, state)
        if not self.searches:
            attempt = self.stepper.begin(memory, Ray(here, direction))
            return Move(*self._advanced(state, x, g, attempt))

        attempt = self.stepper.begin(memory, self._ray(here, direction))
        is_last_resort = jnp.asarray(self.is_last_resort(state, x, g))
        search: _Search | _SearchAndLeap
        if self._leaps:
            stage = jnp.int32(_TRIAL)
            search = _SearchAndLeap(
                stage, here, g, direction, attempt.search, is_last_resort, attempt.size
            )
        else:
            search = _Search(direction, is_last_resort, attempt._replace(x=None))
        return Move(attempt.x, self._stored(state, memory, x), search=search)

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        if self._leaps:
            stages = [self._tried, self._leapt] + [self._moved_start] * self._moves_start
            branches = (functools.partial(stage, move, here, trial) for stage in stages)
            return flow.one_of(move.search.stage, branches)
        search, memory = move.search, self._parts(move.state)[1]
        ray = self._ray(here, search.direction)
        attempt = self.stepper.observe(memory, search.attempt.search, ray, trial)
        search = search._replace(attempt=attempt._replace(x=None, point=None))
        return Move(attempt.x, move.state, attempt.point, search=search, done=attempt.done)

    def finish(self, move: Move, here: Point) -> Move:
        if self._leaps:
            return move
        attempt = move.search.attempt._replace(x=move.params, point=move.point)
        stored = self._advanced(self._parts(move.state)[0], here.x, here.grad, attempt)[1]
        return move._replace(state=stored, stalled=attempt.failed & move.search.is_last_resort)

    def last_size(self, stored: Any, x: Tree) -> jax.Array:
        return tree.scalar(self.stepper.last_size(self._parts(stored)[1]), x)

    def found_size(self, move: Move) -> jax.Array:
        size: jax.Array = move.search.size if self._leaps else move.search.attempt.size
        return size

    def _tried(self, move: Move, here: Point, trial: Point) -> Move:
        """After a trial: go on searching, or ask for the next parameters."""
        (state, memory), search, start = self._parts(move.state), move.search, move.search.anchor
        ray = self._ray(start, search.direction)
        attempt = self.stepper.observe(memory, search.trials, ray, trial)
        params, stored = self._advanced(state, start.x, search.grad, attempt)
        stalled = search.stalled & attempt.failed & tree.equal(params, start.x)
        ended = search._replace(
            stage=_AHEAD, anchor=attempt.point, stalled=stalled, size=attempt.size
        )

        following, going = attempt.x, search._replace(trials=attempt.search)
        if self._moves_start:
            moves, nearer = self._start_for(state, here.x, attempt.size)
            following = tree.where(moves, nearer, following)
            going = going._replace(stage=jnp.where(moves, _START, going.stage))
        params, stored, search = tree.where(
            attempt.done, (params, stored, ended), (following, move.state, going)
        )
        assert attempt.point is not None
        done = attempt.done & tree.equal(params, attempt.point.x)
        return self._move(params, stored, attempt.point, attempt.point, stalled, search, done)

    def _leapt(self, move: Move, here: Point, ahead: Point) -> Move:
        """After the next parameters: if those are outside the domain, go back to the search's."""
        (state, memory), search = self._parts(move.state), move.search
        back = search.anchor
        if self.answers:  # its solution is one of the two
            back = tree.where(tree.equal(self.solution(state, ahead.x), back.x), back, ahead)
        is_inside = jnp.isfinite(ahead.value) & tree.finite(ahead.grad)
        afresh = self._stored(self.restart(state, back.x), memory, back.x)
        ahead, stored = tree.where(is_inside, (ahead, move.state), (back, afresh))
        return self._move(ahead.x, stored, ahead, back, search.stalled, search, True)

    def _moved_start(self, move: Move, here: Point, start: Point) -> Move:
        """After the start of the ray has been moved: the next trial from there."""
        search = move.search
        change = tree.sub(start.grad, search.anchor.grad)
        grad, direction = tree.add(search.grad, change), tree.sub(search.direction, change)
        search = search._replace(stage=_TRIAL, anchor=start, grad=grad, direction=direction)
        x = self._ray(start, direction).at(search.trials.size)
        return self._move(x, move.state, here, here, False, search, False)

    def _move(
        self, x: Tree, stored: Tree, at: Point, answer: Point, stalled: Any, search: Any, done: Any
    ) -> Move:
        search = search._replace(stage=jnp.int32(search.stage))
        stalled, done = jnp.asarray(stalled), jnp.asarray(done)
        return Move(x, stored, at, 0, stalled, answer if self.answers else None, search, done)

    def _advanced(self, state: Any, x: Tree, g: Tree, attempt: Attempt) -> tuple[Tree, Tree]:
        advanced = self.advance(state, x, g, Step(attempt, self.prox))
        params, state = misuse.pair("advance", advanced, x, state)
        if self._leaps and not self._looks_ahead:
            params = self._within_prox(params)
        return params, self._stored(state, attempt.memory, params)

    def _ray(self, start: Point, direction: Tree) -> Ray:
        return Ray(start, direction, self.prox, self.has_natural_step, self.curvature)

    @property
    def _leaps(self) -> bool:
        """Whether the next parameters may be another point than the end of the search."""
        return type(self).advance is not Descent.advance

    @property
    def _looks_ahead(self) -> bool:
        return type(self).solution is not Descent.solution

    @property
    def _moves_start(self) -> bool:
        return False

    def _start_for(self, state: Any, x: Tree, size: jax.Array) -> tuple[jax.Array, Tree]:
        """If it `_moves_start`: whether a shorter trial needs another start than x, and that."""
        raise NotImplementedError

    def _within_prox(self, x: Tree) -> Tree:
        """A result must lie in the set, whatever a user's `advance` has done."""
        return x if self.prox is None else self.prox.project(x)

    def _stored(self, state: Any, memory: Tree, x: Tree) -> Tree:
        """The state as others see it, for the parameters x."""
        misuse.require_arrays(state)
        if not self._looks_ahead:
            return DescentState(state, memory)
        found = misuse.like("solution", "its point", self.solution(state, x), x)
        return StateWithSolution(self._within_prox(found), state, memory)

    def _parts(self, stored: Any) -> tuple[Any, Tree]:
        return stored.own, stored.memory

    def _read(self, x: Tree) -> Self:
        """With a digest of its code as that is now, so that no older program is taken for it."""

        def everything(rule: Self, x: Tree) -> Tree:
            here = Point(x, tree.scalar(0, x), x)
            move = rule.step(rule.initial_state(x), x, x, Oracle(None, here))
            return rule.observe(move, here, here) if rule.searches else move

        stepper, prox = read_parts((self.stepper, self.prox), x)
        rule = dataclasses.replace(self, stepper=stepper, prox=prox)
        data, *rest = split(rule)
        found = fingerprint(lambda data, x: everything(join(data, *rest), x), data, x)
        return dataclasses.replace(rule, digest=found.digest)
