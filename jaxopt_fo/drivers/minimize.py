"""A solve to a tolerance."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxopt_fo.backend.cache import compiled
from jaxopt_fo.backend.closures import without_derivative
from jaxopt_fo.constrained.lagrangian import Lagrangian
from jaxopt_fo.constrained.terms import check_constraints
from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.method import Method
from jaxopt_fo.core.node import Tree
from jaxopt_fo.core.oracle import evaluator
from jaxopt_fo.core.result import Result
from jaxopt_fo.engine.foreign import check_method
from jaxopt_fo.engine.progress import Bar, drain
from jaxopt_fo.engine.solver import Solver
from jaxopt_fo.engine.stopping import Goal
from jaxopt_fo.engine.walk import SolverState, Walker
from jaxopt_fo.implicit.derivatives import Conditions, differentiable
from jaxopt_fo.methods.lbfgs import lbfgs
from jaxopt_fo.prox import Prox, box


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    method: Any = None,
    *,
    args: tuple[Any, ...] = (),
    tol: Any = None,
    norm: float = 2,
    target: Any = None,
    max_steps: Any = 10_000,
    has_aux: bool = False,
    bounds: tuple[Tree, Tree] | None = None,
    constraints: Any = None,
    state: Any = None,
    progress: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` until the residual is within a tolerance.

    The call compiles itself, and works under `jit`, `vmap` and `grad`. Numerical failure is a
    status and no exception, so look at `result.success`.

    Args:
        fun: The objective, which returns a real scalar.
        x0: The start: any pytree of real or complex arrays. A list of numbers is one array.
        method: One of our methods, or any optax optimizer. By default `lbfgs`, with a memory
            that suits the number of variables.
        args: Further arguments of `fun`. Other values in them compile nothing.
        tol: An absolute bound on the residual. By default 1e-8 (6e-6 in float32) times
            min(1, first residual), or the floor that rounding sets to the gradient where that is
            higher. `result.tol` says which it was.
        norm: The norm of the residual, such as 2 or `math.inf`.
        target: Succeed as soon as the value is at most this. It turns the default `tol` off.
        max_steps: The most steps to take; with constraints, inner steps in all.
        has_aux: Whether `fun` returns a pair (value, aux).
        bounds: (lower, upper) for the default method, as `fo.prox.box` takes them.
        constraints: A `Constraint`, or a list of them.
        state: The `state` of an earlier result, to go on from. `x0` then gives only the shapes,
            and the counts and `max_steps` are this call's.
        progress: Whether to show a progress bar.

    >>> result = fo.minimize(lambda x: jnp.sum((x - 2) ** 2), [0, 0], bounds=(0, [1, 5]))
    >>> bool(result.success), result.x.round(4).tolist()
    (True, [1.0, 2.0])
    """
    checks.objective(fun, args)
    if method is not None:
        check_method(method)
    if constraints is not None:
        constraints = check_constraints(constraints, target)
    limits = None if bounds is None else _box(bounds, method)
    goal = Goal.checked(tol, target, max_steps, norm)
    result: Result = _minimize(
        *(fun, checks.as_array(x0), method, args, goal, limits, constraints, state),
        has_aux=bool(has_aux),
        progress=bool(progress),
    )
    if progress:
        drain(result)
    return result


def _box(bounds: Any, method: Any) -> Prox:
    if method is not None:
        raise ValueError(
            "`bounds` is for the default method. With a `method` of your own, put the box in it: "
            "fo.nesterov(prox=fo.prox.box(lower, upper))."
        )
    pairs = isinstance(bounds, list) and any(isinstance(item, tuple) for item in bounds)
    if pairs or not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(
            "`bounds` must be one pair (lower, upper). For a list with a pair for each variable, "
            "write bounds=tuple(map(list, zip(*pairs)))."
        )
    return box(*bounds)


def default_method(x: Tree, limits: Prox | None = None) -> Method:
    """L-BFGS, with a long memory where there are few variables and so it costs little."""
    n = tree.size(x)
    memory = min(2 * n + 3, max(300_000 // max(n, 1), 6), 30)
    return lbfgs(memory=memory, prox=limits, scaling="diagonal")


@compiled
def _minimize(
    fun: Callable[..., Any],
    x0: Tree,
    method: Any,
    args: tuple[Any, ...],
    goal: Goal,
    limits: Prox | None,
    constraints: Any,
    state: SolverState | None,
    *,
    has_aux: bool,
    progress: bool,
) -> Result:
    x0 = checks.parameters("x0", x0)
    method = default_method(x0, limits) if method is None else method
    walker = Walker.of(method, evaluator(fun, args, has_aux), x0)
    bar = Bar("minimize") if progress else None

    if constraints is None:
        solver = Solver(walker, goal)
        conditions = _stationarity(walker)
        result = without_derivative(
            lambda: solver.result(solver.finish(solver.begin(walker.origin(x0, state)), bar))
        )
    else:
        lagrangian = Lagrangian.of(walker, goal, constraints, args, x0)
        conditions = lagrangian.conditions()
        result = without_derivative(lambda: lagrangian.solve(walker.origin(x0, state), bar))
    if bar is not None:
        bar.finish(result.steps, goal.max_steps, result.residual)

    # A point that only meets a target is not stationary, and the theorem says nothing of it.
    solved = result.success & (result.residual <= result.tol)
    (x, multipliers), (value, aux) = differentiable(
        conditions, (result.x, result.multipliers), (result.value, result.aux), solved
    )
    return dataclasses.replace(result, x=x, multipliers=multipliers, value=value, aux=aux)


def _stationarity(walker: Walker) -> Conditions:
    return Conditions(
        field=lambda z: (walker.evaluate(z[0]).grad, None),
        outputs=lambda z: walker.outputs(z[0]),
        prox=walker.prox and (lambda z, step: (walker.prox(z[0], step), None)),
    )
