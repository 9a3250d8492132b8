"""Figures of whole runs and sweeps."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.result import Result
from jaxopt_fo.plot.style import axes, colour, looks
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.theory.guarantees import Bound
from jaxopt_fo.theory.verdict import measured, recorded

_LABELS = {
    "gap": r"gap $f(x_k) - f^*$",
    "distance": r"distance $\|x_k - x^*\|$",
    "gradient": "gradient norm",
    "value": "value $f(x_k)$",
}
_HUGE = 1e150  # from which a logarithmic axis overflows
_HEADROOM = 100  # the factor by which a run that diverges is followed
_NAMED = 16  # the most curves that a legend can tell apart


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
    against: str = "steps",
    ax: Any = None,
) -> Any:
    """Runs against the step count, each with its tightest upper bound, over the lower bound.

    A run that diverges leaves the picture at the top.

    Args:
        runs: A result with a history, or a dict from labels to such. A batch, as from `fo.sweep`,
            gives a curve for each lane.
        problem: Gives the minimum and the solution.
        quantity: "gap", "distance", "gradient" or, for a positive objective, "value". By default
            the gap if the minimum is known, and else the gradient, or the value if only that was
            recorded.
        bounds: From `fo.theory.bounds`, or a dict from labels to such.
        lower: From `fo.theory.lower_bounds`.
        against: "steps", or "evaluations" if those were recorded.
        ax: The axes to draw on, which are returned.
    """
    runs = _lanes(runs if isinstance(runs, Mapping) else {"": runs})
    seen = {label: measured(run, problem) for label, run in runs.items()}
    usual = (name for name in ("gap", "gradient", "value") if all(name in s for s in seen.values()))
    quantity = checks.choice("quantity", quantity or next(usual, "gradient"), _LABELS)
    by_steps = checks.choice("against", against, ("steps", "evaluations")) == "steps"
    if not by_steps and (bounds or lower):
        raise ValueError("Bounds are about steps, and cannot be drawn `against` evaluations.")
    ax, styles, curves = axes(ax), looks(runs), []
    for label, look in styles.items():
        if (values := seen[label].get(quantity)) is None:
            raise ValueError(
                f"The {quantity} of {label!r} is unknown. The gap needs a recorded 'value' and "
                "`problem.minimum`; the distance needs 'x' and `problem.solution`."
            )
        counts = np.arange(len(values)) if by_steps else recorded(runs[label], "evaluations")[0]
        curves.append(np.where((values > 0) & (values < _HUGE), values, np.nan))
        ax.semilogy(counts, curves[-1], markevery=0.12, **look)
    upper = bounds if isinstance(bounds, Mapping) else {next(iter(runs)): bounds}
    drawn = False
    for label, given in upper.items():
        if (values := _tightest(given, quantity, lower=False)) is not None:
            lone = bool(np.isnan(values[1:]).any())  # a bound for some steps only
            color = styles.get(label, {"color": colour(label)})["color"]
            ax.semilogy(values, "_--" if lone else "--", color=color, linewidth=1, markersize=10)
            drawn = True
    if drawn:
        ax.plot([], "--", color="gray", linewidth=1, label="upper bound")
    if (values := _tightest(lower, quantity, lower=True)) is not None:
        ax.semilogy(values, ":", color="black", label="lower bound")
    _leave_out_divergence(ax, curves)
    ax.set(xlabel="step $k$" if by_steps else "evaluations", ylabel=_LABELS[quantity])
    if len(runs) <= _NAMED:
        ax.legend(fontsize="small")
    return ax


def _lanes(runs: Mapping[str, Result]) -> dict[str, Result]:
    """Single runs, with each lane of a batch labelled by the fields in which its case differs."""
    single = {}
    for label, run in runs.items():
        if not (shape := np.shape(run.status)):
            single[label or "run"] = run
            continue
        run = jax.device_get(run)
        fields = {name: a for name, a in (run.cases or {}).items() if np.any(a != a.flat[0])}
        names = {
            i: [f"{name} = {a[i]:.3g}" for name, a in fields.items()] for i in np.ndindex(shape)
        }
        distinct = len({tuple(words) for words in names.values()}) == len(names)
        for index, words in names.items():
            words = [label, *words, "" if distinct else str(list(index))]
            single[", ".join(filter(None, words)) or "run"] = run[index]
    return single


def _leave_out_divergence(ax: Any, curves: list[np.ndarray]) -> None:
    """End the axis a little above the starts and above the runs that come down again."""
    curves = [finite for curve in curves if len(finite := curve[np.isfinite(curve)])]
    top = max((c.max() if c[-1] <= c[0] else c[0] for c in curves), default=np.inf)
    if any(curve.max() > _HEADROOM * top for curve in curves):
        ax.set_ylim(min(curve.min() for curve in curves) / 2, _HEADROOM * top)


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
