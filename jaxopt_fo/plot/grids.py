"""Figures of a sweep over two fields of its cases."""

from typing import Any

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.result import Result, Status
from jaxopt_fo.plot.style import axes

_TICKS = 12  # the most labels on an axis


def heatmap(result: Result, x: str, y: str, *, quantity: str = "steps", ax: Any = None) -> Any:
    """The median steps over two scalar fields of a sweep's cases. Failures are marked.

    Args:
        result: From `fo.sweep`.
        x: The field along the horizontal axis, by its name in `result.cases`.
        y: The field along the vertical one.
        quantity: "steps" or "evaluations", of the lanes that converged.
        ax: The axes to draw on, which are returned.
    """
    if not result.cases:
        raise ValueError("`result` must come from fo.sweep, over cases with scalar fields.")
    fields = (result.cases[checks.choice(*pair, result.cases)] for pair in (("x", x), ("y", y)))
    (columns, column), (rows, row) = (np.unique(np.ravel(a), return_inverse=True) for a in fields)
    counts = np.ravel(
        getattr(result, checks.choice("quantity", quantity, ("steps", "evaluations")))
    )
    status = np.ravel(result.status)
    medians, solved = np.full((len(rows), len(columns)), np.nan), status == Status.CONVERGED
    for i, j in set(zip(row[solved], column[solved], strict=True)):
        medians[i, j] = max(np.median(counts[solved & (row == i) & (column == j)]), 1)

    ax = axes(ax)
    scale = "log" if solved.any() else "linear"
    image = ax.imshow(medians, origin="lower", aspect="auto", cmap="cividis_r", norm=scale)
    ax.figure.colorbar(image, ax=ax, label=f"{quantity} to the tolerance")
    limited = status == Status.MAX_STEPS
    for failed, marker, label in (
        (limited, "o", "step limit"),
        (~solved & ~limited, "x", "failed"),
    ):
        if failed.any():
            look = {"color": "#D55E00", "fillstyle": "none", "markersize": 5, "label": label}
            ax.plot(column[failed], row[failed], marker, **look)
    for axis, values in ((ax.xaxis, columns), (ax.yaxis, rows)):
        places = range(0, len(values), -(-len(values) // _TICKS))
        axis.set_ticks(places, [f"{values[i]:.3g}" for i in places])
    ax.set(xlabel=x, ylabel=y)
    if not solved.all():
        ax.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax
