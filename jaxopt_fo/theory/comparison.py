"""A recorded run beside its bounds."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.drivers.run import run
from jaxopt_fo.line_search.step import Fixed
from jaxopt_fo.methods.gradient_descent import GradientDescent
from jaxopt_fo.optax_bridge.method import Optimizer
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.prox.base import Penalty, Projection
from jaxopt_fo.rules.rule import prox_of
from jaxopt_fo.solve.result import History, Result
from jaxopt_fo.theory.constants import solution_of
from jaxopt_fo.theory.guarantees import Bound, bounds
from jaxopt_fo.theory.local import curvature

_NO_BOUND = (
    "No bound is proved for this method on this class. If the method was tuned for it, its L is "
    "too small or its mu too large. Restarts, and the heavy ball beyond quadratics, have none."
)
_UNDECIDED = (
    "Undecided: the run exceeds a bound by no more than rounding may explain, but at this "
    "precision and condition number that is much. Run it in float64."
)
_NOTICEABLE = 1e-2  # the share of a quantity from which a difference in it is not negligible


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The outcome of `check`. It is true if bounds were checked, and all of them held.

    Attributes:
        ok: The same.
        message: What was checked, or what failed and the likely cause.
        step: The first step that breaks a bound.
        bound: That bound.
    """

    ok: bool
    message: str
    step: int | None = None
    bound: Bound | None = None

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.message


def recorded(result: Result, *fields: str) -> list[Any]:
    """Fields of the history of a single run."""
    if result.history is None or np.ndim(result.status):
        raise ValueError(
            "`result` must be one recorded solve: from fo.run, from fo.minimize with `record`, "
            "or one lane of a sweep."
        )
    if any(getattr(result.history, name) is None for name in fields):
        raise ValueError(f"The run lacks what this needs. Pass record={fields!r}.")
    return [getattr(_taken(result), name) for name in fields]


def _taken(result: Result) -> History:
    """A history without the entries that pad it. One that a release has stored has no `step`."""
    history = result.history
    if history.step is None:
        history = history._replace(step=np.arange(int(result.steps) + 1))
    count = np.count_nonzero(np.asarray(history.step) >= 0)
    taken: History = jax.tree.map(lambda rows: rows[:count], history)
    return taken


def recorded_steps(result: Result) -> np.ndarray:
    """The step of each entry of a single run."""
    recorded(result)
    return np.asarray(_taken(result).step)


def require_each_step(result: Result) -> None:
    if len(recorded_steps(result)) <= int(result.steps):
        raise ValueError("This needs a record of each step. Leave `record_every` at 1.")


def measured(result: Result, problem: Problem | None) -> dict[str, np.ndarray]:
    """The value, gap, distance and gradient norm at each step, as far as they are known."""
    recorded(result)
    history = _taken(result)
    found = {"value": history.value, "gradient": history.residual}
    if problem is not None and problem.minimum is not None and history.value is not None:
        found["gap"] = np.asarray(history.value).astype(float) - float(problem.minimum)
    if problem is not None and problem.solution is not None and history.x is not None:
        solution = solution_of(problem)
        found["distance"] = jax.vmap(lambda x: tree.norm(tree.sub(x, solution)))(history.x)
    return {name: np.asarray(a).astype(float) for name, a in found.items() if a is not None}


def check(result: Result, method: Optimizer, problem: Problem) -> Verdict:
    """Hold a run against every bound that applies, with an allowance for rounding.

    Args:
        result: From `fo.run`, or `fo.minimize` with `record`. Record "x" too, to check distances
            or to start elsewhere than at `problem.x0`.
        method: The method of that run.
        problem: The objective with the constants that you believe it has.

    >>> problem = fo.problems.quadratic(100, L=3.0)
    >>> believed, method = dataclasses.replace(problem, L=1.0), fo.nesterov(L=1.0)
    >>> verdict = fo.theory.check(fo.run(problem, problem.x0, method, 20), method, believed)
    >>> verdict.ok, "L is too small" in verdict.message
    (False, True)
    """
    if not isinstance(problem, Problem):
        raise TypeError("`problem` must be a fo.problems.Problem. Wrap your function in one.")
    require_each_step(result)
    rule, seen = getattr(method, "rule", None), measured(result, problem)
    problem = _from_start(result, problem, rule and prox_of(rule))
    applicable = bounds(method, problem, int(result.steps))
    eps = max(tree.eps(result.x), tree.eps(result.value))
    slack = _rounding(result, problem, eps)
    least = {**seen, "gradient": np.minimum.accumulate(seen.get("gradient", []))}
    checked = [bound for bound in applicable if bound.quantity in seen]
    if applicable and not checked:
        raise ValueError("The run has recorded nothing that the bounds are about. Record 'x' too.")
    checked += _descent_lemma(rule, seen, problem)

    broken, undecided = [], False
    for bound in checked:
        limit = bound.values * (1 + eps**0.5) + slack[bound.quantity]
        beyond = ~(least[bound.quantity] <= limit) & np.isfinite(limit)
        if beyond.any():
            broken.append((int(beyond.argmax()), bound))
        if slack[bound.quantity] > _NOTICEABLE * least[bound.quantity][0] > 0:
            undecided |= bool(np.any(least[bound.quantity] > bound.values * (1 + eps**0.5)))
    if not broken and undecided:
        return Verdict(False, _UNDECIDED)
    if not broken and applicable:
        return Verdict(True, f"All {len(checked)} bounds hold at all {int(result.steps)} steps.")
    if not broken:
        return Verdict(False, f"Nothing was checked. {_NO_BOUND}")
    _require_fresh(result, method, problem)
    step, bound = min(broken, key=lambda pair: pair[0])
    actual, allowed = least[bound.quantity][step], bound.values[step]
    fact = f"At step {step}, {actual:.4g} > {allowed:.4g} breaks {bound}."
    return Verdict(False, f"{fact} {_cause(problem, bound, rule and prox_of(rule))}", step, bound)


def _require_fresh(result: Result, method: Any, problem: Problem) -> None:
    """Refuse a run whose first steps show that it began with momentum: no bound is about that."""
    if result.history.x is None or result.state is None:
        return
    fresh = run(problem, problem.x0, method, min(int(result.steps), 3), record="x")
    if len({jax.tree.structure(each.state.carried) for each in (fresh, result)}) > 1:
        return
    seen = jax.tree.map(lambda rows: rows[: int(fresh.steps) + 1], result.history.x)
    way, wanted = (
        tree.norm(jax.tree.map(lambda rows: rows[-1] - rows[0], x)) for x in (seen, fresh.history.x)
    )
    rounding = 16 * tree.eps(seen) * tree.norm(seen)
    differs = tree.norm(tree.sub(seen, fresh.history.x)) > _NOTICEABLE * way + rounding
    if differs and way > _NOTICEABLE * wanted:  # a run that stands still has not been resumed
        raise ValueError(
            "The run was resumed with `state=`, or is of another method. The bounds are about "
            "a fresh run of `method`."
        )


def _from_start(result: Result, problem: Problem, prox: Any) -> Problem:
    """The problem with the run's own start."""
    history = result.history
    if history.x is not None:
        return dataclasses.replace(problem, x0=jax.tree.map(lambda leaf: leaf[0], history.x))
    if problem.x0 is not None and history.value is not None:
        x0 = checks.parameters("x0", checks.as_array(problem.x0))
        value = (
            problem(x0)
            if prox is None
            else problem(prox.project(x0)) + prox.value(prox.project(x0))
        )
        if np.isclose(float(value), float(history.value[0]), rtol=1e-4, atol=0):
            return problem
    raise ValueError("The run is not known to start at `problem.x0`. Record 'x' too.")


def _rounding(result: Result, problem: Problem, eps: float) -> dict[str, float]:
    """The floors below which rounding keeps each quantity from falling."""
    x0 = checks.parameters("x0", checks.as_array(problem.x0))
    L, scale = (
        float(problem.L),
        float(tree.norm(x0 if problem.solution is None else solution_of(problem))),
    )
    kappa = L / float(problem.mu) if problem.mu > 0 else int(result.steps)
    distance = 16 * eps * kappa * scale + float(np.finfo(tree.scalar_dtype(x0)).tiny) ** 0.5
    gap = 64 * eps * (abs(float(problem.minimum or 0)) + L * scale**2) + L * distance**2
    floor = 64 * eps * abs(float(problem(x0))) * (problem.kind != "quadratic")  # terms may cancel
    return {"distance": distance, "gradient": L * distance, "gap": gap + floor}


def _descent_lemma(rule: Any, seen: dict[str, np.ndarray], problem: Problem) -> list[Bound]:
    """Gradient descent lowers f by α(1 − αL/2)‖g‖² at each step: a bound from the run itself."""
    plain = isinstance(rule, GradientDescent) and rule.prox is None
    if not (plain and isinstance(rule.stepper, Fixed) and {"gap", "gradient"} <= seen.keys()):
        return []
    alpha = float(rule.stepper.size)
    drop = max(alpha * (1 - alpha * float(problem.L) / 2), 0) * seen["gradient"] ** 2
    with np.errstate(invalid="ignore"):
        limits = np.append(np.inf, (seen["gap"] - drop)[:-1])
    return [Bound("gap", "smooth", "Δ_{k−1} − max(0, α(1−αL/2))‖g_{k−1}‖²", limits)]


def _cause(problem: Problem, bound: Bound, prox: Any) -> str:
    """The likeliest reason, from the curvature at the start."""
    local = curvature(problem, problem.x0)
    parts = jax.tree.leaves(prox, lambda part: isinstance(part, (Projection, Penalty)))
    own = any(isinstance(part, (Projection, Penalty)) for part in parts)
    if local.L > problem.L * 1.001:
        return f"L is too small: the curvature at the start is {local.L:.4g}, not {problem.L:.4g}."
    if problem.kind != "smooth" and local.mu < problem.mu - 1e-3 * problem.mu - 1e-6 * local.L:
        return f"mu is too large: the curvature at the start falls to {local.mu:.4g}."
    return "Every bound needs your own set or penalty to be convex. If it is: " * own + (
        "Likely the method's L is too small for a region that the run reached. If not, mu is too "
        f"large, the function is not {bound.holds_on}, or the problem's solution is wrong."
    )
