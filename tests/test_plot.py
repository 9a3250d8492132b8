"""Figures show the numbers that they were given."""

import dataclasses

import numpy as np
import optax
import pytest
from battery import close
from matplotlib.figure import Figure

import jaxopt_fo as fo
from jaxopt_fo.plot import tunings


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel() and axes.get_ylabel() and axes.get_legend()


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_convergence(ax):
    problem, method = fo.problems.hard_convex(21), fo.nesterov(L=1)
    result = fo.run(problem, problem.x0, method, 10)
    upper, lower = fo.theory.bounds(method, problem, 10), fo.theory.lower_bounds(problem, 10)
    assert (
        fo.plot.convergence({"Nesterov": result}, problem, bounds=upper, lower=lower, ax=ax) is ax
    )
    run, bound = ax.lines[:2]
    close(run.get_ydata(), result.history.value + 21 / 176)
    assert np.all(lines(ax)["lower bound"].get_ydata()[1:] < run.get_ydata()[1:])
    assert np.all(run.get_ydata() < bound.get_ydata()) and run.get_color() == bound.get_color()


def test_values_need_no_known_minimum(ax):
    result = fo.run(lambda x: x**2, 4.0, fo.gradient_descent(0.25), 2)
    close(fo.plot.convergence(result, quantity="value", ax=ax).lines[0].get_ydata(), [16, 4, 1])


def test_a_method_keeps_its_colour(ax):
    problem = fo.problems.quadratic(10, 2)
    result = fo.run(problem, problem.x0, fo.heavy_ball(L=1, mu=0.1), 5, record="x")
    assert fo.plot.paths(problem, {"Heavy ball": result}, ax=ax) is ax
    close(ax.lines[0].get_xydata(), result.history.x)
    other = fo.plot.scaling(
        [10, 1],
        {"nesterov": [3, 1], "heavy_ball": [[2, 4, 9], [1, 1, np.nan]]},
        ax=Figure().subplots(),
    )
    assert other.lines[0].get_color() != other.lines[1].get_color() == ax.lines[0].get_color()
    assert other.lines[1].get_xydata().tolist() == [[1, 1], [10, 4]]
    assert list(lines(other))[:2] == ["nesterov", "heavy_ball: 1 of 6 unsolved"]


def test_rates_mark_polyaks_tuning(ax):
    assert fo.plot.rates("heavy_ball", L=9, mu=1, ax=ax) is ax
    close(ax.lines[0].get_xydata(), [[0.25, 0.25]])
    assert ax.collections[0].levels[0] == pytest.approx(0.5, abs=0.03)


def test_armijo_shows_the_trials(ax):
    assert fo.plot.armijo(lambda x: 5 * x**2, 1.0, ax=ax) is ax
    assert lines(ax)["refused"].get_xdata().tolist() == [1, 0.5, 0.25, 0.125]
    assert lines(ax)["taken"].get_xdata().tolist() == [0.0625]


def sweeps(steps, lanes=8):
    """Descent on x²/2, whose value falls by (1 − step)² in each step."""
    starts, f = np.arange(1.0, lanes + 1), lambda x: x**2 / 2
    options = {"steps": 6, "record": "value"}
    return {f"{a}": fo.sweep(f, starts, fo.gradient_descent(a), **options) for a in steps}


def test_each_of_several_sweeps_is_a_median_in_a_band(ax):
    fo.plot.convergence(sweeps([0.25, 0.5, 0.75], lanes=7), ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["0.25", "0.5", "0.75"]
    close(lines(ax)["0.5"].get_ydata(), 8 * 0.25 ** np.arange(7))
    outline = ax.collections[1].get_paths()[0].vertices
    assert set(outline[outline[:, 0] == 0, 1]) == {1 / 2, 49 / 2}


def test_a_path_that_diverges_leaves_the_picture(ax):
    f = lambda x: x @ x / 2
    runs = {f"{a}": fo.run(f, [1.0, 2.0], fo.gradient_descent(a), 30, record="x") for a in (0.5, 3)}
    fo.plot.paths(f, runs, ax=ax)
    assert np.abs([ax.get_xlim(), ax.get_ylim()]).max() < 4
    assert lines(ax)["3"].get_xydata().tolist() == [[1, 2], [-2, -4]]


def test_a_heatmap_of_the_last_value_marks_what_has_diverged(ax):
    step, scale = (a.ravel() for a in np.meshgrid([0.5, 1e30], [1.0, 1.5]))
    f, method = lambda x, c: c["scale"] * x**2, lambda c: fo.gradient_descent(c["step"] / 2)
    grid = fo.sweep(f, [1.0], method, {"step": step, "scale": scale}, steps=12)
    cells = fo.plot.heatmap(grid, "step", "scale", ax=ax).images[0].get_array()
    close(np.log(cells.data[:, 0]), [24 * np.log(0.5), np.log(1.5) + 24 * np.log(0.25)])
    assert lines(ax)["failed"].get_xdata().tolist() == [1, 1]


def test_a_profile_has_the_shares_of_dolan_and_more(ax):
    def result(steps, solved):
        status = np.where(solved, fo.Status.CONVERGED, fo.Status.MAX_STEPS)
        return dataclasses.replace(some, steps=np.array([steps]), status=status[None])

    some = sweeps([0.5], lanes=4)["0.5"]
    runs = {"a": result([1, 2, 8, 1], [1, 1, 1, 0]), "b": result([2, 2, 2, 9], [1, 1, 1, 1])}
    fo.plot.profile(runs, against="steps", ax=ax)
    a, b = (line.get_xydata()[:-1].tolist() for line in ax.lines[::2])
    assert (a, b) == ([[1, 0.5], [4, 0.75]], [[1, 0.75], [2, 1]])


def test_descent_is_certified_up_to_a_step_of_two_over_L(ax, monkeypatch):
    monkeypatch.setattr(tunings, "_ROWS", 4)
    fo.plot.rates("heavy_ball", L=10, mu=1, certified=True, ax=ax)
    close(lines(ax)["certified on the whole class"].get_xydata()[0], [0.2, 0], 2e-3)


@pytest.mark.slow
def test_each_lane_of_a_stack_of_problems_has_its_own_gap():
    make = lambda low: fo.problems.Problem(lambda x, c: x**2 + c, minimum=low, args=(low,))
    first = make(5.0)
    cases = fo.problems.stack([first, dataclasses.replace(first, minimum=-7.0, args=(-7.0,))])
    options = {"steps": 3, "record": "value", "record_every": 2, "monitor": {"$x": lambda x, p: x}}
    lanes = fo.sweep(lambda x, p: p(x), [-4.0], fo.gradient_descent(0.25), cases, **options)
    lines = fo.plot.convergence(lanes, cases).lines
    assert [line.get_xydata().tolist() for line in lines] == [[[0, 16], [2, 1], [3, 0.25]]] * 2
    ax = fo.plot.convergence(lanes, quantity="$x")
    assert ax.lines[0].get_ydata().tolist() == [-4, -1, -0.5] and ax.get_yscale() == "linear"


@pytest.mark.slow
def test_the_rates_of_any_method_are_drawn():
    curve = fo.plot.rates(optax.sgd(0.1), L=10, mu=1).lines[0]
    close(curve.get_ydata(), 1 - 0.1 * curve.get_xdata())
    best = fo.plot.rates(optax.sgd, L=9, mu=1).lines[0].get_xydata()[0]
    assert best == pytest.approx([0.25, 0.25], abs=0.02)
