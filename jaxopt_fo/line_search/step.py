"""What a step rule is, and the two that need no search."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Scalar, Tree, node, static
from jaxopt_fo.core.oracle import Oracle, Point
from jaxopt_fo.core.rule import Move, Rule

LONGEST = 1e24  # no step grows beyond this


class Ray(NamedTuple):
    """The path x + α·direction, through a prox if there is one."""

    x: Tree
    direction: Tree
    oracle: Oracle
    prox: Any = None
    scaled: bool = False  # whether α = 1 is the natural step, as for a Newton direction
    curvature: float = 0.9  # the Wolfe constant that suits the method

    def at(self, size: Scalar) -> Tree:
        """The point of the path for one step size."""
        x = tree.add_scaled(self.x, size, self.direction)
        return x if self.prox is None else self.prox(x, size)


class Step(NamedTuple):
    """A chosen step. A search that fails stays at the start, with size zero."""

    size: jax.Array
    x: Tree
    memory: Tree
    point: Point | None = None
    evaluations: int | jax.Array = 0
    failed: bool | jax.Array = False

    def move(self, state: Tree) -> Move:
        """The move of a method that goes where the step ends."""
        return Move(self.x, state, self.point, self.evaluations, self.failed)


class StepRule(abc.ABC):
    """How far a method goes along its direction."""

    searches: ClassVar[bool] = False

    def init(self, x: Tree) -> Tree:
        """What the rule remembers between steps."""
        return ()

    @abc.abstractmethod
    def find(self, memory: Any, ray: Ray) -> Step:
        """Choose a step along a ray."""


@node
class Fixed(StepRule):
    """The same step every time."""

    size: Scalar

    def find(self, memory: tuple[()], ray: Ray) -> Step:
        size = tree.scalar(self.size, ray.x)
        return Step(size, ray.at(size), memory)


@node
class Scheduled(StepRule):
    """A step that is a function of the step count."""

    schedule: Callable[[jax.Array], Scalar] = static()

    def init(self, x: Tree) -> jax.Array:
        return jnp.int32(0)

    def find(self, memory: jax.Array, ray: Ray) -> Step:
        size = tree.scalar(self.schedule(memory), ray.x)
        return Step(size, ray.at(size), optax.safe_increment(memory))


class SteppedRule(Rule):
    """A rule that leaves the length of its steps to a step rule."""

    stepper: StepRule

    @property
    def searches(self) -> bool:
        return self.stepper.searches


@node
class LineSearch(SteppedRule):
    """A search as a link of an optax chain: it scales the update that reaches it."""

    stepper: StepRule
    scaled: bool = static()
    follows_direction: ClassVar[bool] = True

    def init(self, x: Tree) -> Tree:
        return self.stepper.init(x)

    def step(self, state: Tree, x: Tree, g: Tree, oracle: Oracle) -> Move:
        step = self.stepper.find(state, Ray(x, g, oracle, scaled=self.scaled))
        return step.move(step.memory)


def step_rule(step: Any) -> StepRule:
    """The rule that a method's argument `step` stands for."""
    if isinstance(step, Method) and isinstance(step.rule, LineSearch):
        return step.rule.stepper
    if isinstance(step, optax.GradientTransformation):
        raise TypeError(
            "`step` must be a number, a schedule, fo.backtracking(), fo.wolfe() or "
            "fo.exact_line_search(). Other transformations go in optax.chain."
        )
    if getattr(step, "__module__", "").startswith(f"{__package__}."):
        raise TypeError(f"`step` is the factory itself. Call it: step=fo.{step.__name__}().")
    return Scheduled(step) if callable(step) else Fixed(checks.positive("step", step))
