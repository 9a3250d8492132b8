"""What an examination knows of a problem, and what it has found so far.

It knows nothing of the method but a few traits, so its programs serve all methods.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxopt_fo.core.node import Flag, Scalar, Tree, node
from jaxopt_fo.linalg.operators import Preconditioner
from jaxopt_fo.objective.oracle import Oracle, Point
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.rules.abilities import Newton, Preconditioned
from jaxopt_fo.rules.rule import Move, Proximal
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.iteration import Iteration
from jaxopt_fo.solve.state import Report, Solve
from jaxopt_fo.stopping.probes.sequence import Probes
from jaxopt_fo.stopping.probes.site import Site

Trait: TypeAlias = Flag | np.ndarray


class Traits(NamedTuple):
    """As booleans they shorten a program. As arrays they let one program serve all."""

    is_fit: Trait
    has_model: Trait  # the method has a Newton step to judge by
    can_rescale: Trait  # it can start again in other units


class Notes(NamedTuple):
    base: Point | None  # the point in question, unless that is sure to be the one last tested
    is_elsewhere: jax.Array  # the probes have put a better one with zeros in it in its place
    is_stuck: jax.Array  # a lack of progress has called for the examination
    has_lost_rank: jax.Array
    model: Newton | None  # zeros if the method has none, but the traits are arrays
    probes: Probes | None
    sizes: Tree  # of the variables, for a restart that rescales

    def point(self, solve: Solve) -> Point:
        return solve.position.tested if self.base is None else self.base


@node
class Standstill(Proximal, Preconditioned):
    """What is left of a method that takes no step."""

    prox: Prox | None
    preconditioner: Preconditioner | None

    def initial_state(self, x: Tree) -> None:
        return None

    def step(self, state: Any, x: Tree, g: Tree, oracle: Oracle) -> Move:
        return Move(x, state)


@node
class Examiner:
    iteration: Iteration  # of a `Standstill`
    goal: Goal
    traits: Traits
    preset: Scalar | None  # a tolerance in place of the one that the goal implies
    provisional: jax.Array | bool  # whether meeting it needs no probes

    @property
    def examiner(self) -> "Examiner":
        """So that the stages of an examination take it in the place of a solver."""
        return self

    def report(self, point: Point) -> Report:
        value, residual = self.iteration.value(point), self.goal.residual(self.iteration, point)
        return Report(point.x, value, residual, point.aux)

    def site(self, solve: Solve, base: Point, model: Newton | None) -> Site:
        is_fit, has_model, _ = self.traits
        return Site(self.iteration, base, solve.origin, self.goal.norm, model, has_model, is_fit)
