"""The argument `bounds`: our pair (lower, upper), or SciPy's forms."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.core.node import Tree
from jaxopt_fo.prox import Prox, box

_BOTH = (
    "With two variables, `bounds` can be read as (lower, upper) or as SciPy's pair for each "
    "variable. {} Write ([low0, low1], [high0, high1]) for the first, and for the second "
    "scipy.optimize.Bounds or tuple(map(list, zip(*pairs)))."
)


def _is_sequence(item: Any) -> bool:
    return isinstance(item, (list, tuple)) or getattr(item, "ndim", 0) > 0


def _attempt(lower: Any, upper: Any) -> Any:
    """The box of one reading, or None if that reading leaves no room."""
    try:
        return box(list(lower), list(upper))
    except ValueError:
        return None


def as_box(bounds: Any, x: Tree) -> Prox:
    """The box that `bounds` stands for."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return box(*(np.squeeze(a) if np.size(a) == 1 else a for a in (bounds.lb, bounds.ub)))
    shape = getattr(x, "shape", None)
    pairs = _is_sequence(bounds) and shape is not None and len(shape) <= 1
    pairs = pairs and len(bounds) == math.prod(shape)  # type: ignore[arg-type]
    if not (pairs and all(_is_sequence(item) and len(item) == 2 for item in bounds)):
        if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
            raise TypeError(
                "`bounds` must be one pair (lower, upper), a scipy.optimize.Bounds, or, where x "
                "is a vector, a list with a pair for each of its entries."
            )
        return box(*bounds)
    if len(bounds) != 2:
        return box(*(list(side) if shape else side[0] for side in zip(*bounds, strict=True)))

    ours = isinstance(bounds, (tuple, list)) and not any(isinstance(b, tuple) for b in bounds)
    if ours and isinstance(bounds, tuple):
        return box(*bounds)
    by_side, by_variable = _attempt(*bounds), _attempt(*zip(*bounds, strict=True))
    if by_side is None or by_variable is None:
        return by_side or by_variable or box(*map(list, bounds))
    readings = [jax.tree.leaves(reading) for reading in (by_side, by_variable)]
    if checks.traced(readings) or not np.array_equal(
        np.hstack(readings[0]), np.hstack(readings[1])
    ):
        if not ours:
            raise ValueError(_BOTH.format("Both fit."))
        warnings.warn(_BOTH.format("It is read as the first."), stacklevel=5)
    return by_side
