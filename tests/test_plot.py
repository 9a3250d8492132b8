"""Figures show the numbers that they were given."""

import numpy as np
import pytest
from battery import close
from matplotlib.figure import Figure

import jaxopt_fo as fo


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


def test_rates_mark_polyaks_tuning(ax):
    assert fo.plot.rates("heavy_ball", L=9, mu=1, ax=ax) is ax
    close(ax.lines[0].get_xydata(), [[0.25, 0.25]])
    assert ax.collections[0].levels[0] == pytest.approx(0.5, abs=0.03)


def test_armijo_shows_the_trials(ax):
    assert fo.plot.armijo(lambda x: 5 * x**2, 1.0, ax=ax) is ax
    assert lines(ax)["refused"].get_xdata().tolist() == [1, 0.5, 0.25, 0.125]
    assert lines(ax)["taken"].get_xdata().tolist() == [0.0625]
