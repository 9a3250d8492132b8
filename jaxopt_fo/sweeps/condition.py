"""The ready-made experiment: steps against condition number."""

import csv
import dataclasses
import os
import pathlib
import re
import urllib.parse
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from jaxopt_fo import plot
from jaxopt_fo.backend.memory import floats, require_room
from jaxopt_fo.backend.precision import full_precision
from jaxopt_fo.backend.store import own_transfers
from jaxopt_fo.core import checks
from jaxopt_fo.core.keywords import call_of
from jaxopt_fo.core.node import MaybeNone
from jaxopt_fo.drivers.progress import check_progress
from jaxopt_fo.drivers.task import Task
from jaxopt_fo.methods.adaptive_gradient import adaptive_gradient
from jaxopt_fo.methods.chebyshev import chebyshev
from jaxopt_fo.methods.conjugate_gradient import conjugate_gradient
from jaxopt_fo.methods.gradient_descent import gradient_descent
from jaxopt_fo.methods.heavy_ball import heavy_ball
from jaxopt_fo.methods.lbfgs import lbfgs
from jaxopt_fo.methods.nesterov import nesterov
from jaxopt_fo.methods.optimized_gradient import optimized_gradient, triple_momentum
from jaxopt_fo.optax_bridge.method import Method, Optimizer, check_method
from jaxopt_fo.problems.problem import Problem
from jaxopt_fo.solve.goal import Goal
from jaxopt_fo.solve.result import Result, Status
from jaxopt_fo.sweeps.devices import Work, apart_from_mesh, compile_ahead
from jaxopt_fo.sweeps.execution import grid_of, planned, solved
from jaxopt_fo.sweeps.family import Family
from jaxopt_fo.sweeps.job import Job

if TYPE_CHECKING:
    from matplotlib.axes import Axes
NAMED: dict[str, Callable[[Problem], Method]] = {
    "gradient_descent": lambda p: gradient_descent(L=p.L, mu=p.mu),
    "heavy_ball": lambda p: heavy_ball(L=p.L, mu=p.mu),
    "chebyshev": lambda p: chebyshev(L=p.L, mu=p.mu),
    "nesterov": lambda p: nesterov(L=p.L, mu=p.mu),
    "nesterov_restart": lambda p: nesterov(restart="gradient"),
    "optimized_gradient": lambda p: optimized_gradient(L=p.L, mu=p.mu),
    "triple_momentum": lambda p: triple_momentum(L=p.L, mu=p.mu),
    "adaptive_gradient": lambda p: adaptive_gradient(),
    "conjugate_gradient": lambda p: conjugate_gradient(),
    "lbfgs": lambda p: lbfgs(),
}
METHODS = ("gradient_descent", "heavy_ball", "chebyshev", "nesterov", "nesterov_restart")
Contender: TypeAlias = str | Optimizer | Callable[[Problem], Optimizer] | None
KAPPAS = (10.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4)


def method_name(typed: str) -> str:
    """The name of a method, however it is cased or hyphenated."""
    return checks.choice("methods", re.sub(r"[\s_-]+", "_", str(typed).strip().lower()), NAMED)


@dataclasses.dataclass(frozen=True, repr=False)
class ConditionSweep:
    """The outcome of `condition_sweep`. It prints as a table of median steps.

    Attributes:
        kappas: The condition numbers.
        results: For each method, the `Result` with a lane for each condition number and start.
        bounds: For each method that has one in `fo.theory`, the steps that are sure to suffice
            at each condition number, from any of the starts. It is NaN where there is none.
    """

    kappas: np.ndarray
    results: dict[str, Result]
    bounds: dict[str, np.ndarray] | MaybeNone = None

    @property
    def steps(self) -> dict[str, np.ndarray]:
        """For each method, the steps of each lane; NaN where it did not converge."""
        return {name: np.where(r.success, r.steps, np.nan) for name, r in self.results.items()}

    @property
    def exponents(self) -> dict[str, float]:
        """For each method, the p of steps ≈ c·κᵖ over the converged lanes; NaN if too few."""

        def fit(steps: np.ndarray) -> float:
            kappas = np.broadcast_to(self.kappas[:, None], steps.shape)[steps > 0]
            if len(np.unique(kappas)) < 2:
                return float("nan")
            return float(np.polyfit(np.log(kappas), np.log(steps[steps > 0]), 1)[0])

        return {name: fit(steps) for name, steps in self.steps.items()}

    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each lane, ready for `pandas.DataFrame`."""
        parts = []
        for name, result in self.results.items():
            columns = dataclasses.replace(result, cases=None).table()
            kappas = self.kappas[columns.pop("case")]
            parts.append({"method": np.full(len(kappas), name), "kappa": kappas, **columns})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table. A name that a spreadsheet might not read as text gets a ' first."""
        table = {name: column.tolist() for name, column in self.table().items()}
        table["method"] = [_as_text(name) for name in table["method"]]
        encoding = "utf-8" if all(map(str.isascii, self.results)) else "utf-8-sig"
        with open(path, "w", newline="", encoding=encoding) as file:
            # Some spreadsheets split at semicolons or tabs, unless they stand within quotes.
            plain, quoted = csv.writer(file), csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            for row in [list(table), *zip(*table.values(), strict=True)]:
                (quoted if re.search(r"[;\t]", row[0]) else plain).writerow(row)

    def plot(self, ax: "Axes | None" = None, *, bounds: bool = False) -> "Axes":
        """Draw steps against condition number, with the `bounds` if asked, and return the axes."""
        return plot.scaling(self.kappas, self.steps, bounds=self.bounds if bounds else None, ax=ax)

    def __repr__(self) -> str:
        rows = [["condition number", *(f"{k:g}" for k in self.kappas), "exponent"]]
        for (name, result), p in zip(self.results.items(), self.exponents.values(), strict=True):
            cells = map(_cell, np.asarray(result.steps), np.asarray(result.status))
            rows.append([name, *cells, "-" if np.isnan(p) else f"{p:.2f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        marks = "".join(cell for row in rows[1:] for cell in row[1:])
        notes = [f"{mark} {note}" for mark, note in _MARKS.items() if mark in marks]
        return "\n".join(["Median steps over the starts", *lines, *notes])


_MARKS = {
    "*": "some lanes hit the step limit, and are left out of the median and the fit",
    "!": "some lanes diverged or stalled, and are left out of the median and the fit",
}


def _cell(steps: np.ndarray, status: np.ndarray) -> str:
    converged, limited = status == Status.CONVERGED, status == Status.MAX_STEPS
    marks = "*" * int(limited.any()) + "!" * int((~converged & ~limited).any())
    if converged.any():
        return f"{np.median(steps[converged]):.0f}{marks}"
    return f">{steps.max()}{marks}" if limited.all() else f"failed{marks}"


def _as_text(name: str) -> str:
    """A spreadsheet converts what begins with no letter, a month with a number, and a truth."""
    month = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s./-]*\d.*"
    special = not name[:1].isalpha() or re.fullmatch(f"{month}|true|false", name, re.IGNORECASE)
    return f"'{name}" if special else name


def _objective(x: jax.Array, problem: Problem) -> jax.Array:
    return problem(x)


@own_transfers
def condition_sweep(
    methods: Iterable[Contender] | Mapping[str, Contender] = METHODS,
    kappas: Iterable[float] = KAPPAS,
    *,
    problem: str | Callable[[float], Problem] = "quadratic",
    dimension: int = 100,
    starts: int = 8,
    tol: float = 1e-6,
    max_steps: int = 200_000,
    spectrum: str = "log",
    rotate: bool = False,
    seed: int = 0,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> ConditionSweep:
    """Count the steps that methods need on problems of growing condition number κ.

    The named problems have mu = 1 and L = κ, and their Hessian at the minimiser is as ill
    conditioned. It is diagonal unless you `rotate` it. That makes no difference to the methods that
    have a name here. It flatters one that scales each variable, such as Adam or
    `lbfgs(scaling="diagonal")`. The precision is JAX's default: float64 where x64 is on.

    Args:
        methods: A list, or a dict by labels of yours. Each is a name, a method, or a function from
            a `fo.problems.Problem` to a method. The names are those of the method factories, tuned
            with L and mu where they take them, and "nesterov_restart", which is told neither.
        kappas: The condition numbers.
        problem: "quadratic", "logistic", "log_sum_exp" or "hard", which docs/sweeps.md defines; or
            a function from κ to a `fo.problems.Problem`.
        dimension: The number of variables. A problem of yours has those of its `x0`, if it has one.
        starts: How many standard normal starts.
        tol: The gradient norm to reach.
        max_steps: The step limit of each lane.
        spectrum: The spacing of the eigenvalues: "log", "linear" or "random".
        rotate: Whether to turn the Hessians by a random rotation. A step then costs dimension².
        seed: Of the starts, of a random spectrum and of the rotation.
        mesh: Devices to spread the lanes over.
        checkpoint: A folder, which gets one checkpoint for each method.
        progress: Whether to show a progress bar.

    >>> grid = fo.condition_sweep(["gradient_descent", "nesterov"], [1e2, 1e3], dimension=10)
    >>> {name: round(p, 1) for name, p in grid.exponents.items()}
    {'gradient_descent': 1.1, 'nesterov': 0.5}
    """
    contenders = _contenders(methods)
    grid = np.array(list(kappas) if np.iterable(kappas) else [kappas], float)
    if not contenders or grid.ndim != 1 or not grid.size:
        raise ValueError("`methods` and `kappas` must each list at least one.")
    shape = checks.count("starts", starts, least=1), checks.count("dimension", dimension, least=2)
    # Each method keeps its result, and the one under way has two. A case holds three vectors.
    vectors = grid.size * ((len(contenders) + 1) * shape[0] + 3) + shape[0]
    vectors += 2 * grid.size * shape[1] if rotate else 0
    what = f"{grid.size:,} condition numbers x {shape[0]:,} starts x {shape[1]:,} variables"
    require_room(what, floats(shape[1]), vectors, "Lower `starts` or `dimension`.")
    family = Family.of(problem, grid, shape[1], spectrum, rotate, seed)
    cases, points = family.stacked(), family.starts(shape[0], seed)
    goal, is_watched = Goal.checked(tol, None, max_steps, 2), checkpoint is not None or progress
    check_progress(progress)

    def work_of(method: Any) -> Work:
        method = method if method is None or callable(method) else check_method(method)
        job = Job(Task(_objective, method, (), goal))
        return planned(grid_of(job, cases, points), mesh, is_watched)

    def result_of(name: str, work: Work) -> Result:
        folder = checkpoint and pathlib.Path(checkpoint, urllib.parse.quote(f"method-{name}", ""))
        return solved(work, folder, progress and name)

    with full_precision(), apart_from_mesh(mesh):
        works = {name: work_of(method) for name, method in contenders.items()}
        compile_ahead(work for work in works.values() if mesh is None)
        results = {name: result_of(name, work) for name, work in works.items()}
    return ConditionSweep(grid, results, family.bounds(contenders, points, tol))


def _contenders(methods: Iterable[Contender] | Mapping[str, Contender]) -> dict[str, Any]:
    """By their labels, and with a function in the place of each name."""
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) or hasattr(methods, "update") else methods
        methods = {_label(method): method for method in listed}
    return {
        str(label): NAMED[method_name(method)] if isinstance(method, str) else method
        for label, method in methods.items()
    }


def _label(method: Contender) -> str:
    if isinstance(method, str):
        return method_name(method)
    label = call_of(method) or getattr(method, "__name__", "<none>")
    if label.startswith("<"):
        raise TypeError(
            "Give each of `methods` a label, as in {'theirs': 'nesterov', 'mine': method}."
        )
    return label
