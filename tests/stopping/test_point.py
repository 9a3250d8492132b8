"""A success belongs to the point, and a failure says which condition has failed."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from battery import close

import jaxopt_fo as fo
from benchmarks import minima, verdicts
from jaxopt_fo import Cause, Status

pytestmark = pytest.mark.old_cpu


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.slow_cases
@pytest.mark.own_precision
@pytest.mark.parametrize(
    ("curve", "form", "dtype", "least_right"),
    [
        ("drift", "`sum_of_squares`", "float32", 0.95),
        ("two decays", "`sum_of_squares`", "float32", 0.6),
        ("charging", "a plain sum of squares", "float32", 0.7),
        ("power law", "a robust loss", "float64", 0.7),
    ],
)
def test_no_success_is_false_in_a_sample_of_the_family(curve, form, dtype, least_right):
    counts = verdicts.tally(verdicts.CURVES[curve], form, dtype)
    assert counts["false"] == 0 and counts["right"] >= least_right * counts.total()


@pytest.mark.slow
@pytest.mark.own_precision
def test_a_bent_valley_leads_to_a_second_attempt():
    """A height that starts far off drags the shape into one."""
    curve, form = verdicts.CURVES["step"], "a plain sum of squares"
    tallies = (verdicts.tally(curve, form, "float32", seed) for seed in range(3))
    counts = sum(tallies, collections.Counter())
    assert counts["false"] <= 0.02 * counts.total() and counts["right"] >= 0.7 * counts.total()


@pytest.mark.slow_cases
@pytest.mark.own_precision
@pytest.mark.parametrize("name", ["Weibull", "logit", "crate"])
def test_no_success_is_false_in_a_sample_of_other_minima(name):
    counts = minima.tally(minima.PROBLEMS[name], "float32")
    assert counts["false"] == 0 and counts["right"] >= 0.9 * counts.total()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, 9)}, {"constraints": fo.Constraint(jnp.sum, upper=9)}]
)
def test_small_units_are_solved_from_ones_and_stay_put(options):
    t, unit = np.linspace(0.05, 1, 40), 1e-12 if jax.config.jax_enable_x64 else 1e-9
    fun = lambda p: jnp.sum((p[0] * t / (p[1] + t) - unit * 2 * t / (0.3 + t)) ** 2)
    first = fo.minimize(fun, np.ones(2), **options)
    for result in first, fo.minimize(fun, first.x, **options):
        assert result.success
        np.testing.assert_allclose(result.x, [2 * unit, 0.3], 1e-3)


@pytest.mark.slow
def test_a_minimiser_of_zero_is_cheap_and_one_beside_it_is_found():
    fun = lambda x, c: jnp.sum(np.geomspace(1, 100, 20) * (x - c) ** 2)
    start, tol = rng().normal(size=20), 1e-8 if jax.config.jax_enable_x64 else 6e-6
    zero, tiny = (fo.minimize(fun, start, args=(c,)) for c in (0.0, 1e-13))
    assert zero.success and not zero.x.any() and tiny.success
    assert zero.steps == fo.minimize(fun, start, args=(0.0,), tol=tol).steps
    np.testing.assert_allclose(tiny.x, 1e-13, 1e-3)


@pytest.mark.slow
def test_a_line_through_an_hour_of_time_stamps(single):
    """It rises by 5, and float32 rounds its terms to a quarter."""
    t, line = 1.7e9 + np.linspace(0, 3600, 60), fo.sum_of_squares(lambda p, y: p[0] * t + p[1] - y)
    for seed in range(5):
        y = 20 + (t - t[0]) / 720 + rng(seed).normal(size=60) / 10
        result = fo.minimize(line, np.ones(2), args=(y,))
        assert result.success and result.x[0] == pytest.approx(1 / 720, rel=0.1)


@pytest.mark.slow
def test_a_plateau_is_left_or_named(single):
    t = np.linspace(50, 1000, 40)
    decay = fo.sum_of_squares(lambda p, t, h: p[0] * jnp.exp(-p[1] * t) - h * jnp.exp(-t / 250))
    for first, height in itertools.product((0, 10, 25, 50, 100), (1e-3, 2.0, 1e3)):
        result = fo.minimize(decay, np.ones(2), args=(np.linspace(first, 1000, 40), height))
        is_right = result.success and np.allclose(result.x, [height, 1 / 250], 1e-3, 0)
        assert is_right or (first > 0 and result.diagnosis.cause == Cause.PLATEAU)

    def dip(p):
        return p["level"] + p["peak"][0] * jnp.exp(-(((t - 500) / p["peak"][1]) ** 2)) - y

    y, start = 1 - np.exp(-(((t - 500) / 2000) ** 2)), {"level": 1.0, "peak": np.array([1, 2e3])}
    bounds = {"level": -9, "peak": np.array([0, 1e3])}, {"level": 9, "peak": np.array([9, 4e3])}
    result = fo.minimize(fo.sum_of_squares(dip), start, bounds=bounds)
    assert result.status == Status.STALLED and result.diagnosis == (Cause.PLATEAU, 2)
    assert "x['peak'][1] has no effect" in result.message


@pytest.mark.slow
def test_a_point_at_which_nothing_matters_is_no_success(single):
    t = np.linspace(0, 1e-3, 30)
    step = lambda p: p[0] * (1 + jnp.tanh((t - p[1]) / p[2]))
    y = step([1e-9, 5e-4, 2e-4])
    robust = lambda p: jnp.sum(jnp.hypot(1, (step(p) - y) / 3e-11) - 1)
    unseen = fo.sum_of_squares(lambda p: p[0] * jnp.exp(-(((t - 77 * p[1]) / p[2]) ** 2)) - 1)
    for fun, start in (robust, [1.0, 1.0, 1.0]), (unseen, [1.0, 1e15, 1e-15]):
        result = fo.minimize(fun, start)
        assert result.value < 0.01 if result.success else result.diagnosis.cause == Cause.PLATEAU


@pytest.mark.slow
def test_a_level_set_of_minimisers_is_a_success(single):
    hinge = lambda x, level: jnp.sum(jnp.maximum(abs(x) - 1, 0) ** 2) + level
    for start, level in itertools.product(([0.5, -0.2], [4.0, -7.0]), (0.0, 5.0)):
        result = fo.minimize(hinge, start, args=(level,))
        assert result.success and result.value == pytest.approx(level, abs=1e-6)


@pytest.mark.slow
def test_parameters_that_switch_each_other_off(single):
    """The first step turns both factors of the slope negative, and then neither matters alone."""
    t = np.linspace(-1, 1, 20)
    slope = lambda p: jax.nn.relu(p[0]) * jax.nn.relu(p[1])
    fun = fo.sum_of_squares(lambda p: slope(p) * t + p[2] - (t + 2))
    result = fo.minimize(fun, [3.0, 4.0, 0.0], fo.gradient_descent(0.02))
    assert result.status == Status.STALLED and result.diagnosis.cause == Cause.PLATEAU


@pytest.mark.slow
def test_a_leap_onto_a_plateau_is_not_judged_by_the_jacobian_before_it(single):
    t = np.linspace(0, 1e-3, 30)
    bump = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))
    noises = 3e-11 * rng().normal(size=(100, 30))
    fun = fo.sum_of_squares(lambda p, y: bump(p) - y)
    heights = np.asarray(bump([1e-9, 5e-4, 2e-4]))
    lanes = fo.sweep(fun, np.ones((1, 3)), cases=heights + noises)[:, 0]
    # The others end on the plateau where the bump has vanished, or in the valley of its far tail.
    is_fitted = lanes.value <= np.sum(noises**2, axis=1)
    assert np.all(is_fitted | ~lanes.success) and np.mean(lanes.success) > 0.3


@pytest.mark.slow
def test_a_step_that_is_far_wider_than_the_data_has_lost_rank(single):
    t, widths = np.linspace(0, 1e-3, 30), np.geomspace(1e3, 1e6, 40)
    step = lambda p, xp=jnp: p[0] * (1 + xp.tanh((t - p[1]) / p[2]))
    noise = 0.03 * rng().normal(size=30)
    y = step([1, 5e-4, 2e-4], np) + noise
    starts = np.column_stack([np.ones(40), -widths / 3, widths])
    lanes = fo.sweep(fo.sum_of_squares(lambda p: step(p) - y), starts)
    is_fitted = lanes.success & (lanes.value <= noise @ noise)
    assert np.array_equal(lanes.success, is_fitted)
    assert np.any(is_fitted) and Cause.PLATEAU in lanes.diagnosis.cause


@pytest.mark.slow
def test_a_parameter_that_is_unused_or_zero_is_on_no_plateau():
    t = np.linspace(-1, 1, 21)
    fun = fo.sum_of_squares(lambda p: p[0] * jnp.exp(p[1] * t) - np.cos(t))
    result = fo.minimize(fun, [1.0, 0.5, 7.0])
    assert result.success and result.diagnosis == (Cause.NONE, -1)
    close(result.x, [np.cos(t).mean(), 0, 7], 1e-4)


@pytest.mark.slow
def test_the_floor_of_some_variables_hides_no_slope_of_another():
    """Rubin's eight schools, whose joint density has no maximum."""
    y, sigma = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def funnel(p):
        spread = jnp.sum((p[:8] - p[8]) ** 2) * jnp.exp(-2 * p[9])
        return (jnp.sum(((y - p[:8]) / sigma) ** 2) + spread) / 2 + 7 * p[9]

    for start in np.zeros(10), np.ones(10), np.r_[y, 0, 0]:
        assert not fo.minimize(funnel, start).success


@pytest.mark.slow
def test_equal_weights_on_a_simplex_are_left_downhill():
    result = fo.minimize(lambda w: -w @ w, np.ones(50) / 50, prox=fo.prox.simplex())
    assert result.success
    close(result.value, -1.0)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [np.linspace, np.geomspace])
def test_a_start_on_a_large_saddle_goes_downhill(spread):
    Q = np.linalg.qr(rng().normal(size=(200, 200)))[0]
    A = Q * np.r_[-0.1, spread(1, 1e4, 199)] @ Q.T
    result = fo.minimize(lambda x: x @ A @ x / 2 + (x @ x) ** 2, np.zeros(200))
    assert result.value == pytest.approx(-(0.1**2) / 16, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"prox": fo.prox.simplex()}, {"constraints": fo.Constraint(lambda x, *_: x.sum(), 1, 1)}],
)
def test_a_least_value_of_zero_is_like_any_other(options):
    fun = lambda x, A, b, least: x @ A @ x / 2 - b @ x - least
    for seed in range(10):
        B, solution = rng(seed).normal(size=(6, 6)), rng(seed).dirichlet(np.ones(6))
        A = B @ B.T + np.eye(6)
        b = A @ solution - 0.3
        result = fo.minimize(fun, np.ones(6) / 6, args=(A, b, fun(solution, A, b, 0)), **options)
        assert result.success, seed
        close(result.x, solution, 1e-4)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("is_declared", [False, True])
def test_a_cast_to_float32_sets_the_floor(is_declared):
    residuals = lambda w, A, y: A @ w.astype("float32") - y
    fun = fo.sum_of_squares(residuals) if is_declared else lambda *a: jnp.sum(residuals(*a) ** 2)
    for seed in range(5):
        A, y = np.split(rng(seed).normal(size=(50, 5)).astype("float32"), [4], axis=1)
        result = fo.minimize(fun, np.zeros(4), args=(A, y[:, 0]))
        assert result.success and result.evaluations < 200
        np.testing.assert_allclose(result.x, np.linalg.lstsq(A, y[:, 0])[0], atol=1e-5)


@pytest.mark.slow
def test_total_variation_in_float32(single):
    D = np.diff(np.eye(60), axis=0)
    for weight in 0.1, 1.0, 10.0, 100.0:
        y = np.repeat([0.0, 2, 1], 20) + 0.3 * rng().normal(size=60)
        dual = scipy.optimize.lsq_linear(D.T, y, (-weight, weight), "bvls").x
        penalty = fo.Penalty(jnp.diff, fo.prox.l1(weight))
        result = fo.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, np.zeros(60), penalties=penalty)
        assert result.success, weight
        close(result.x, y - D.T @ dual, 2e-3)


def hill(p, t, xp):
    return p[0] + (p[1] - p[0]) / (1 + (t / p[2]) ** p[3])


def logistic(p, t, xp):
    return p[0] / (1 + xp.exp(-(p[1] + p[2] * t)))


DOSES = np.r_[0, np.geomspace(0.01, 100, 11)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "t", "truth", "start"),
    [
        (hill, DOSES, [0.1, 1, 2, 0.7], [0, 1, 1, 0.7]),
        (logistic, np.arange(200.0), [2, -50, 0.5], [1, -100, 1.0]),
    ],
)
def test_a_fit_takes_differences_where_autodiff_gives_nan(curve, t, truth, start, single):
    y = curve(truth, t, np) + rng().normal(size=t.size) / 100
    peer = scipy.optimize.least_squares(lambda p: curve(p, t, np) - y, truth, xtol=1e-14).x
    result = fo.minimize(fo.sum_of_squares(lambda p: curve(p, t, jnp) - y), start)
    assert result.success
    np.testing.assert_allclose(result.x, peer, 1e-3)


def test_a_derivative_that_is_not_finite_is_named_in_the_users_own_order():
    fun = lambda p: jnp.sum(p["a"] ** 2) + jnp.sum(p["b"] ** 2) + jnp.sum(jnp.sqrt(p["c"]))
    start = {"a": np.ones(2), "b": np.ones(5000), "c": np.array([[1.0, 1], [0, 1]])}
    result = fo.minimize(fun, start, tol=1e-3)
    assert result.status == Status.NONFINITE and result.diagnosis == (Cause.DERIVATIVE, 5004)
    assert "derivative by x['c'][1, 0]" in result.message and "data" not in result.message


def test_a_sweep_keeps_its_diagnoses_in_a_checkpoint(tmp_path):
    fun, starts = (lambda x: jnp.sum((x - 1) ** 2)), np.array([[1.0, 1], [2, 9], [9, 2]])
    for _ in range(2):
        options = {"tol": 1e-6, "max_steps": 2, "checkpoint": tmp_path}
        lanes = fo.sweep(fun, starts, fo.gradient_descent(0.1), **options)
        assert lanes.diagnosis.cause.tolist() == [Cause.NONE, Cause.SLOPE, Cause.SLOPE]
        assert lanes.diagnosis.variable.tolist() == [-1, 1, 0]
        assert "In lane [1]: The point is not stationary" in lanes.message


@pytest.mark.slow_cases
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_a_tiny_minimiser_of_a_value_that_vanishes_at_zero_is_found(is_preconditioned, single):
    for seed, size in enumerate([1e-6, 1e-10, 1e-14]):
        Q = np.linalg.qr(rng(seed).normal(size=(60, 60)))[0]
        A, (x, start) = Q * np.geomspace(1, 30, 60) @ Q.T, rng(seed).normal(size=(2, 60))
        method = fo.lbfgs(preconditioner=np.linalg.inv(A)) if is_preconditioned else None
        result = fo.minimize(lambda v: v @ A @ v / 2 - size * x @ A @ v, start, method)
        assert result.success
        close(result.x / size, x, 1e-3)
