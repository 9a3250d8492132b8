"""Figures of a sweep over two fields of its cases."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.plot.style import axes
from jaxopt_fo.solve.result import Result, Status, require_counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_TICKS = 12  # the most labels on an axis
_COUNTS, _OUTCOMES = ("steps", "evaluations"), ("value", "residual")
_SPREAD = 10  # the ratio of the largest to the least, from which colours are logarithmic
_HEADROOM = 100  # times the median, above which a cell has as good as diverged


def heatmap(
    result: Result, x: str, y: str, *, quantity: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """A median over two scalar fields of a sweep's cases. Failures are marked.

    Args:
        result: From `fo.sweep`.
        x: The field along the horizontal axis, by its name in `result.cases`.
        y: The field along the vertical one.
        quantity: "steps" or "evaluations", of the lanes that converged; or the last "value" or
            "residual", of all lanes. By default the steps, or the value if the sweep had `steps`.
        ax: The axes to draw on, which are returned.
    """
    if not result.cases:
        raise ValueError("`result` must come from fo.sweep, over cases with scalar fields.")
    has_budget = result.tol is None
    quantity = quantity or ("value" if has_budget else "steps")
    is_count = checks.choice("quantity", quantity, _COUNTS + _OUTCOMES) in _COUNTS
    if quantity == "evaluations":
        require_counts(result)
    fields = (result.cases[checks.choice(*pair, result.cases)] for pair in (("x", x), ("y", y)))
    (columns, column), (rows, row) = (np.unique(np.ravel(a), return_inverse=True) for a in fields)
    numbers, status = np.ravel(getattr(result, quantity)).astype(float), np.ravel(result.status)
    solved, limited = status == Status.CONVERGED, status == Status.MAX_STEPS
    counted = solved if is_count else np.ones_like(solved)
    numbers = np.maximum(numbers, 1) if is_count else np.where(np.isnan(numbers), np.inf, numbers)
    medians = np.full((len(rows), len(columns)), np.nan)
    for i, j in set(zip(row[counted], column[counted], strict=True)):
        medians[i, j] = np.median(numbers[counted & (row == i) & (column == j)])

    ax = axes(ax)
    colours, is_cut = _colours(medians[np.isfinite(medians)], is_count)
    image = ax.imshow(medians, origin="lower", aspect="auto", cmap="cividis_r", **colours)
    label = f"{quantity} to the tolerance" if is_count else f"last {quantity}"
    ax.figure.colorbar(image, ax=ax, label=label, extend="max" if is_cut else "neither")
    marks = [(limited & (not has_budget), "o", "step limit"), (~solved & ~limited, "x", "failed")]
    for failed, marker, label in marks:
        if failed.any():
            look = {"color": "#D55E00", "fillstyle": "none", "markersize": 5, "label": label}
            ax.plot(column[failed], row[failed], marker, **look)
            ax.legend(
                fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False
            )
    for axis, values in ((ax.xaxis, columns), (ax.yaxis, rows)):
        places = range(0, len(values), math.ceil(len(values) / _TICKS))
        axis.set_ticks(places, [f"{values[i]:.3g}" for i in places])
    ax.set(xlabel=x, ylabel=y)
    return ax


def _colours(cells: np.ndarray, is_count: bool) -> tuple[dict[str, Any], bool]:
    """The scale of the colours, and whether some cells lie above it."""
    if not cells.size or cells.min() <= 0:
        return {"norm": "linear"}, False
    top = cells.max(where=is_count | (cells <= _HEADROOM * np.median(cells)), initial=0)
    is_wide = is_count or top > _SPREAD * cells.min()
    return {"norm": "log" if is_wide else "linear", "vmax": top}, bool(top < cells.max())
