"""What the loops and the drivers may ask of a solver."""

from typing import Any, Protocol

import jax

from jaxopt_fo.core.result import History, Result
from jaxopt_fo.engine.schedule import Schedule
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions


class Progress(Protocol):
    """A solve under way. It is a pytree, and all else in it is its solver's own."""

    @property
    def steps(self) -> jax.Array: ...

    @property
    def residual(self) -> jax.Array: ...

    @property
    def status(self) -> jax.Array: ...


class Stepping(Protocol):
    """What the loops need: a pytree of numbers, with the pure transitions of a `Progress`."""

    @property
    def walker(self) -> Walker: ...

    @property
    def goal(self) -> Goal: ...

    def begin(self, state: SolverState) -> Progress:
        """A solve that has evaluated nothing yet."""

    def take_steps(self, solve: Any, until: Any, schedule: Schedule) -> Progress:
        """Step until something alarms, or until step `until`."""

    def is_waiting(self, solve: Any) -> jax.Array:
        """Whether a solve needs an examination to go on."""

    def examine(self, solve: Any) -> Progress:
        """Evaluate the start, or judge the point and act on the verdict."""

    def result(self, solve: Any) -> Result:
        """The outcome of a solve that has ended."""

    def entry(self, solve: Any, fields: frozenset[str]) -> History:
        """What is recorded of a solve that stands between two steps."""


class Transitions(Stepping, Protocol):
    """A solver of `minimize`."""

    @property
    def seldom_probes(self) -> bool:
        """Whether most solves end in an evident success. If so, it has `without_probes`."""

    def interim(self, solve: Any) -> Result:
        """The result for the present solution of a solve, which does not notice."""

    def conditions(self) -> Conditions:
        """What characterises the solution, for its derivatives."""
