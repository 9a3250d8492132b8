"""Figures of a function: over the plane, and along a ray."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fo.core import checks, tree
from jaxopt_fo.core.node import Numbers, Tree
from jaxopt_fo.drivers.run import run
from jaxopt_fo.line_search.backtracking import backtracking
from jaxopt_fo.methods.gradient_descent import gradient_descent
from jaxopt_fo.objective.oracle import Function, evaluator
from jaxopt_fo.plot.style import axes, colour, legend, looks
from jaxopt_fo.solve.result import Result
from jaxopt_fo.theory.comparison import recorded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_FIRST_POINTS = 5  # of paths that all diverge, which show how


def paths(
    fun: Function,
    runs: Result | Mapping[str, Result | Numbers],
    *,
    args: tuple[object, ...] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """The paths of runs over the contour lines of a function of two variables.

    A run that diverges leaves the picture.

    Args:
        fun: The objective.
        runs: A result of `fo.run` that has recorded "x", or a dict from labels to such. An array
            of points in place of a result, such as a trajectory, is drawn as a plain line.
        args: Further arguments of `fun`.
        ax: The axes to draw on, which are returned.
    """
    runs = runs if isinstance(runs, Mapping) else {"run": runs}
    points = {
        k: np.asarray(recorded(r, "x")[0] if isinstance(r, Result) else r) for k, r in runs.items()
    }
    if any(path.shape[1:] != (2,) for path in points.values()):
        raise ValueError("`runs` must be of a function of one array with two entries.")
    every = _framed(list(points.values()), lambda x: fun(jnp.asarray(x), *args))
    margin = 0.12 * np.where(np.ptp(every, axis=0) > 0, np.ptp(every, axis=0), 1.0)
    grid = np.stack(
        np.meshgrid(*np.linspace(every.min(0) - margin, every.max(0) + margin, 200).T), -1
    )
    values = np.asarray(jax.vmap(jax.vmap(lambda x: fun(x, *args)))(jnp.asarray(grid)))
    levels = np.unique(np.nanquantile(values, np.linspace(0.05, 0.98, 14) ** 2))

    ax = axes(ax)
    ax.contour(
        grid[..., 0], grid[..., 1], values, levels, colors="0.8", linewidths=0.7, linestyles="-"
    )
    for label, look in looks(runs).items():
        plain = {} if isinstance(runs[label], Result) else {"marker": None, "color": "0.25"}
        path = _until_gone(points[label], grid[0, 0], grid[-1, -1])
        ax.plot(*path.T, **(look | {"linewidth": 1, "markersize": 3} | plain))
    ax.set(xlabel="$x_1$", ylabel="$x_2$", xlim=grid[0, [0, -1], 0], ylim=grid[[0, -1], 0, 1])
    legend(ax)
    return ax


def _until_gone(path: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A path up to its first point outside the picture. Its later swings would cover the others."""
    is_outside = ~np.all((path >= low) & (path <= high), axis=1)
    return path[: np.argmax(is_outside) + 1] if is_outside.any() else path


def _framed(paths: list[np.ndarray], fun: Callable[[np.ndarray], Any]) -> np.ndarray:
    """The points that the picture must hold: all but those of a path that ends above its start."""
    are_tame = [bool(fun(path[-1]) <= fun(path[0])) and np.isfinite(path).all() for path in paths]
    first = 1 if any(are_tame) else _FIRST_POINTS
    points = np.concatenate(
        [p if tame else p[:first] for p, tame in zip(paths, are_tame, strict=True)]
    )
    return points[np.isfinite(points).all(axis=1)]


def armijo(
    fun: Function,
    x: Tree,
    *,
    initial: float = 1.0,
    shrink: float = 0.5,
    decrease: float = 0.5,
    args: tuple[object, ...] = (),
    ax: "Axes | None" = None,
) -> "Axes":
    """The Armijo condition along −g from x, with the trials that `fo.backtracking` makes there."""
    method = gradient_descent(backtracking(initial, shrink, decrease))
    count = int(run(fun, x, method, 1, args=args, record=()).evaluations) - 1
    evaluate = evaluator(fun, args)
    here = evaluate(checks.parameters("x", checks.as_array(x)))
    along = jax.vmap(lambda size: evaluate(tree.add_scaled(here.x, -size, here.grad)).value)
    sizes, trials = np.linspace(0, 1.05 * initial, 400), initial * shrink ** np.arange(count)
    values, tried, slope = np.asarray(along(sizes)), along(trials), -tree.dot(here.grad, here.grad)
    line = np.asarray(here.value + decrease * slope * sizes)

    ax = axes(ax)
    ax.plot(sizes, values, color="black", label=r"$f(x - \alpha g)$")
    ax.plot(sizes, line, "--", color="gray", label=r"$f(x) - \eta \alpha \|g\|^2$")
    ax.fill_between(
        sizes,
        0,
        1,
        values <= line,
        transform=ax.get_xaxis_transform(),
        color="0.9",
        label="acceptable",
    )
    ax.plot(trials[:-1], tried[:-1], "x", color=colour("descent"), label="refused")
    ax.plot(trials[-1:], tried[-1:], "o", color=colour("descent"), label="taken")
    ax.set(xlabel=r"step $\alpha$", ylabel="value")
    ax.legend(fontsize="small")
    return ax
