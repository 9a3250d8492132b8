"""A verdict depends on no units and no origin, and a success stays put."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from battery import Spy, close, rosenbrock
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso

import jaxopt_fo as fo
from jaxopt_fo import Status
from jaxopt_fo.backend.versions import enable_x64

pytestmark = pytest.mark.old_cpu


@pytest.fixture(params=["float32", "float64"])
def dtype(request, single):
    with enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def convex(z, A, centre, xp=jnp):
    return xp.sum((A @ (z - centre)) ** 2) / 2 + xp.sum(xp.sqrt(1 + (z - centre) ** 2))


def family(kind, seed, dtype, n=5):
    """A problem in natural units with its solution, and the same in others, as a solver."""
    rng = np.random.default_rng(seed)
    A, centre = np.eye(n) + rng.normal(size=(n, n)) / 2, rng.normal(size=n)
    weight, limit = 0.5 * (kind == "prox"), 0.7 if kind == "bounds" else np.inf
    split = lambda v: convex(v[:n] - v[n:], A, centre, np) + weight * v.sum()
    both = scipy.optimize.minimize(
        split, np.zeros(2 * n), jac="cs", bounds=[(0, limit)] * 2 * n, tol=1e-15
    ).x
    scale, units = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-3, 3, n)
    digits = 2 if dtype == "float32" else 7
    origin = units * rng.choice([0, 1, -1], n) * 10 ** rng.uniform(0, digits, n) * (kind != "prox")
    fun = lambda x: scale * convex((x - origin) / units, A, centre)
    options = {
        "free": {},
        "bounds": {"bounds": (origin - limit * units, origin + limit * units)},
        "prox": {"prox": fo.prox.l1(scale * weight / units)},
    }[kind]
    solve = lambda x0, **more: fo.minimize(fun, x0, **options, **more)
    natural = lambda x: (np.asarray(x, float) - origin) / units
    return solve, origin + units * rng.normal(size=n), natural, both[:n] - both[n:], scale


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["free", "bounds", "prox"])
def test_no_units_or_origin_change_the_outcome_and_a_success_stays_put(kind, dtype):
    accuracy, failures = 3e-3 if dtype == "float32" else 1e-5, []
    for seed in range(14):
        solve, x0, natural, truth, scale = family(kind, seed, dtype)
        result = solve(x0)
        if not result.success:
            failures.append(seed)
            continue
        assert result.residual <= result.tol, seed
        assert np.abs(natural(result.x) - truth).max() <= accuracy, seed
        for again in (solve(result.x), solve(result.x, tol=0.0, max_steps=200)):
            assert np.abs(natural(again.x) - natural(result.x)).max() <= accuracy, seed
            assert abs(again.value - result.value) <= accuracy * scale / 10, seed
    assert len(failures) <= (2 if dtype == "float32" else 0)  # there about one in fifty stalls


@pytest.mark.slow
def test_a_lasso_in_raw_units_costs_little_more(dtype):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, units = (
            rng.normal(size=(200, 60)) + rng.normal(size=(200, 1)),
            10 ** rng.uniform(-3, 3, 60),
        )
        y = X[:, :3] @ rng.normal(size=3) + rng.normal(size=200)
        peer = Lasso(0.05, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(X, y).coef_
        fun = lambda w: jnp.mean((X / units @ w - y) ** 2) / 2
        result = fo.minimize(fun, np.zeros(60), prox=fo.prox.l1(0.05 / units))
        assert result.success and result.evaluations <= 200, seed
        close(np.asarray(result.x) / units, peer, 1e-5 if dtype == "float64" else 1e-3)


@pytest.mark.slow
@pytest.mark.x64
def test_a_constant_in_the_value_hides_no_soft_variable():
    result = fo.minimize(lambda x: 1e4 + (x[0] - 1) ** 2 + 1e-10 * (x[1] - 1) ** 2, [0.0, 0.0])
    assert result.success
    close(result.x, [1, 1], 1e-5)


@pytest.mark.slow
def test_a_peak_far_from_the_origin(dtype):
    t = np.linspace(-10, 10, 81)
    peak = lambda p, t, xp=jnp: p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)
    for seed in range(5):
        y = peak([5, 0.7, 2], t, np) + np.random.default_rng(seed).normal(size=81) / 9
        peer = scipy.optimize.least_squares(lambda p: peak(p, t, np) - y, [4, 0, 1.5], xtol=1e-14).x
        for t0 in (0, 2000 if dtype == "float32" else 2.46e6):
            result = fo.minimize(lambda p: jnp.sum((peak(p, t + t0) - y) ** 2), [4, t0, 1.5])
            assert result.success, (seed, t0)
            close(np.asarray(result.x, float) - [0, t0, 0], peer, 3e-4)


@pytest.mark.slow
def test_a_warm_lasso_path(single):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 500)) + rng.normal(size=(200, 1))
    y = X[:, :10] @ rng.normal(size=10) + rng.normal(size=200) / 2
    x, peer = np.zeros(500), Lasso(fit_intercept=False, warm_start=True, tol=1e-10, max_iter=10**6)
    for weight in np.abs(X.T @ y).max() / 200 * np.geomspace(1, 1e-2, 50):
        fun = lambda w: jnp.mean((X @ w - y) ** 2) / 2
        result = fo.minimize(fun, x, prox=fo.prox.l1(weight))
        x = result.x
        assert result.success
        assert np.abs(x - peer.set_params(alpha=weight).fit(X, y).coef_).max() <= 3e-4, weight


@pytest.mark.slow
def test_a_faint_penalty_is_not_overlooked(dtype):
    X = np.random.default_rng(0).normal(size=(40, 100))
    fun = lambda w: jnp.mean((X @ w - X[:, :4].sum(1)) ** 2) / 2
    faint, clear = (
        fo.minimize(fun, np.zeros(100), prox=fo.prox.l1(weight), max_steps=1000)
        for weight in (1e-7, 1e-2)
    )
    assert clear.success and np.sum(np.abs(clear.x) > 0.1) == 4
    assert not faint.success and np.sum(np.abs(faint.x) > 1e-4) > 4  # it is still on its way
    if dtype == "float64":  # float32 loses such a penalty in the rounding of the misfit
        patient = fo.minimize(fun, np.zeros(100), prox=fo.prox.l1(1e-5))
        assert patient.success
        close(patient.x, [1] * 4 + [0] * 96, 1e-4)


@pytest.mark.slow_cases
@pytest.mark.parametrize("method", [None, fo.gradient_descent(0.02), optax.sgd(0.02)])
def test_a_saddle_is_left_downhill(method, dtype):
    for x0 in ([0.0, 0.0], [3.0, 0.0]):
        result = fo.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), x0, method)
        assert result.success
        close(abs(result.x), [1, 1], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 4, 30])
def test_a_saddle_with_one_way_down(n, dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A = Q * np.r_[-0.5, rng.uniform(0.5, 2, n - 1)] @ Q.T
        result = fo.minimize(lambda x: x @ A @ x / 2 + jnp.sum(x**4), np.zeros(n))
        assert result.success
        assert np.linalg.eigvalsh(A + np.diag(12 * result.x**2))[0] > 0, seed


@pytest.mark.slow
@pytest.mark.parametrize("squares", [True, False])
def test_parts_that_begin_alike_come_apart(squares, dtype):
    t = np.linspace(0, 5, 60)
    for slow, fast in np.random.default_rng(0).uniform([0.2, 2], [0.5, 4], (10, 2)):
        y = np.exp(-slow * t) + 2 * np.exp(-fast * t)
        residuals = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y
        fun = fo.sum_of_squares(residuals) if squares else lambda p: jnp.sum(residuals(p) ** 2)
        result = fo.minimize(fun, np.ones(4))
        assert result.success
        close(np.sort(result.x[1::2]), [slow, fast], 2e-3)


@pytest.mark.slow
def test_a_saddle_with_a_flat_direction_is_left(dtype):
    """Where two Gaussians coincide, their weights do not matter; and x[3] never does."""

    def mixture(p):
        terms = jax.nn.log_sigmoid(p[0] * np.array([1.0, -1.0])) - p[3:]
        squares = ((data[:, None] - p[None, 1:3]) / jnp.exp(p[None, 3:])) ** 2
        return -jnp.mean(jax.nn.logsumexp(terms[None] - squares / 2, 1))

    rng = np.random.default_rng(0)
    for a in rng.normal(size=20):
        data = np.r_[rng.normal(size=30) - 4, rng.normal(size=70) + 5]
        result = fo.minimize(mixture, np.zeros(5))
        close(np.sort(result.x[1:3]), [data[:30].mean(), data[30:].mean()], 1e-2)
        result = fo.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] * x[2] - a) ** 2, np.zeros(4))
        assert result.success and result.value < 1e-6 * a**2


@pytest.mark.slow
def test_a_first_step_onto_a_plateau_is_taken_back(single):
    """NIST's data set BoxBOD, from Box, Hunter and Hunter (1978), and its certified fit."""
    t, y = np.array([1.0, 2, 3, 5, 7, 10]), np.array([109.0, 149, 149, 191, 213, 224])
    for x0 in [100, 0.75] * (1 + 0.05 * np.random.default_rng(0).normal(size=(3, 2))):
        result = fo.minimize(lambda b: jnp.sum((b[0] * (1 - jnp.exp(-b[1] * t)) - y) ** 2), x0)
        assert result.success
        close(result.x, [213.80940889, 0.54723748542], 1e-3)


@pytest.mark.slow
def test_a_factorisation_from_zeros(dtype):
    M = np.random.default_rng(0).normal(size=(6, 4))
    fun = lambda p: jnp.sum((jnp.outer(*p) - M) ** 2)
    result = fo.minimize(fun, (np.zeros(6), np.zeros(4)))
    assert result.success
    close(result.value, np.sum(np.linalg.svd(M)[1][1:] ** 2), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("power", [2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_slope_is_no_success_where_the_value_falls_nearby(sign, power, dtype):
    fun = lambda x: -((sign * x) ** power)
    assert fo.minimize(fun, 0.0, bounds=sorted([0, sign])).x == sign
    unbounded = fo.minimize(fun, 0.0, max_steps=100)
    assert not unbounded.success and unbounded.value < 0


@pytest.mark.slow
@pytest.mark.x64
def test_a_membrane_under_an_obstacle_is_accepted_at_once():
    """A smooth probe changes the gradient of a Laplacian by next to nothing in many entries."""
    t = np.linspace(0, 1, 62)[1:-1]
    roof = np.minimum.outer(np.minimum(t, 1 - t), np.minimum(t, 1 - t))

    def energy(u):
        stretch = sum(jnp.sum(jnp.diff(jnp.pad(u, 1), axis=k) ** 2) for k in (0, 1))
        return stretch / 2 - 5 * jnp.mean(u)

    result, given = (
        fo.minimize(energy, 0 * roof, bounds=(-roof, roof), tol=tol) for tol in (None, 1e-10)
    )
    assert result.success and result.evaluations <= given.evaluations + 60
    close(result.x, given.x, 1e-6)


@pytest.mark.slow
def test_a_solution_near_the_edge_of_the_domain(dtype):
    result = fo.minimize(lambda x: 1e6 * x - jnp.log(x), 1.0)
    assert result.success
    close(1e6 * result.x, 1.0, 1e-3)


@pytest.mark.slow
def test_redundant_and_unused_variables(dtype):
    t = np.linspace(0, 1, 30)
    fun = lambda p: jnp.sum((p[0] + 3 * p[1] + p[2] * t - np.cos(t)) ** 2)
    result = fo.minimize(fun, np.ones(4))
    assert result.success and result.x[3] == 1
    close(result.value, np.polyfit(t, np.cos(t), 1, full=True)[1][0], 1e-4)


@pytest.mark.slow_cases
@pytest.mark.parametrize("scale", [1e-25, 1e20])
def test_a_scale_whose_square_is_out_of_range(scale, single):
    result = fo.minimize(lambda x: scale * rosenbrock(x), [-1.2, 1.0])
    assert result.success
    close(result.x, [1, 1], 1e-3)


@pytest.mark.slow
def test_the_tolerance_at_a_floor_is_near_the_residual(single):
    X, y = load_digits(return_X_y=True)
    losses = lambda w: optax.softmax_cross_entropy_with_integer_labels(X / 16 @ w, y)
    result = fo.minimize(lambda w: losses(w).sum() + jnp.sum(w**2) / 2, np.zeros((64, 10)))
    assert result.success and result.at_floor
    assert result.residual <= result.tol <= 100 * result.residual


@pytest.mark.slow
def test_a_solve_at_its_floor_ends_soon():
    def likelihood(p, t, y):
        K = jnp.exp(p[0] - (t[:, None] - t[None, :]) ** 2 / jnp.exp(2 * p[1]) / 2)
        L = jnp.linalg.cholesky(K + jnp.exp(p[2]) * jnp.eye(150))
        z = jax.scipy.linalg.solve_triangular(L, y - p[3], lower=True)
        return z @ z / 2 + jnp.sum(jnp.log(jnp.diag(L)))

    def fit(x64, *data):
        with enable_x64(x64):
            return jax.device_get(fo.minimize(likelihood, np.zeros(4), args=data))

    rng, ratios = np.random.default_rng(0), []
    for _ in range(5):
        t = np.sort(rng.uniform(0, 10, 150))
        y = np.sin(t) + 1 + rng.normal(size=150) / 5
        double, single = fit(True, t, y), fit(False, t, y)
        assert double.success and single.success
        close(single.x.astype(float), double.x, 2e-2)
        ratios.append(single.evaluations / double.evaluations)
    assert np.mean(ratios) <= 3


@pytest.mark.slow
def test_probes_are_counted_and_stay_in_the_box():
    spy = Spy(lambda x: jnp.sum((x - np.array([2, 0.5, 0])) ** 2))
    result = fo.minimize(spy, np.array([0.3, 0.9, 0.0]), bounds=(0, 1))
    assert result.status == Status.CONVERGED and result.evaluations == len(spy.points)
    assert np.min(spy.points) >= 0 and np.max(spy.points) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("bits", [7, 10])
def test_products_with_fewer_bits_give_no_false_success(bits, single):
    """A TPU rounds the factors of a product to 7 bits, and a recent GPU to 10."""
    short = lambda a: jax.lax.reduce_precision(jnp.asarray(a), 8, bits)
    product = jax.custom_vjp(lambda X, w: short(X) @ short(w))
    product.defvjp(lambda X, w: (product(X, w), X), lambda X, r: (None, short(r) @ short(X)))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 5)) + seed**2 / 4 * rng.normal(size=(100, 1))
        X = np.asarray(short(X), float)  # no solver can see what rounding does to the data
        y = X @ rng.normal(size=5) + rng.normal(size=100)
        result = fo.minimize(lambda w: jnp.mean((product(X, w) - y) ** 2), np.zeros(5))
        least = np.linalg.lstsq(X, y)[1][0]
        # A success is as good as such products can tell, and says that it is at their floor.
        rounding = np.sum((abs(X) @ abs(result.x) * 2.0**-bits) ** 2)
        excess = np.sum((X @ result.x - y) ** 2) - least
        assert result.success or seed > 0  # the first has no correlation, and is easy
        assert not result.success or (result.at_floor and excess <= rounding)
