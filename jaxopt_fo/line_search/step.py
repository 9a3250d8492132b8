"""What a step rule is, and the two that need no search."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.backend.traces import read
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.core.oracle import Oracle, Point
from jaxopt_fo.core.rule import Move, Rule, prox_of

LONGEST = 1e24  # no step grows beyond this


class Ray(NamedTuple):
    """The path start.x + α·direction, through a prox if there is one."""

    start: Point
    direction: Tree
    prox: Any = None
    scaled: bool = False  # whether α = 1 is the natural step, as for a Newton direction
    curvature: float = 0.9  # the Wolfe constant that suits the method

    def at(self, size: Scalar) -> Tree:
        """The point of the path for one step size."""
        x = tree.add_scaled(self.start.x, size, self.direction)
        return x if self.prox is None else self.prox(x, size)


class Step(NamedTuple):
    """A step, or the next trial of a search. One that fails stays at the start, with size zero."""

    size: jax.Array
    x: Tree
    memory: Tree
    search: Tree = None  # what a search under way remembers
    point: Point | None = None  # the objective at x, once a search is done
    done: bool | jax.Array = True
    failed: bool | jax.Array = False


class StepRule(abc.ABC):
    """How far a method goes along its direction."""

    searches: ClassVar[bool] = False

    def init(self, x: Tree) -> Tree:
        """What the rule remembers between steps."""
        return ()

    @abc.abstractmethod
    def begin(self, memory: Any, ray: Ray) -> Step:
        """The step along a ray, or the first trial of a search."""

    def require_arcs(self) -> None:
        """Raise unless the rule can follow the path of any prox."""
        if self.searches:
            raise ValueError(
                "With `prox`, `step` must be a number, a schedule or fo.backtracking()."
            )

    def observe(self, memory: Any, search: Any, ray: Ray, trial: Point) -> Step:
        """Learn the outcome of a trial. A rule with no search takes it as it is."""
        return self.begin(memory, ray)._replace(x=trial.x, point=trial)


@node
class Fixed(StepRule):
    """The same step every time."""

    size: Scalar

    def begin(self, memory: tuple[()], ray: Ray) -> Step:
        size = tree.scalar(self.size, ray.start.x)
        return Step(size, ray.at(size), memory)


@node
class Scheduled(StepRule):
    """A step that is a function of the step count."""

    schedule: Callable[[jax.Array], Scalar] = static()

    def init(self, x: Tree) -> jax.Array:
        return jnp.int32(0)

    def begin(self, memory: jax.Array, ray: Ray) -> Step:
        size = tree.scalar(self.schedule(memory), ray.start.x)
        return Step(size, ray.at(size), optax.safe_increment(memory))

    def _read(self, x: Tree) -> "Scheduled":
        count = jax.ShapeDtypeStruct((), jnp.int32)
        return _ReadSchedule(read(lambda k, f: tree.scalar(f(k), x), count, given=(self.schedule,)))


@node
class _ReadSchedule(Scheduled):
    schedule: Callable[[jax.Array], Scalar] = dataclasses.field()


class SteppedRule(Rule):
    """A rule that leaves the length of its steps to a step rule."""

    stepper: StepRule

    @property
    def searches(self) -> bool:
        return self.stepper.searches

    def with_prox(self, prox: Any) -> Rule:
        rule = super().with_prox(prox)
        self.stepper.require_arcs()
        return rule


class Descent(SteppedRule):
    """A rule that chooses a direction, and goes along it as far as its step rule says.

    The step rule's memory is the state's field `memory`, or else the whole state.
    """

    curvature: ClassVar[float] = 0.9

    @property
    def descends(self) -> bool:
        return self.searches

    def init(self, x: Tree) -> Tree:
        return self.stepper.init(x)

    @abc.abstractmethod
    def direction(self, state: Any, x: Tree, g: Tree) -> tuple[Tree, Any, Any]:
        """The direction from x, the state that has seen the gradient there, and whether a failed
        search would leave nothing else to try."""

    def arrive(self, state: Any, x: Tree, step: Step) -> Any:
        """The state after a step from x."""
        return step.memory

    def step(self, state: Any, x: Tree, g: Tree, oracle: Oracle) -> Move:
        direction, state, last_resort = self.direction(state, x, g)
        ray = self._ray(oracle.here, direction)
        step = self.stepper.begin(getattr(state, "memory", state), ray)
        if self.searches:
            outcome = step._replace(x=None)
            return Move(step.x, state, search=(direction, jnp.asarray(last_resort), outcome))
        return Move(step.x, self.arrive(state, x, step))

    def observe(self, move: Move, here: Point, trial: Point) -> Move:
        direction, last_resort, last = move.search
        memory = getattr(move.state, "memory", move.state)
        step = self.stepper.observe(memory, last.search, self._ray(here, direction), trial)
        search = direction, last_resort, step._replace(x=None, point=None)
        return Move(step.x, move.state, step.point, search=search, done=step.done)

    def finish(self, move: Move, here: Point) -> Move:
        _, last_resort, step = move.search
        state = self.arrive(move.state, here.x, step._replace(x=move.params))
        return move._replace(state=state, stalled=step.failed & last_resort)

    def _ray(self, here: Point, direction: Tree) -> Ray:
        return Ray(here, direction, prox_of(self), self.has_natural_step, self.curvature)


@node
class LineSearch(Descent):
    """A search as a link of an optax chain: it scales the update that reaches it."""

    stepper: StepRule
    scaled: bool = static()
    follows_direction: ClassVar[bool] = True

    @property
    def has_natural_step(self) -> bool:
        return self.scaled

    def direction(self, state: Tree, x: Tree, g: Tree) -> tuple[Tree, Tree, bool]:
        return g, state, True


def step_rule(step: Any) -> StepRule:
    """The rule that a method's argument `step` stands for."""
    if isinstance(step, StepRule):
        return step
    if isinstance(step, Method) and isinstance(step.rule, LineSearch):
        return step.rule.stepper
    if isinstance(step, optax.GradientTransformation):
        raise TypeError(
            "`step` must be a number, a schedule, fo.backtracking(), fo.wolfe() or "
            "fo.exact_line_search(). Other transformations go in optax.chain."
        )
    if getattr(step, "__module__", "").startswith(f"{__package__}."):
        raise TypeError(f"`step` is the factory itself. Call it: step=fo.{step.__name__}().")
    return Scheduled(step) if callable(step) else Fixed(checks.finite_size("step", step))
