"""What the theorems need to know of a problem."""

import dataclasses
import math
from typing import Any, Self

from jaxopt_fo.core import checks, tree
from jaxopt_fo.objective.oracle import evaluator
from jaxopt_fo.problems.problem import KINDS, Problem


@dataclasses.dataclass(frozen=True)
class Constants:
    """A class of functions and a start. Give these in place of a `Problem` that you do not have.

    Attributes:
        L: The Lipschitz constant of the gradient.
        mu: The strong convexity constant.
        distance: R = ‖x₀ − x*‖, or a bound on it.
        gap: Δ₀ = f(x₀) − f*, or a bound on it.
        kind: "smooth" (and bounded below), "convex", or "quadratic" (and convex).
    """

    L: float
    mu: float = 0.0
    distance: float | None = None
    gap: float | None = None
    kind: str = "convex"

    def __post_init__(self) -> None:
        L, mu = checks.constants(self.L, self.mu, "L", "mu")
        start = {
            name: checks.non_negative(name, getattr(self, name)) for name in ("distance", "gap")
        }
        vars(self).update(L=L, mu=mu, **start)
        if checks.choice("kind", self.kind, KINDS) == "smooth" and mu > 0:
            raise ValueError("A function with `mu` > 0 is convex: say kind='convex'.")

    @property
    def convex(self) -> bool:
        """Whether the class is convex."""
        return self.kind != "smooth"

    @property
    def start(self) -> tuple[float, float]:
        """The distance and the gap, infinite where they are unknown."""
        distance, gap = (
            math.inf if given is None else given for given in (self.distance, self.gap)
        )
        return distance, gap

    def completed(self, composite: bool) -> Self:
        """With an unknown distance or gap bounded by the other, and else infinite."""
        distance, gap = self.start
        if self.gap is None and not composite:
            gap = self.L * distance**2 / 2
        if self.distance is None and self.mu > 0:
            distance = math.sqrt(2 * gap / self.mu)
        return dataclasses.replace(self, distance=distance, gap=gap)


def constants_of(problem: Problem | Constants, prox: Any = None) -> Constants:
    """The constants of a problem from its start `x0`, with a method's prox counted in."""
    if isinstance(problem, Constants):
        return problem
    if not isinstance(problem, Problem):
        raise TypeError("`problem` must be a fo.problems.Problem or a fo.theory.Constants.")
    if problem.L is None:
        raise ValueError("`problem` has no L, and every bound needs one.")
    distance = gap = None
    if problem.x0 is not None:
        x0 = checks.parameters("x0", checks.as_array(problem.x0))
        x0 = x0 if prox is None else prox.project(x0)
        if problem.solution is not None:
            distance = float(tree.norm(tree.sub(x0, solution_of(problem))))
        if problem.minimum is not None:
            gap = max(float(problem(x0) + (prox.value(x0) if prox else 0) - problem.minimum), 0.0)
    if prox is not None and problem.solution is not None:
        _require_fixed_point(problem, prox, distance or 1.0)
    return Constants(float(problem.L), float(problem.mu), distance, gap, problem.kind)


def solution_of(problem: Problem) -> Any:
    """A problem's solution, as arrays."""
    if problem.solution is None:
        raise ValueError("`problem` has no `solution`. Add one with dataclasses.replace.")
    return checks.parameters("solution", checks.as_array(problem.solution))


def _require_fixed_point(problem: Problem, prox: Any, distance: float) -> None:
    point = evaluator(problem, ())(solution_of(problem))
    residual = tree.norm(prox.gradient_mapping(point.x, point.grad, 1 / problem.L))
    if residual > tree.eps(point.x) ** (1 / 3) * problem.L * distance:
        raise ValueError(
            "`problem.solution` is not the solution with the method's prox. Give that one and its "
            "value: dataclasses.replace(problem, solution=..., minimum=...)."
        )
