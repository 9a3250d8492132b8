"""The problems of a condition sweep: as its cases, with their starts, and under the theorems."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxopt_fo.backend.traces import read_differentiable, reading
from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Scalar, Tree
from jaxopt_fo.problems.conditioned import FAMILIES
from jaxopt_fo.problems.problem import Problem, stack
from jaxopt_fo.theory.constants import Constants, solution_of
from jaxopt_fo.theory.guarantees import steps_needed


class Family(NamedTuple):
    """A problem for each condition number."""

    problems: list[Problem]
    like: Tree  # a point of them

    @classmethod
    def of(
        cls,
        problem: Any,
        kappas: np.ndarray,
        dimension: int,
        spectrum: str,
        rotate: bool,
        seed: int,
    ) -> Self:
        """From the arguments of `condition_sweep`."""
        if isinstance(problem, Problem):
            raise TypeError(
                "`problem` must be a name, or a function from κ to a Problem, and not one Problem."
            )
        if not callable(problem):
            make = FAMILIES[problem_name(problem)]
            problems = [make(float(k), dimension, spectrum, rotate, seed) for k in kappas]
        elif spectrum != "log" or rotate:
            raise ValueError(
                "`spectrum` and `rotate` are for the named problems, and not for yours."
            )
        else:
            problems = [problem(float(kappa)) for kappa in kappas]
        if not all(isinstance(each, Problem) for each in problems):
            raise TypeError(
                "`problem` must return a fo.problems.Problem. Wrap your function in one."
            )
        x0 = np.zeros(dimension) if problems[0].x0 is None else problems[0].x0
        return cls(problems, checks.parameters("x0", checks.as_array(x0, "x0")))

    def stacked(self) -> Problem:
        """If each has a function of its own, what those close over becomes their data."""
        problems = self.problems
        if any(each.function is not problems[0].function for each in problems):
            with reading(True):
                traces = [read_differentiable(each, self.like) for each in problems]
            problems = [
                dataclasses.replace(each, function=_traced, args=(trace,))
                for each, trace in zip(problems, traces, strict=True)
            ]
        try:
            cases: Problem = stack(problems)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "The problems must differ only in their numbers, and not in their shapes or their "
                "formula, from one condition number to the next."
            ) from error
        return cases

    def starts(self, count: int, seed: int) -> Tree:
        """Standard normal ones."""
        rng = np.random.default_rng([seed, 1])

        def draw(like: jax.Array) -> jax.Array:
            drawn: jax.Array = jax.device_put(
                rng.standard_normal((count, *like.shape)).astype(like.dtype)
            )
            return drawn

        return jax.tree.map(draw, self.like)

    def bounds(self, methods: dict[str, Any], starts: Tree, tol: Scalar) -> dict[str, np.ndarray]:
        """The steps after which a theorem has the gradient within `tol`, where there is one."""
        classes = [_constants(problem, starts) for problem in self.problems]

        def steps(method: Any, problem: Problem, constants: Constants | None) -> float:
            if method is None or constants is None:
                return math.nan
            try:
                tuned = method(problem) if callable(method) else method
                return steps_needed(tuned, constants, float(tol), "gradient")
            except ValueError:  # no theorem guarantees it
                return math.nan

        found = {
            name: np.array(
                [steps(method, *each) for each in zip(self.problems, classes, strict=True)], float
            )
            for name, method in methods.items()
        }
        return {name: counts for name, counts in found.items() if not np.isnan(counts).all()}


def problem_name(typed: Any) -> str:
    """The name of a problem, however it is cased or hyphenated."""
    words = str(typed).lower().replace("-", " ").replace("_", " ").split()
    return checks.choice("problem", "_".join(words), FAMILIES)


def _traced(x: Tree, trace: Callable[[Tree], jax.Array]) -> jax.Array:
    return trace(x)


def _constants(problem: Problem, starts: Tree) -> Constants | None:
    """With the distance of the farthest start. Strong convexity bounds it by ‖∇f‖/μ."""
    if problem.L is None or (problem.kind == "smooth" and problem.mu > 0):
        return None
    if problem.solution is not None:
        ways = jax.tree.map(np.subtract, starts, jax.tree.map(np.asarray, solution_of(problem)))
    elif problem.mu > 0:
        ways = jax.tree.map(lambda g: g / problem.mu, jax.vmap(jax.grad(problem))(starts))
    else:
        return None
    squares = sum(
        (abs(np.asarray(a)) ** 2).reshape(len(a), -1).sum(axis=1) for a in jax.tree.leaves(ways)
    )
    distance = math.sqrt(np.max(squares))
    if not math.isfinite(distance):
        return None
    return Constants(float(problem.L), float(problem.mu), distance, kind=problem.kind)
