"""What a step rule is, and the two that need no search."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jaxopt_fo.backend.traces import read
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.objective.oracle import Point
from jaxopt_fo.optax_bridge.method import Method
from jaxopt_fo.rules.rule import Rule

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


class Attempt(NamedTuple):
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
    def begin(self, memory: Any, ray: Ray) -> Attempt:
        """The step along a ray, or the first trial of a search."""

    def last_size(self, memory: Any) -> ArrayLike:
        """If it is no search: the size of the step that has left this memory."""
        raise NotImplementedError

    def require_arcs(self) -> None:
        """Raise unless the rule can follow the path of any prox."""
        if self.searches:
            raise ValueError(
                "With `prox`, `step` must be a number, a schedule or fo.backtracking()."
            )

    def observe(self, memory: Any, search: Any, ray: Ray, trial: Point) -> Attempt:
        """Learn the outcome of a trial. A rule with no search takes it as it is."""
        return self.begin(memory, ray)._replace(x=trial.x, point=trial)


@node
class Fixed(StepRule):
    """The same step every time."""

    size: Scalar

    def begin(self, memory: tuple[()], ray: Ray) -> Attempt:
        size = tree.scalar(self.size, ray.start.x)
        return Attempt(size, ray.at(size), memory)

    def last_size(self, memory: tuple[()]) -> ArrayLike:
        return self.size


@node
class Scheduled(StepRule):
    """A step that is a function of the step count."""

    schedule: Callable[[jax.Array], ArrayLike] = static()

    def init(self, x: Tree) -> jax.Array:
        return jnp.int32(0)

    def begin(self, memory: jax.Array, ray: Ray) -> Attempt:
        size = tree.scalar(self.schedule(memory), ray.start.x)
        return Attempt(size, ray.at(size), optax.safe_increment(memory))

    def last_size(self, memory: jax.Array) -> ArrayLike:
        return self.schedule(jnp.maximum(memory - 1, 0))

    def _read(self, x: Tree) -> "Scheduled":
        count = jax.ShapeDtypeStruct((), jnp.int32)
        return _ReadSchedule(read(lambda k, f: tree.scalar(f(k), x), count, given=(self.schedule,)))


@node
class _ReadSchedule(Scheduled):
    schedule: Callable[[jax.Array], Scalar] = dataclasses.field()


class Searching(Rule):
    """A line search as a method of its own, which others take as their `step`."""

    stepper: StepRule


StepSize: TypeAlias = Scalar | Callable[..., ArrayLike] | Method


def step_rule(step: StepSize | StepRule | None) -> StepRule:
    """The rule that a method's argument `step` stands for."""
    if isinstance(step, StepRule):
        return step
    if isinstance(step, Method) and isinstance(step.rule, Searching):
        return step.rule.stepper
    if isinstance(step, optax.GradientTransformation):
        raise TypeError(
            "`step` must be a number, a schedule, fo.backtracking(), fo.wolfe() or "
            "fo.exact_line_search(). Other transformations go in optax.chain."
        )
    if inspect.isfunction(step) and step.__module__.startswith(f"{__package__}."):
        raise TypeError(f"`step` is the factory itself. Call it: step=fo.{step.__name__}().")
    return Scheduled(step) if callable(step) else Fixed(checks.finite_size("step", step))
