"""A status can be believed, in float32 and in raw units too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from battery import close, rosenbrock
from jax.scipy.special import xlogy

import jaxopt_fo as fo
from jaxopt_fo import Constraint, Status
from jaxopt_fo.backend.versions import enable_x64

pytestmark = pytest.mark.old_cpu
each_precision = pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])


def right_or_honest(result, least):
    """float64 must succeed. float32 may fail, if it names the remedies."""
    if result.success or result.x.dtype == "float64":
        assert result.success and result.value <= least + 1e-2 * abs(least)
    else:
        assert "float64" in result.message and "centring" in result.message


@pytest.mark.slow
@each_precision
def test_a_polynomial_in_years(x64):
    t = np.arange(1990.0, 2025)
    y = 3 + 0.02 * (t - 1990) + 0.05 * np.sin(t) + 0.001 * (t - 2005) ** 2
    least = np.polyfit(t - 2005, y, 2, full=True)[1][0] / len(t)
    fun = lambda p, t: jnp.mean((p[0] + p[1] * t + p[2] * t**2 - y) ** 2)
    with enable_x64(x64):
        for shift in range(0, 20, 2):
            right_or_honest(fo.minimize(fun, np.zeros(3), args=(t - shift,)), least)
        centred = fo.minimize(fun, np.zeros(3), args=(t - 2005,))
        assert centred.success and centred.value == pytest.approx(least, rel=1e-4)


@pytest.mark.slow
@each_precision
def test_poisson_regression_on_raw_columns(x64):
    fun = lambda w, X, y: jnp.mean(jnp.exp(X @ w) - y * (X @ w))
    for seed in range(6):
        rng = np.random.default_rng(seed)
        columns = rng.uniform(0, 4e4, 200), rng.integers(1990, 2025, 200), rng.uniform(0, 0.01, 200)
        X, w = np.column_stack([np.ones(200), *columns]), np.array([-38, 5e-5, 0.02, 30])
        y = rng.poisson(np.exp(X @ w)) * 1.0
        for _ in range(8):  # Newton's method, in float64
            w = w - np.linalg.solve(X.T * np.exp(X @ w) @ X, X.T @ (np.exp(X @ w) - y))
        with enable_x64(x64):
            raw, centred = (
                fo.minimize(fun, np.zeros(4), args=(X - [0, 0, shift, 0], y)) for shift in (0, 2005)
            )
            right_or_honest(raw, np.mean(np.exp(X @ w) - y * (X @ w)))
        assert not raw.success or np.allclose(raw.x, w, rtol=0.1)
        assert centred.success and np.allclose(np.asarray(centred.x)[1:], w[1:], rtol=1e-2)


@pytest.mark.slow
def test_a_saturating_curve_in_raw_units(single):
    t = np.linspace(75, 760, 14)
    curve = lambda b, np=jnp: b[0] * (1 - np.exp(-b[1] * t))
    y = curve([240, 5.5e-4], np) + 0.1 * np.sin(t)
    peer = scipy.optimize.least_squares(lambda b: curve(b, np) - y, [240, 5.5e-4], x_scale="jac").x
    fun = lambda b: jnp.sum((curve(b) - y) ** 2)
    for x0 in ([500, 1e-4], [250, 5e-4]):
        result = fo.minimize(fun, x0)
        assert result.success and result.at_floor and "rounding" in result.message
        np.testing.assert_allclose(result.x, peer, 2e-4)


@pytest.mark.slow
def test_a_fit_written_as_a_correction(single):
    t, rng = np.linspace(-5, 15, 100), np.random.default_rng(0)
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)
    truth = np.array([30.0, 5, 2])
    fun = lambda d, x0, y: jnp.sum((peak(x0 + d) - y) ** 2)
    for size in np.geomspace(1e-4, 1e-1, 50):
        y = peak(truth) + size * 10 * rng.normal(size=100)
        result = fo.minimize(fun, np.zeros(3), args=(truth * (1 + size * rng.normal(size=3)), y))
        assert result.success and result.value <= 1.02 * fun(0.0, truth, y) + 1e-8, size


@pytest.mark.slow
@pytest.mark.parametrize("x0", [(45, -43, 1, 1), (60, -58, 1, 1)])
@pytest.mark.x64
def test_a_far_start_neither_loosens_nor_spoils_the_test(x0):
    w = np.array([1.0, 3, 10, 30])
    method = fo.gradient_descent(prox=fo.prox.group_lasso(0.5))
    result = fo.minimize(lambda x: jnp.sum(w * jnp.cosh(x - 1)), np.array(x0, float), method)
    assert result.success
    close(result.x[0], 0.787729, 1e-6)


@pytest.mark.slow
def test_a_plateau_is_a_success_and_a_kink_is_none():
    assert fo.minimize(lambda x: jnp.exp(-x), 0.0).success
    kink = fo.minimize(lambda x: jnp.abs(x - 0.3) + x**2 / 9, 2.0, optax.lbfgs())
    assert kink.status == Status.STALLED and kink.evaluations < 2000


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, fo.gradient_descent()])
def test_a_slope_that_is_not_finite_on_a_bound(method):
    result = fo.minimize(lambda x: xlogy(x, x) + x, 0.5, method, bounds=(0, 1))
    assert result.success
    close(result.x, np.exp(-2), 1e-4)
    assert fo.minimize(jnp.sqrt, 0.5, method, bounds=(0, 1)).x == 0


@pytest.mark.slow
def test_an_easy_solve_pays_little_for_its_probes():
    tol = 1e-8 if jax.config.jax_enable_x64 else 6e-6
    fun = lambda x: jnp.sum(jnp.cosh(np.linspace(1, 2, 20) * (x - 0.5)))
    default, given = (fo.minimize(fun, np.zeros(20), tol=t) for t in (None, tol))
    assert default.success and default.evaluations <= given.evaluations + 5


@pytest.mark.slow
def test_a_state_carries_no_verdict_into_another_problem(single):
    fun = lambda x, a, t: a * jnp.sum(jnp.cosh(x * np.array([1, 3]) - t) + x / 10)
    first = fo.minimize(fun, np.zeros(2), args=(1e7, 1.1))
    second = fo.minimize(fun, np.zeros(2), args=(1.0, 2.0), state=first.state)
    assert first.success and second.success and second.tol < 1e-3
    close(second.x[0], 1.900166, 1e-5)


@pytest.mark.slow
def test_a_state_enters_a_new_box():
    fun = lambda x: jnp.sum((x - np.array([1, 2])) ** 2)
    state = fo.minimize(fun, np.zeros(2), bounds=(0, 5)).state
    result = fo.minimize(fun, np.zeros(2), bounds=(0, 0.5), state=state)
    assert result.success and result.x.tolist() == [0.5, 0.5]


@pytest.mark.slow
def test_warm_starts_on_a_circle_do_not_slow_down():
    fun, circle = (lambda x, t: jnp.sum((x - t) ** 2)), Constraint(lambda x, t: x @ x, 1, 1)
    solve = lambda t, state: fo.minimize(
        fun, [1.0, 0.0], args=(t,), constraints=circle, state=state
    )
    state = solve(np.array([2.0, 1.0]), None).state
    savings = []
    for k in range(25):
        target = np.array([2.0, 1 + k / 50])
        warm = solve(target, state)
        state = warm.state
        assert warm.success
        savings.append(solve(target, None).steps - warm.steps)
    assert min(np.mean(savings[:10]), np.mean(savings[-10:])) > 0
    close(warm.x, target / np.linalg.norm(target), 1e-4)


@pytest.mark.slow
def test_a_stiff_variable_beside_a_constraint(single):
    fun = lambda x: 1e6 * (x[0] - 1) ** 2 + (x[1] - 1.1) ** 2 + (x[2] - 1) ** 2
    result = fo.minimize(fun, np.full(3, 0.5), constraints=Constraint(lambda x: x[1] ** 2, upper=1))
    assert result.success
    close((result.x, result.multipliers), (np.ones(3), 0.1), 1e-3)


@pytest.mark.slow
@each_precision
def test_a_constraint_in_small_units(x64):
    disc = Constraint(lambda x, s: s * (x @ x - 1), upper=0)
    fun = lambda x, s: jnp.sum((x - np.array([3, 4])) ** 2)
    with enable_x64(x64):
        for s in (1e-7, 1e-10, 1e7):
            for x0 in ([0.0, 0.0], [3.0, 4.0]):
                result = fo.minimize(fun, x0, args=(s,), constraints=disc)
                assert result.success
                close(result.x, [0.6, 0.8], 1e-4)


@pytest.mark.slow
@each_precision
def test_a_feasible_problem_is_never_called_infeasible(x64):
    area = lambda x: x[0] * x[1] + x[1] * x[2] + x[0] * x[2]
    with enable_x64(x64):
        for x0 in ([20, 30, 40], [1, 1, 1]):
            result = fo.minimize(area, x0, bounds=(0, None), constraints=Constraint(jnp.prod, 1000))
            assert result.success
            close(result.x, [10, 10, 10], 1e-3)
        # At zero the volume has no slope and no curvature, which is no evidence of anything.
        stuck = fo.minimize(
            area, [0, 0, 0], bounds=(0, None), constraints=Constraint(jnp.prod, 1e9)
        )
        assert stuck.status != Status.INFEASIBLE


@pytest.mark.slow
def test_constraints_that_are_far_or_tiny(single):
    far = fo.minimize(lambda x: 1e4 * x @ x, np.zeros(2), constraints=Constraint(jnp.sum, 1e4))
    assert far.success
    close(far.x, [5000, 5000], 1e-4)

    risk, gain = np.array([1.0, 4, 9]), np.array([0.1, 0.5, 1])
    rows = [Constraint(jnp.sum, 1, 1), Constraint(lambda w: 1e-4 * gain @ w, 0.7e-4)]
    tiny = fo.minimize(
        lambda w: 1e-4 * risk @ w**2, np.ones(3) / 3, bounds=(0, 1), constraints=rows
    )
    A = np.array([np.ones(3), gain])
    assert tiny.success
    close(tiny.x, A.T @ np.linalg.solve(A / risk @ A.T, [1, 0.7]) / risk, 1e-3)


def rescaled(x, case):
    z = x / case["units"] - case["centre"]
    return case["scale"] * (jnp.sum((case["A"] @ z) ** 2) / 2 + jnp.sum(jnp.sqrt(1 + z**2) - 1))


def normal(x, case):
    return case["size"] * (case["row"] @ (x / case["units"] - case["centre"]) - case["level"])


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True])
@each_precision
def test_no_choice_of_units_makes_a_wrong_success(x64, constrained):
    rng, rows = np.random.default_rng(0), Constraint(normal, lower=0) if constrained else None
    solved = []
    for trial in range(27):
        factor = lambda *shape: 10 ** rng.uniform(-6, 6, shape)
        case = {"A": np.eye(4) + rng.normal(size=(4, 4)) / 2, "centre": rng.uniform(1, 3, 4)}
        case |= {"units": factor(4), "scale": factor(), "size": factor()}
        # The constraint is built around its solution z, where it has the multiplier 1.
        z = rng.normal(size=4) / 3 * constrained
        case["row"] = case["A"].T @ case["A"] @ z + z / np.sqrt(1 + z**2)
        case["level"] = np.array(case["row"] @ z)
        with enable_x64(x64):
            x0 = case["units"] * rng.uniform(0.5, 4, 4) * (trial % 3 > 0)
            result = fo.minimize(rescaled, x0, args=(case,), constraints=rows)
        error = np.abs(np.asarray(result.x) / case["units"] - case["centre"] - z).max()
        assert not result.success or error < (1e-4 if x64 else 1e-2), trial
        solved.append(bool(result.success))
    assert np.mean(solved) >= (1 if x64 else 0.6), np.flatnonzero(~np.array(solved))


def test_a_given_tolerance_stays_absolute():
    result = fo.minimize(lambda x: 1e-9 * rosenbrock(x), [-1.2, 1], tol=1e-3)
    assert result.success and result.steps == 0 and not result.at_floor
