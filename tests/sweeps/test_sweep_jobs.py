"""The everyday jobs of a sweep: multistart, many fits, paths and tunings."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from battery import Spy, bowl, close, identical
from matplotlib.figure import Figure

import jaxopt_fo as fo
from jaxopt_fo import Status

pytestmark = pytest.mark.x64
T = np.linspace(0, 10, 40)
DESCENT = fo.gradient_descent(0.25)


@pytest.mark.slow
def test_a_multistart_and_its_best_lane():
    wells = lambda x: (x**2 - 1) ** 2 + x / 4
    result = fo.sweep(wells, [0.9, np.nan, -0.5, 1.2], fo.gradient_descent(0.05))
    assert result.status.shape == (4,) and result[1:3].status.tolist() == [Status.NONFINITE, 0]
    close(result.best().x, np.roots([4, 0, -4, 0.25]).min(), 1e-7)
    assert result[2].steps == result.best().steps == jax.jit(lambda r: r.best())(result).steps
    with pytest.raises(IndexError):
        result[4]


def peak(p, np=jnp):
    return p[0] * np.exp(-(((T - p[1]) / p[2]) ** 2) / 2) + p[3]


@pytest.mark.slow
def test_fits_with_their_own_data_starts_and_bounds(tmp_path):
    rng = np.random.default_rng(0)
    y = (
        np.array([peak([5, c, 1, 1], np) for c in rng.uniform(3, 7, 12)])
        + rng.normal(size=(12, 40)) / 9
    )
    cases = {"y": y, "top": rng.uniform(4, 6, 12)}
    fun = lambda p, case: (jnp.sum((peak(p) - case["y"]) ** 2), {"area": p[0] * p[2]})
    starts = lambda case: jnp.array([[3.0, jnp.asarray(T)[jnp.argmax(case["y"])], 2, 0]])
    bounds = lambda case: ([0, 0, 0.1, 0], [case["top"], 10, 5, None])
    sweep = lambda: fo.sweep(
        fun, starts, None, cases, bounds=bounds, has_aux=True, checkpoint=tmp_path
    )
    fits = sweep().best()
    assert fits.success.all() and 0 < np.sum(fits.x[:, 0] == cases["top"]) < 12
    identical(fits.aux["area"], fits.x[:, 0] * fits.x[:, 2])
    identical(sweep().best(), fits)
    for x, data, top in zip(fits.x, y, cases["top"], strict=True):
        limits, tols = ([0, 0, 0.1, 0], [top, 10, 5, np.inf]), {"xtol": 1e-14, "ftol": 1e-14}
        peer = scipy.optimize.least_squares(
            lambda p: peak(p, np) - data, 0.9 * x, bounds=limits, **tols
        )
        close(x, peer.x, 1e-6)


@pytest.mark.slow
def test_a_path_with_constraints_on_a_mesh():
    weights, fun = np.array([0.0, 1, 3]), lambda x, w: jnp.sum((x - np.array([4, 2])) ** 2) / 2
    result = fo.sweep(
        fun,
        np.zeros((2, 2)),
        fo.gradient_descent(),
        weights,
        prox=fo.prox.l1,
        constraints=fo.Constraint(lambda x, w: x[0], upper=2),
        tol=1e-8,
        mesh=jax.make_mesh((2,), ("lanes",)),
    )
    assert result.success.all()
    close(result.x[:, 0], [[2, 2], [2, 1], [1, 0]], 1e-7)
    close(result.multipliers[:, 1], [2, 1, 0], 1e-6)


@pytest.mark.slow
def test_a_grid_of_tunings_with_its_curves_table_and_plots():
    step, momentum = (a.ravel() for a in np.meshgrid([0.001, 0.2, 9.0], [0.0, 0.5]))
    tune, x0 = (lambda case: fo.heavy_ball(case["step"], case["momentum"])), np.zeros((1, 3))
    cases, options = {"step": step, "momentum": momentum}, {"tol": 1e-6, "max_steps": 150}
    grid = fo.sweep(lambda x, _: bowl(x), x0, tune, cases, record="value", **options)
    alone = fo.minimize(bowl, x0[0], fo.heavy_ball(0.2, 0.5), record="value", **options)
    close(
        grid[4, 0].history.value, np.append(alone.history.value, [np.nan] * int(150 - alone.steps))
    )
    frame = pd.DataFrame(grid.table())
    assert frame[frame.success].step.tolist() == [0.2, 0.2]

    ax = fo.plot.convergence(grid, ax=Figure().subplots())
    assert ax.get_ylim()[1] < 1e3 and ax.lines[4].get_label() == "momentum = 0.5, step = 0.2"
    ax = fo.plot.heatmap(grid, "step", "momentum", ax=Figure().subplots())
    identical(ax.images[0].get_array()[:, 1].data, grid.steps[1::3, 0])
    assert sum(len(line.get_xdata()) for line in ax.lines) == 4


def test_a_lane_stops_at_a_value_that_is_nan_as_minimize_does():
    fun = lambda x: x**2 / 20 + jax.lax.stop_gradient(jnp.where(x < 0.35, jnp.nan, 0))
    lane, alone = (
        fo.sweep(fun, [1.0], DESCENT, tol=1e-6)[0],
        fo.minimize(fun, 1.0, DESCENT, tol=1e-6),
    )
    identical((lane.status, lane.steps), (Status.NONFINITE, alone.steps))
    close(lane.x, alone.x)


@pytest.mark.slow
def test_threads_have_the_settings_of_the_caller():
    fun = lambda x, seed: (x - jax.random.normal(jax.random.key(seed))) ** 2
    with jax.default_prng_impl("rbg"):
        draws = jax.vmap(lambda seed: jax.random.normal(jax.random.key(seed)))(np.array([7]))
        close(fo.sweep(fun, np.zeros(4), DESCENT, [7]).x[0], np.full(4, draws[0]), 1e-7)


def test_two_writers_both_finish(tmp_path):
    fun = lambda x, c: (x - c) ** 2
    sweep = lambda _: (
        fo.sweep(fun, np.zeros(3), DESCENT, np.arange(8.0), tol=1e-3, checkpoint=tmp_path).x
    )
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        first, second = threads.map(sweep, range(2))
    identical(first, second)
    assert {path.suffix for path in tmp_path.iterdir()} == {".npz"}


@pytest.mark.slow
def test_a_checkpoint_knows_where_each_bound_stands(tmp_path):
    fun = lambda x: jnp.sum((x - 20) ** 2)
    method = lambda upper: fo.gradient_descent(0.01, prox=fo.prox.box(0, upper))
    fo.sweep(fun, np.zeros((2, 2)), method([5, 9]), tol=1e-6, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another sweep"):
        fo.sweep(fun, np.zeros((2, 2)), method([9, 5]), tol=1e-6, checkpoint=tmp_path)


def test_a_label_with_a_semicolon_stays_one_cell(tmp_path):
    grid = fo.condition_sweep({"a;=1+1": DESCENT}, [2.0], dimension=2, starts=1)
    grid.to_csv(tmp_path / "steps.csv")
    assert (tmp_path / "steps.csv").read_text().splitlines()[1].startswith('"a;=1+1",')


@pytest.mark.slow
@pytest.mark.parametrize("platform", [None, 2**33], indirect=True)
def test_no_point_is_evaluated_that_no_lane_asked_for(platform):
    spy = Spy(lambda x: x - 2 * jnp.log(x))
    result = fo.sweep(lambda x, c: c * spy(x), [1.0], None, np.arange(1.0, 8), bounds=(0.5, 9))
    assert result.success.all() and np.min(spy.points) >= 0.5


@pytest.mark.slow
def test_the_best_of_lanes_that_all_fail_a_constraint_violates_it_least():
    wells = fo.Constraint(lambda x: (x**2 - 1) ** 2 + 1 - x / 4, upper=0)
    result = fo.sweep(lambda x: x / 9, [-1.0, 1.0], constraints=wells)
    assert not result.success.any() and result.value[0] < result.value[1]
    assert result.best().violation == result.violation[1] < result.violation[0]


@pytest.mark.slow
def test_the_best_success_warns_of_a_lower_failure():
    fun = lambda x: jnp.where(x < 0, abs(x + 1.3) + 0.005, (x - 2) ** 2 + 5)
    result = fo.sweep(fun, [-2.0, 2.5])
    with pytest.warns(UserWarning, match=r"Lane \[0\] has the value 0.005.*STALLED"):
        close(result.best().value, 5.0)
