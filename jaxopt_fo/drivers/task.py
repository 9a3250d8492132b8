"""What is to be solved, and by which method: the arguments that `minimize` and `sweep` share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxopt_fo.constrained.lagrangian import Lagrangian
from jaxopt_fo.constrained.terms import Terms
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import evaluator
from jaxopt_fo.drivers.bounds import as_box
from jaxopt_fo.engine.solver import Solver
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import Walker
from jaxopt_fo.methods.lbfgs import lbfgs
from jaxopt_fo.prox.base import Prox, check_prox
from jaxopt_fo.prox.bounds import Box

_STATE_ENTRIES = 300_000  # of the moves in memory, up to which a step costs little


def default_method(x: Tree, prox: Prox | None = None) -> Method:
    """L-BFGS, with a long memory where there are few variables and so it costs little."""
    n = tree.size(x)
    memory = min(2 * n + 3, max(_STATE_ENTRIES // max(n, 1), 6), 30)
    if not (prox is None or isinstance(prox, Box)):  # its step grows with the memory squared
        memory = min(memory, max(_STATE_ENTRIES // 100 // max(n, 1), 10))
    return lbfgs(memory=memory, prox=prox, scaling="diagonal")


def one_prox(bounds: Any, prox: Any, x: Tree) -> Prox | None:
    """The arguments `bounds` and `prox` as one."""
    if bounds is None:
        return check_prox(prox)
    if prox is not None:
        raise ValueError(
            "Give `bounds` or `prox`, not both. To have both, make one of them a term: "
            "penalties=fo.Penalty(lambda x, *args: x, prox)."
        )
    return as_box(bounds, x)


class Task(NamedTuple):
    fun: Callable[..., Any]
    method: Any  # None for the default
    args: tuple[Any, ...]
    goal: Goal
    prox: Prox | None = None
    terms: Tree = None  # as `check_terms` gives them
    has_aux: bool = False

    def method_for(self, x: Tree) -> Any:
        """The method, with the prox in it."""
        if self.method is None:
            return default_method(x, self.prox)
        if self.prox is None:
            return self.method
        if not isinstance(self.method, Method):
            raise ValueError(
                "`bounds` or `prox` cannot go into an optax `method`. Put one of our methods in "
                "its chain, as in fo.gradient_descent(step, prox=fo.prox.box(lower, upper))."
            )
        return Method(self.method.rule.with_prox(self.prox))

    def begin(self, x0: Tree, state: Any = None, name: str = "x0") -> tuple[Any, Any]:
        """The solver, and its solve before the first evaluation."""
        x, whole = checks.numbers_of(x0)
        x = checks.parameters(name, x)
        evaluate = evaluator(lambda x, *args: self.fun(whole(x), *args), self.args, self.has_aux)
        walker = Walker.of(self.method_for(x), evaluate, x)
        solver: Solver | Lagrangian = Solver(walker, self.goal)
        if self.terms is not None:
            solver = Lagrangian(walker, self.goal, Terms.of(self.terms, self.args, x, whole))
        return solver, solver.begin(walker.origin(x, state))
