"""Figures of whole runs and sweeps."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.result import Result
from jaxopt_fo.plot.style import axes, colour, looks
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.theory.guarantees import Bound
from jaxopt_fo.theory.verdict import measured

_LABELS = {
    "gap": r"gap $f(x_k) - f^*$",
    "distance": r"distance $\|x_k - x^*\|$",
    "gradient": "gradient norm",
    "value": "value $f(x_k)$",
}


def _tightest(bounds: Iterable[Bound], quantity: str, lower: bool) -> np.ndarray | None:
    values = [b.values for b in bounds if b.quantity == quantity and b.lower == lower]
    if not values:
        return None
    best = np.max(values, axis=0) if lower else np.min(values, axis=0)
    return np.where(np.isfinite(best) & (best > 0), best, np.nan)


def convergence(
    runs: Result | Mapping[str, Result],
    problem: Problem | None = None,
    *,
    quantity: str | None = None,
    bounds: Iterable[Bound] | Mapping[str, Iterable[Bound]] = (),
    lower: Iterable[Bound] = (),
    ax: Any = None,
) -> Any:
    """Runs against the step count, each with its tightest upper bound, over the lower bound.

    Args:
        runs: A result of `fo.run`, or a dict from labels to such.
        problem: Gives the minimum and the solution.
        quantity: "gap", "distance", "gradient" or, for a positive objective, "value". By default
            the gap if the minimum is known, and else the gradient.
        bounds: From `fo.theory.bounds`, or a dict from labels to such.
        lower: From `fo.theory.lower_bounds`.
        ax: The axes to draw on, which are returned.
    """
    runs = runs if isinstance(runs, Mapping) else {"run": runs}
    known = problem is not None and problem.minimum is not None
    quantity = checks.choice("quantity", quantity or ("gap" if known else "gradient"), _LABELS)
    ax = axes(ax)
    for label, look in looks(runs).items():
        values = measured(runs[label], problem).get(quantity)
        if values is None:
            raise ValueError(
                f"The {quantity} of {label!r} is unknown. The gap needs a recorded 'value' and "
                "`problem.minimum`; the distance needs 'x' and `problem.solution`."
            )
        ax.semilogy(np.where(values > 0, values, np.nan), markevery=0.12, **look)
    upper = bounds if isinstance(bounds, Mapping) else {next(iter(runs)): bounds}
    drawn = False
    for label, given in upper.items():
        if (values := _tightest(given, quantity, lower=False)) is not None:
            ax.semilogy(values, "--", color=colour(label), linewidth=1)
            drawn = True
    if drawn:
        ax.plot([], "--", color="gray", linewidth=1, label="upper bound")
    if (values := _tightest(lower, quantity, lower=True)) is not None:
        ax.semilogy(values, ":", color="black", label="lower bound")
    ax.set(xlabel="step $k$", ylabel=_LABELS[quantity])
    ax.legend(fontsize="small")
    return ax


def scaling(kappas: Any, steps: Mapping[str, Any], *, ax: Any = None) -> Any:
    """Median steps against condition number, with their range over the starts, and slopes 1 and ½.

    Args:
        kappas: The condition numbers.
        steps: A dict from labels to results of `fo.sweep`, whose failed lanes are left out, or to
            arrays with a row for each condition number.
        ax: The axes to draw on, which are returned.
    """
    ax, order = axes(ax), np.argsort(kappas)
    kappas, firsts = np.asarray(kappas, float)[order], []
    for label, look in looks(steps).items():
        counts = steps[label]
        if isinstance(counts, Result):
            counts = np.where(counts.success, counts.steps, np.nan)
        counts = np.asarray(counts, float).reshape(len(kappas), -1)[order]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # rows of NaN
            low, middle, high = np.nanpercentile(
                np.where(counts > 0, counts, np.nan), [0, 50, 100], 1
            )
        ax.plot(kappas, middle, **look)
        ax.fill_between(kappas, low, high, color=look["color"], alpha=0.2, linewidth=0)
        firsts += [middle[0]] * bool(np.isfinite(middle[0]))
    guides = (
        (1, 1.6 * max(firsts, default=1), "--", r"\kappa"),
        (0.5, min(firsts, default=1) / 1.6, ":", r"\sqrt{\kappa}"),
    )
    for slope, first, dashes, name in guides:
        ax.plot(
            kappas,
            first * (kappas / kappas[0]) ** slope,
            dashes,
            color="gray",
            label=rf"$\propto {name}$",
        )
    ax.set(
        xscale="log",
        yscale="log",
        xlabel=r"condition number $\kappa$",
        ylabel="steps to the tolerance",
    )
    ax.legend(fontsize="small")
    return ax
