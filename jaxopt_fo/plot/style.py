"""Axes, and one look for each method."""

import re
import zlib
from collections.abc import Iterable
from typing import Any

# Okabe and Ito's colours, then Paul Tol's: both sets are made for colour-blind readers. A label is
# matched against these in order.
_METHODS = {
    "restart": "#56B4E9",
    "nesterov|fista": "#0072B2",
    "heavy.?ball|polyak": "#E69F00",
    "chebyshev": "#CC79A7",
    r"conjugate|\bcg\b": "#009E73",
    r"optimized|\bogm\b|\bitem\b": "#332288",
    "triple": "#882255",
    "adaptive": "#999933",
    "bfgs": "#000000",
    r"descent|\bgd\b|\bista\b": "#D55E00",
}
_OTHERS = ("#44AA99", "#AA4499", "#117733", "#661100", "#6699CC", "#777777")
_MARKERS = "osD^vP<>X*"
_WITHIN = 6  # labels that a legend may have within the axes


def colour(label: str) -> str:
    """The colour of the method that a label names. Any other label gets one of its own."""
    for pattern, code in _METHODS.items():
        if re.search(pattern, label, re.IGNORECASE):
            return code
    return _OTHERS[zlib.crc32(label.encode()) % len(_OTHERS)]


def looks(labels: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Keywords for a line of each label. A second one of the same method gets a spare colour."""
    found: dict[str, dict[str, Any]] = {}
    for i, label in enumerate(labels):
        used = {look["color"] for look in found.values()}
        choices = (colour(str(label)), *_OTHERS, *_METHODS.values())
        found[label] = {
            "color": next(
                (code for code in choices if code not in used), choices[i % len(choices)]
            ),
            "marker": _MARKERS[i % len(_MARKERS)],
            "markersize": 4,
            "label": str(label),
        }
    return found


def axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fo.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(7, 4.5), layout="constrained")[1]


def legend(ax: Any) -> None:
    """Many labels stand beside the axes, where they hide no curve."""
    is_long = len(ax.get_legend_handles_labels()[1]) > _WITHIN
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False} if is_long else {}
    ax.legend(fontsize="small", **place)
