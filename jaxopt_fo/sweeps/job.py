"""What a sweep is to solve: a task for each case."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.backend.traces import read, reading
from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree, node, static
from jaxopt_fo.drivers.task import Task, begin, one_prox
from jaxopt_fo.objective.oracle import Evaluate
from jaxopt_fo.optax_bridge.method import check_method
from jaxopt_fo.prox.base import Prox
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.history import Recorder
from jaxopt_fo.solve.loop import Loop
from jaxopt_fo.solve.protocol import Solver
from jaxopt_fo.solvers.counted import Counted


@node
class _Keys:
    """Random keys as plain numbers, which NumPy can hold and a digest can read."""

    bits: Any
    kind: str = static()


def plain_keys(data: Tree) -> Tree:
    """A tree with its random keys as plain numbers."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _Keys(jax.random.key_data(leaf), str(jax.random.key_impl(leaf)))
        return leaf

    return jax.tree.map(plain, data)


def typed_keys(data: Tree) -> Tree:
    """The inverse of `plain_keys`."""

    def is_keys(item: Any) -> bool:
        return isinstance(item, _Keys)

    def typed(item: Any) -> Any:
        return jax.random.wrap_key_data(item.bits, impl=item.kind) if is_keys(item) else item

    return jax.tree.map(typed, data, is_leaf=is_keys)


def stacked(name: str, rows: Tree) -> tuple[Tree, int]:
    """A tree of arrays, and the length of the leading axis that its leaves share."""
    rows = checks.as_array(rows, name)
    rows = jax.tree.map(checks.as_array, rows, is_leaf=checks.is_list_of_numbers)
    rows = jax.tree.map(lambda a: a if _is_at_hand(a) else np.asarray(a), plain_keys(rows))
    leaves = jax.tree.leaves(rows)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)} or any(a.dtype.kind in "OUS" for a in leaves):
        raise ValueError(
            f"`{name}` must hold numeric arrays with one common leading axis that is not empty, "
            f"but has shapes {jax.tree.map(np.shape, rows)}. Stack a list with fo.problems.stack."
        )
    return rows, math.prod(*lengths)


def _is_at_hand(leaf: Any) -> bool:
    """Whether an array may stay where it is, since it follows the work to any device."""
    return isinstance(leaf, jax.Array) and not leaf.committed


def is_function(given: Any) -> bool:
    """Whether an argument is a function of the case. A prox or a model is callable, and is none."""
    plain = jax.tree_util.all_leaves([given]) or isinstance(given, jax.tree_util.Partial)
    return callable(given) and plain and not isinstance(given, Prox)


class Job(NamedTuple):
    """What all lanes share. The task's method and prox may be functions of the case too."""

    task: Task
    bounds: Any = None  # a function of the case. `grid_of` puts any others into the prox
    tol: Callable[[Tree], Any] | None = None
    target: Callable[[Tree], Any] | None = None
    model: Callable[[Tree], Tree] = lambda x: (
        x
    )  # puts back the leaves of a start that are no numbers

    @property
    def entries(self) -> int:
        """Of the history of a lane."""
        return self.task.recorder.length(self.task.goal.max_steps)

    def with_case(self, case: Tree) -> Task:
        """The task, whose objective has a case. None stands for that of a multistart."""
        args = self.task.args if case is None else (case, *self.task.args)
        return self.task._replace(args=typed_keys(args), fixed=typed_keys(self.task.fixed))

    def task_for(self, case: Tree, x: Tree) -> Task:
        """The whole task of one lane."""
        task, case = self.with_case(case), typed_keys(case)
        method = check_method(task.method(case)) if callable(task.method) else task.method
        prox = task.prox(case) if task.prox is not None and is_function(task.prox) else task.prox
        tol = self.tol(case) if self.tol else task.goal.tol
        target = self.target(case) if self.target else task.goal.target
        return task._replace(
            goal=Goal.checked(tol, target, task.goal.max_steps, task.goal.norm),
            method=method,
            prox=one_prox(self.bounds and self.bounds(case), prox, self.model(x)),
        )

    def read(self, case: Tree, start: Tree) -> "Solvers":
        """The job as it is now, for cases and starts like these."""
        leaves, structure = jax.tree.flatten(case)

        def solver(leaves: list[Any], start: Tree, job: Job) -> Any:
            with reading(True):
                task = job.task_for(jax.tree.unflatten(structure, leaves), start)
                solver, objective, x = task.solver(job.model(start), "starts")
                if isinstance(solver, Counted):
                    return solver, objective, x, solver.recorder
                return solver, objective, x, task.recorder.bound(job.model(start), task.args)

        try:
            return Solvers(read(solver, leaves, start, given=(self,)))
        except (TypeError, ValueError, IndexError) as error:
            if case is not None and not _accepts(self.task.fun, 2 + len(self.task.args)):
                raise TypeError(
                    "With `cases`, the objective is called as fun(x, case, *args), and this one "
                    "takes no case. If it needs none, write lambda x, case, *args: fun(x, *args)."
                ) from error
            if _is_about_shapes(error) and not any(map(np.ndim, jax.tree.leaves(start))):
                raise ValueError(
                    "The objective fails at a start that is one number. The first axis of `starts` "
                    f"counts the starts; for a single start x0, pass x0[None]. It said: {error}"
                ) from error
            raise


def _is_about_shapes(error: Exception) -> bool:
    """Whether an error is another library's complaint about a shape. Ours name an `argument`."""
    words = re.search("shape|dimension|ndim|0-d|unsized|ind(ex|ices)|axis", str(error))
    return words is not None and not str(error).startswith("`")


def _accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether a function may be called with so many arguments."""
    try:
        inspect.signature(function).bind_partial(*[None] * count)
    except ValueError:  # it has no signature
        return True
    except TypeError:
        return False
    return True


class Solvers(NamedTuple):
    """The solver of each lane. A case is given as its leaves, since its structure may hold code."""

    of: Callable[[list[Any], Tree], tuple[Solver, Evaluate, Tree, Recorder]]

    def of_lane(self, case: list[Any], start: Tree, index: Any) -> tuple[Loop, Tree]:
        """The loop for the start of this index, and that start's numbers."""
        solver, objective, x, recorder = self.of(case, start)
        if isinstance(solver, Counted):
            solver = solver.for_start(index)
            objective = solver.of_result(objective)
        return Loop(solver, objective, recorder=recorder), x

    def begin(self, case: list[Any], start: Tree, index: Any = 0) -> tuple[Loop, Any]:
        """The loop of one lane, and its solve before the first evaluation."""
        loop, x = self.of_lane(case, start, index)
        return loop, begin(loop.solver, loop.objective, x)


def evaluate_all(solver: Any, objective: Evaluate, x: Tree) -> Any:
    """The objective, the prox and the constraints at a point: all that may be the user's code."""
    found = objective(x), solver.iteration.project(x)
    if not hasattr(solver, "terms"):
        return found
    c, pull = solver.terms.linearise(x)
    return found, pull(c)


class Grid(NamedTuple):
    """A job, with its cases and starts."""

    job: Job
    cases: Tree
    starts: Tree  # with an axis of cases too, unless those share them
    shape: tuple[int, int]
    shares_starts: bool

    @property
    def axes(self) -> tuple[int, ...]:
        """Of the result. A multistart has none for its case."""
        return self.shape[1:] if self.cases is None else self.shape

    def on_host(self) -> "Grid":
        """Where any part of it can be had with nothing to compile."""
        cases, starts = jax.device_get((self.cases, self.starts))
        return self._replace(cases=cases, starts=starts)

    def blank_lane(self) -> tuple[Tree, Tree]:
        """Zeros like the case and the start of a lane."""
        return blank_rows(self.cases, 1), blank_rows(self.starts, 1 if self.shares_starts else 2)

    def lane(self, index: int) -> tuple[Tree, Tree]:
        """The case and the start of one lane."""
        i, j = divmod(index, self.shape[1])
        case = jax.tree.map(lambda leaf: leaf[i], self.cases)
        place = j if self.shares_starts else (i, j)
        return case, jax.tree.map(lambda leaf: leaf[place], self.starts)


def blank_rows(rows: Tree, axes: int) -> Tree:
    """Zeros like what lies along the first axes of a tree. They take no memory."""
    return jax.tree.map(lambda a: np.broadcast_to(np.zeros((), a.dtype), a.shape[axes:]), rows)
