"""Figures of the linear rates of a method: over its tunings, or over the curvatures."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxopt_fo.core import checks
from jaxopt_fo.methods.momentum import accelerated_rate
from jaxopt_fo.optax_bridge.method import Optimizer
from jaxopt_fo.plot.style import axes, colour, legend
from jaxopt_fo.theory.linear_system import System, system_of, systems_of
from jaxopt_fo.theory.rates import certified_rate, is_certified
from jaxopt_fo.theory.spectra import blocks, companions, largest_radius, radius

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_ROWS, _HALVINGS = 21, 7  # of a map of certificates; each halving is a semidefinite program
_EDGE_HALVINGS = 9  # for the longest step that has one, to about a pixel
_LEVELS = 4  # of certified rates, beside 1
_COARSE = 80, 50  # steps and momenta, at each of which a user's method is read


def rates(
    method: str | Callable[[float, float], Optimizer] | Optimizer = "heavy_ball",
    *,
    L: float,
    mu: float,
    certified: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """The rate on quadratics over the plane of step and momentum. It diverges where it is blank.

    A method that has its numbers already gets its rate over the curvatures from mu to L instead.

    Args:
        method: "heavy_ball" or "nesterov"; a function from a step and a momentum to a method with
            constant coefficients, such as `optax.sgd`; or one such method.
        L: The largest eigenvalue.
        mu: The least eigenvalue.
        certified: Whether to outline where `fo.theory.rate` proves convergence on all functions
            with these constants, and some of its rates. That takes a few seconds.
        ax: The axes to draw on, which are returned.
    """
    L, mu = checks.constants(L, checks.positive("mu", mu), "L", "mu")
    if not (isinstance(method, str) or callable(method)):
        return _over_curvatures(system_of(method), L, mu, certified, axes(ax))

    system: Callable[[float, float], System]
    if isinstance(method, str):
        name = checks.choice("method", method, ("heavy_ball", "nesterov"))
        nesterov = name == "nesterov"
        system, longest = functools.partial(_classical, nesterov), (2 if nesterov else 4) / L
        step, momentum = np.meshgrid(np.linspace(0, longest, 400), np.linspace(0, 1, 300))
        rate = np.maximum(*(radius(blocks(step, momentum, end, nesterov)) for end in (mu, L)))
        q = accelerated_rate(mu / L)
        best, label = (
            (1 / L, q) if nesterov else ((1 + q) ** 2 / L, q**2),
            r"tuned from $L$ and $\mu$",
        )
    else:
        system_of(method(1 / L, 0.5))  # it refuses one whose coefficients change
        name, system, longest = getattr(method, "__name__", ""), systems_of(method), 4 / L
        steps = np.linspace(0, longest, _COARSE[0] + 1)[1:]
        step, momentum = np.meshgrid(steps, np.linspace(0, 1, _COARSE[1], endpoint=False))
        rate = np.vectorize(lambda *tuning: largest_radius(system(*tuning), L, mu))(step, momentum)
        best, label = (step.flat[rate.argmin()], momentum.flat[rate.argmin()]), "best of this grid"
    if not rate.min() < 1:
        raise ValueError("`method` converges at no step up to 4/L and no momentum from 0 to 1.")

    ax = axes(ax)
    filled = ax.contourf(step, momentum, rate, np.linspace(rate.min(), 1, 17), cmap="cividis_r")
    ax.figure.colorbar(filled, ax=ax, label="rate on quadratics", format="%.2f")
    ax.plot(*best, "*", color=colour(name), markersize=13, markeredgecolor="black", label=label)
    if certified:
        _outline_certificates(ax, system, longest, L, mu)
    title = name.replace("_", " ") if name.isidentifier() else ""
    ax.set(xlabel=r"step $\alpha$", ylabel=r"momentum $\beta$", title=title)
    ax.legend(fontsize="small", loc="lower right")
    return ax


def _classical(nesterov: bool, step: float, momentum: float) -> System:
    A = blocks(step, momentum, 0.0, nesterov)
    return System(A, np.array([-step, 0]), A[0] if nesterov else np.array([1.0, 0]))


def _over_curvatures(system: System, L: float, mu: float, certified: bool, ax: "Axes") -> "Axes":
    curvatures = np.geomspace(mu, L, 1000)
    ax.semilogx(curvatures, radius(companions(system, curvatures)), label="on quadratics")
    ax.axhline(accelerated_rate(mu / L), ls=":", color="black", label="the best worst case")
    if certified and (proved := certified_rate(system, L, mu).value) < 1:
        ax.axhline(proved, ls="--", color="#D55E00", label="certified on the whole class")
    ax.set(xlabel=r"eigenvalue $\lambda$", ylabel="rate")
    legend(ax)
    return ax


def _outline_certificates(
    ax: Any, system: Callable[[float, float], System], widest: float, L: float, mu: float
) -> None:
    steps, momenta = np.meshgrid(
        np.linspace(0.01 / L, widest, 2 * _ROWS), np.linspace(0, 0.995, _ROWS)
    )

    def converges(step: float, momentum: float) -> bool:
        own = system(step, momentum)
        scaled = own._replace(B=L * own.B)
        return own.rate_on_quadratics(L, mu) < 1 and is_certified(scaled, mu / L, 1.0)

    def longest_step(momentum: float) -> float:
        low, high = 0.0, steps.max()
        for _ in range(_EDGE_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if converges(middle, momentum) else (low, middle)
        return low

    def rate(step: float, momentum: float, longest: float) -> float:
        if step > longest:
            return np.nan
        return min(certified_rate(system(step, momentum), L, mu, _HALVINGS).value, 1 - 1e-9)

    edge = np.vectorize(longest_step)(momenta[:, :1])
    ax.plot(edge, momenta[:, 0], color="#D55E00", linewidth=2, label="certified on the whole class")
    found = np.vectorize(rate)(steps, momenta, edge)
    if np.isnan(found).all():
        return
    look = {"colors": "#D55E00", "linestyles": "-"}
    levels = np.linspace(np.nanmin(found), 1, _LEVELS + 1)[1:-1]
    lines = ax.contour(steps, momenta, found, levels, linewidths=0.7, **look)
    ax.clabel(lines, fontsize="small", fmt="%.3g")
