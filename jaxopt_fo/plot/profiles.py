"""Performance profiles."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.plot.style import axes, legend, looks
from jaxopt_fo.solve.result import Result, require_counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_BEYOND = 1.1  # the power of the largest ratio at which the axis ends


def profile(
    runs: Mapping[str, Result], *, against: str = "evaluations", ax: "Axes | None" = None
) -> "Axes":
    """Dolan and Moré's profile: the share of problems solved within a factor of the best method.

    A curve starts at the share on which its method is the best, and ends at the share that it
    solves. A lane that has failed counts as never solved.

    Args:
        runs: A dict from labels to results of `fo.sweep`, all over the same cases and starts.
        against: The cost, "evaluations" or "steps".
        ax: The axes to draw on, which are returned.
    """
    against = checks.choice("against", against, ("evaluations", "steps"))
    if not (
        isinstance(runs, Mapping) and runs and all(isinstance(r, Result) for r in runs.values())
    ):
        raise TypeError("`runs` must be a dict from labels to results of fo.sweep.")
    shapes = {label: np.shape(run.status) for label, run in runs.items()}
    if len(set(shapes.values())) > 1:
        raise ValueError(f"`runs` must all be of the same problems, but have the lanes {shapes}.")
    costs = np.array([_costs(run, against) for run in runs.values()])
    best = costs.min(axis=0)
    ratios = costs / np.where(np.isfinite(best), best, 1)
    end = ratios.max(where=np.isfinite(ratios), initial=2) ** _BEYOND

    ax = axes(ax)
    for place, (own, look) in enumerate(zip(ratios, looks(runs).values(), strict=True)):
        factors = np.unique([1, *own[np.isfinite(own)], end])
        shares = np.searchsorted(np.sort(own), factors, side="right") / len(own)
        ax.step(factors, shares, where="post", color=look["color"])
        # Each method has its markers in other places, so that none hides where curves coincide.
        marked = end ** ((np.arange(4) + (place + 0.5) / len(runs)) / 4)
        ax.plot(
            marked, shares[np.searchsorted(factors, marked, side="right") - 1], **look, linestyle=""
        )
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02), ylabel="share of the problems solved")
    ax.set_xlabel(f"{against}, as a multiple of the best method's")
    legend(ax)
    return ax


def _costs(run: Result, against: str) -> np.ndarray:
    if against == "evaluations":
        require_counts(run)
    return np.where(run.success, np.maximum(getattr(run, against), 1), np.inf).ravel()
