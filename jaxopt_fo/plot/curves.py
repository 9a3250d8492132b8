"""Figures of whole runs and sweeps."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Numbers
from jaxopt_fo.plot.style import axes, colour, legend, looks
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.solve.result import Result, require_counts
from jaxopt_fo.theory.comparison import measured, recorded, recorded_steps
from jaxopt_fo.theory.guarantees import Bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_LABELS = {
    "gap": r"gap $f(x_k) - f^*$",
    "distance": r"distance $\|x_k - x^*\|$",
    "gradient": "gradient norm",
    "value": "value $f(x_k)$",
    "step_size": r"step size $\alpha_k$",
}
_HUGE = 1e150  # from which a logarithmic axis overflows
_HEADROOM = 100  # the factor by which a run that diverges is followed
_SPAN = 20  # the ratio of its extremes from which a monitor gets a logarithmic axis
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
    ax: "Axes | None" = None,
) -> "Axes":
    """Runs against the step count, each with its tightest upper bound, over the lower bound.

    A run that diverges leaves the picture at the top.

    Args:
        runs: A result with a history, or a dict from labels to such. A batch, as from `fo.sweep`,
            gives the median of its lanes, in a band from the least to the greatest. One batch
            alone, of at most 16 lanes, gives a curve for each.
        problem: Gives the minimum and the solution. For sweeps it may be the stack of problems that
            were their cases.
        quantity: "gap", "distance", "gradient", "step_size", the name of a monitor that returns one
            number or, for a positive objective, "value". By default the gap if the minimum is
            known, and else the first that was recorded of the gradient, the value and the others.
        bounds: From `fo.theory.bounds`, or a dict from labels to such.
        lower: From `fo.theory.lower_bounds`.
        against: "steps", or "evaluations" if those were recorded.
        ax: The axes to draw on, which are returned.
    """
    groups = _groups(runs if isinstance(runs, Mapping) else {"": runs}, problem)
    seen = {label: [lane.quantities() for lane in group] for label, group in groups.items()}
    known = sorted(set.intersection(*(set(lanes[0]) for lanes in seen.values())))
    usual = (name for name in ("gap", "gradient", "value", *known) if name in known)
    names = _LABELS.keys() | {name for lanes in seen.values() for name in lanes[0]}
    quantity = checks.choice("quantity", quantity or next(usual, "gradient"), sorted(names))
    by_steps = checks.choice("against", against, ("steps", "evaluations")) == "steps"
    if not by_steps and (bounds or lower):
        raise ValueError("Bounds are about steps, and cannot be drawn `against` evaluations.")
    for label, lanes in seen.items():
        if quantity not in lanes[0]:
            raise ValueError(
                f"The {quantity} of {label!r} is unknown. The gap needs a recorded 'value' and "
                "`problem.minimum`; the distance needs 'x' and `problem.solution`; and anything "
                "else must have been recorded."
            )
    values_of = {label: [lane[quantity] for lane in lanes] for label, lanes in seen.items()}
    is_monitor = quantity not in _LABELS
    is_log = not is_monitor or _suits_logarithms([a for lanes in values_of.values() for a in lanes])
    ax, styles, curves = axes(ax), looks(groups), []
    for label, look in styles.items():
        counts = [lane.counts(by_steps) for lane in groups[label]]
        curves.append(_draw(ax, counts, values_of[label], look, is_log))
    upper = bounds if isinstance(bounds, Mapping) else {next(iter(groups)): bounds}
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
    if is_log and quantity != "step_size":
        _leave_out_divergence(ax, curves)
    ax.set_xlabel("step $k$" if by_steps else "evaluations")
    ax.set_ylabel(_LABELS.get(quantity, quantity), parse_math=not is_monitor)
    legend(ax)
    return ax


def _suits_logarithms(lanes: list[np.ndarray]) -> bool:
    """A loss that falls does, and an accuracy or a signed number does not."""
    values = np.concatenate(lanes)
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > _SPAN * values.min())


def _draw(
    ax: Any, counts: list[Any], lanes: list[np.ndarray], look: dict[str, Any], is_log: bool
) -> np.ndarray:
    """The median and the range of some lanes. One that has ended stays at its last value."""

    lowest = 0 if is_log else -_HUGE

    def shown(values: np.ndarray) -> np.ndarray:
        return np.where((values > lowest) & (values < _HUGE), values, np.nan)

    places, middle = counts[0], lanes[0]
    if len(lanes) > 1:
        places = np.unique(np.concatenate(counts))
        latest = (np.maximum(np.searchsorted(own, places, side="right") - 1, 0) for own in counts)
        table = np.fmin([lane[k] for lane, k in zip(lanes, latest, strict=True)], _HUGE)
        least = table.min(where=table > lowest, initial=_HUGE)
        low, middle, high = np.quantile(table, [0, 0.5, 1], axis=0, method="nearest")
        is_seen = low < _HUGE  # no step has led to the start
        high = high if is_log else shown(high)
        band = ax.fill_between(
            places, np.maximum(low, least), high, is_seen, color=look["color"], alpha=0.15
        )
        band.set_linewidth(0)
    (ax.semilogy if is_log else ax.plot)(places, shown(middle), markevery=0.12, **look)
    return shown(middle)


class _Lane(NamedTuple):
    """A single run, and its own problem."""

    run: Result
    problem: Problem | None

    def quantities(self) -> dict[str, np.ndarray]:
        found, history = measured(self.run, self.problem), self.run.history
        others = {"step_size": history.step_size, **(history.monitor or {})}
        count = len(recorded_steps(self.run))
        curves = {name: a for name, a in others.items() if getattr(a, "ndim", 0) == 1}
        return found | {name: np.asarray(a[:count], float) for name, a in curves.items()}

    def counts(self, by_steps: bool) -> np.ndarray:
        if by_steps:
            return recorded_steps(self.run)
        require_counts(self.run)
        return np.asarray(recorded(self.run, "evaluations")[0])


def _groups(runs: Mapping[str, Result], problem: Problem | None) -> dict[str, list[_Lane]]:
    """The single runs that make up each curve."""
    runs, problem = (
        {label: jax.device_get(run) for label, run in runs.items()},
        jax.device_get(problem),
    )
    (label, run), *others = runs.items()
    if not others and np.ndim(run.status) and np.size(run.status) <= _NAMED:
        return {name: [_lane(run, problem, i)] for i, name in _lane_names(label, run).items()}
    return {
        label or "run": [_lane(run, problem, index) for index in np.ndindex(np.shape(run.status))]
        for label, run in runs.items()
    }


def _lane(run: Result, problem: Problem | None, index: tuple[int, ...]) -> _Lane:
    cases = () if problem is None else np.shape(problem.mu)
    if cases and cases != np.shape(run.status)[:1]:
        raise ValueError(
            f"`problem` is a stack of {cases[0]}, but the lanes of a run have the shape "
            f"{np.shape(run.status)}. It needs one problem for each case."
        )
    own = jax.tree.map(lambda leaf: leaf[index[0]], problem) if cases else problem
    return _Lane(run[index] if index else run, own)


def _lane_names(label: str, run: Result) -> dict[tuple[int, ...], str]:
    """By the fields in which the cases differ, and by its index if those do not tell."""
    fields = {name: a for name, a in (run.cases or {}).items() if np.any(a != a.flat[0])}
    words = {
        index: [f"{name} = {a[index]:.3g}" for name, a in fields.items()]
        for index in np.ndindex(np.shape(run.status))
    }
    are_distinct = len(set(map(tuple, words.values()))) == len(words)
    return {
        index: ", ".join(filter(None, [label, *own, "" if are_distinct else str(list(index))]))
        or "run"
        for index, own in words.items()
    }


def _leave_out_divergence(ax: Any, curves: list[np.ndarray]) -> None:
    """End the axis a little above the starts and above the runs that come down again."""
    curves = [finite for curve in curves if len(finite := curve[np.isfinite(curve)])]
    top = max((c.max() if c[-1] <= c[0] else c[0] for c in curves), default=np.inf)
    if ax.dataLim.y1 > _HEADROOM * top:
        ax.set_ylim(ax.dataLim.minposy / 2, _HEADROOM * top)


def scaling(
    kappas: Numbers,
    steps: Mapping[str, Result | Numbers],
    *,
    bounds: Mapping[str, Numbers] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Median steps against condition number, with their range over the starts, and slopes 1 and ½.

    Args:
        kappas: The condition numbers.
        steps: A dict from labels to results of `fo.sweep`, or to arrays with a row for each
            condition number. Lanes that have failed, or are NaN, are only counted in the legend.
        bounds: For some of those labels, the steps that are sure to suffice at each condition
            number. They take the place of the slopes.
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
        if failures := np.isnan(counts).sum():
            look = look | {"label": f"{look['label']}: {failures} of {counts.size} unsolved"}
        ax.plot(kappas, middle, **look)
        ax.fill_between(kappas, low, high, color=look["color"], alpha=0.2, linewidth=0)
        if bounds and label in bounds:
            ax.plot(
                kappas, np.asarray(bounds[label])[order], "--", color=look["color"], linewidth=1
            )
        firsts += [middle[0]] * bool(np.isfinite(middle[0]))
    guides = (
        (1, 1.6 * max(firsts, default=1), "--", r"\kappa"),
        (0.5, min(firsts, default=1) / 1.6, ":", r"\sqrt{\kappa}"),
    )
    if bounds:
        ax.plot([], "--", color="gray", linewidth=1, label="upper bound")
    for slope, first, dashes, name in () if bounds else guides:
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
    legend(ax)
    return ax
