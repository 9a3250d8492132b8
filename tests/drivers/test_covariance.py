"""Standard errors are right, or visibly absent."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from battery import close
from sklearn.datasets import load_breast_cancer

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64

T = np.linspace(0, 4, 40)
LINE = fo.sum_of_squares(lambda p, y, w=1.0: w * (p[0] * T + p[1] - y))


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T)


@pytest.mark.parametrize(
    "wrap", [jax.jit, functools.partial, lambda f: lambda *args: jax.jit(f)(*args)]
)
def test_a_wrapped_sum_of_squares_is_not_taken_for_a_likelihood(wrap):
    with pytest.raises(TypeError, match="hides its rows"):
        fo.standard_errors(wrap(fo.sum_of_squares(jnp.subtract)), 0.0, args=(np.ones(3),))


def test_a_likelihood_may_be_made_of_a_sum_of_squares():
    A = np.column_stack([T, np.ones(40)])
    close(fo.covariance(lambda p: LINE(p, T) / 2 / 9, [1.0, 0.0]), 9 * np.linalg.inv(A.T @ A))


def test_a_logit_on_raw_columns_in_float32(single):
    X, y = load_breast_cancer(return_X_y=True)
    X, w = np.column_stack([np.ones(len(y)), X[:, :10]]), np.zeros(11)
    for _ in range(15):  # Newton's method, in float64
        p = scipy.special.expit(X @ w)
        hessian = X.T * (p * (1 - p)) @ X
        w = w - np.linalg.solve(hessian, X.T @ (p - y))
    logit = lambda w: jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))
    np.testing.assert_allclose(
        fo.standard_errors(logit, w), np.sqrt(np.diag(np.linalg.inv(hessian))), 5e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("form", ["squares", "likelihood", "normal equations"])
def test_an_intercept_and_both_dummies_on_many_rows(form, x64):
    fun = {
        "squares": fo.sum_of_squares(lambda w, X, y: X @ w - y),
        "likelihood": lambda w, X, y: jnp.sum((X @ w - y) ** 2) / 2,
        "normal equations": lambda w, X, y: w @ (X.T @ X) @ w / 2 - y @ X @ w,
    }[form]
    for seed in range(30):
        rng = np.random.default_rng(seed)
        group, (t, y) = (
            rng.uniform(size=10_000) < rng.uniform(0.1, 0.9),
            rng.normal(size=(2, 10_000)),
        )
        X = np.column_stack([np.ones(10_000), group, ~group, t])
        with enable_x64(x64):
            errors = fo.standard_errors(fun, np.linalg.lstsq(X, y)[0], args=(X, y), scaled=False)
        slope_error = np.linalg.inv(X[:, 1:].T @ X[:, 1:])[2, 2] ** 0.5
        np.testing.assert_allclose(errors, [np.inf, np.inf, np.inf, slope_error], 1e-3)


@pytest.mark.slow
def test_a_bent_valley_of_minimisers_is_open(single):
    fun = lambda p, y: jnp.sum((p[0] * p[1] + p[2] * T - y) ** 2) / 2
    for y in np.random.default_rng(0).normal(2, 1, (30, 40)):
        (slope, level), known = np.polyfit(T, y, 1, cov="unscaled")
        errors = fo.standard_errors(fun, [3.0, level / 3, slope], args=(y,))
        np.testing.assert_allclose(errors, [np.inf, np.inf, known[0, 0] ** 0.5], 1e-3)


def test_an_error_whose_square_is_out_of_range(single):
    y = 1e-21 * np.sin(T**2)
    x, known = np.polyfit(T, y, 1, cov=True)
    np.testing.assert_allclose(fo.standard_errors(LINE, x, args=(y,)), np.diag(known) ** 0.5, 1e-4)


@pytest.mark.slow_cases
@pytest.mark.parametrize(("loss", "outlier"), [("cauchy", 0), ("huber", 0), ("soft_l1", 999)])
def test_robust_errors_are_about_the_spread_over_new_samples(loss, outlier):
    scale = 0.1  # twice the noise
    rng = np.random.default_rng(0)
    data = decay([3, 0.7], np) + rng.normal(size=(400, 40)) / 20
    data[np.arange(400), rng.integers(40, size=400)] += outlier
    peer = lambda y: scipy.optimize.least_squares(
        lambda p: decay(p, np) - y, [3, 0.7], loss=loss, f_scale=scale, ftol=1e-14
    )
    fits = np.array([peer(y).x for y in data])
    fun = fo.sum_of_squares(lambda p, y: decay(p) - y, loss=loss, scale=scale)
    errors = jax.vmap(lambda p, y: fo.standard_errors(fun, p, args=(y,)))(fits, data)
    shares = np.median(errors, axis=0) / fits.std(axis=0)
    assert shares.min() > 0.8 and shares.max() < 1.2


def test_the_sandwich_of_a_complex_mean():
    """Within its scale Huber's loss is a square, and the sandwich is that of the sample mean."""
    z = np.random.default_rng(0).normal(size=(2, 25)) * [[1], [3]]
    fun = fo.sum_of_squares(lambda m: m[0] + 1j * m[1] - (z[0] + 1j * z[1]), loss="huber", scale=99)
    close(fo.covariance(fun, z.mean(axis=1)), np.cov(z) / 25)


def test_a_robust_fit_with_no_curvature_has_no_errors():
    fun = fo.sum_of_squares(lambda m: m - np.array([-3.0, 4.0]), loss="huber")
    assert fo.standard_errors(fun, 0.3) == np.inf


def test_padding_is_no_degree_of_freedom():
    y, weights = np.sin(T**2), 1.0 * (np.arange(40) < 8)
    x, known = np.polyfit(T[:8], y[:8], 1, cov=True)
    close(fo.covariance(LINE, x, args=(y, weights)), known)


def test_a_parameter_on_its_bound_is_held():
    y = np.sin(T**2)
    x, bounds = [0.0, y.mean()], ([0, None], [0, None])
    close(fo.standard_errors(LINE, x, args=(y,), bounds=bounds), [0, y.std(ddof=1) / 40**0.5])

    # The groups scatter less than their own noise, so their variance is on its bound.
    groups = lambda p: jnp.sum((y / 9 - p[0]) ** 2 / (1 + p[1]) + jnp.log(1 + p[1])) / 2
    held = fo.covariance(groups, [y.mean() / 9, 0.0], bounds=([None, 0], None))
    close(held, [[1 / 40, 0], [0, 0]])


def test_the_errors_of_a_likelihood_have_a_derivative():
    errors = lambda c: fo.standard_errors(lambda x: c * x @ x / 2, np.zeros(2))[0]
    close(jax.grad(errors)(4.0), -1 / 16)


def regression(rows=9000):
    draw = np.random.default_rng(0)
    X = np.column_stack([np.ones(rows), draw.normal(size=(rows, 2)) * [1, 300]])
    return X, X @ [5, 2, 0.1], draw.normal(size=rows)


def squared_errors(X, y, factor=1.0):
    return fo.mean_loss(lambda w, rows: factor * (rows[0] @ w - rows[1]) ** 2, (X, y))


@pytest.mark.slow
def test_the_errors_of_a_mean_loss_are_those_of_least_squares_whatever_its_factor():
    X, truth, noise = regression()
    w, (left,) = np.linalg.lstsq(X, y := truth + 50 * noise)[:2]
    inverse = np.linalg.inv(X.T @ X)
    for factor in 1.0, 1e-6:
        errors = fo.standard_errors(squared_errors(X, y, factor), w)
        np.testing.assert_allclose(errors, np.sqrt(np.diag(inverse) * left / (len(X) - 3)), 0.04)
    known = fo.standard_errors(squared_errors(X, y, 1 / (2 * 50**2)), w, scaled=False)
    np.testing.assert_allclose(known, 50 * np.sqrt(np.diag(inverse)), 1e-3)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "make", [squared_errors, lambda X, y: fo.sum_of_squares(lambda w: X @ w - y)]
)
def test_the_sandwich_is_whites(make):
    X, truth, noise = regression()
    w = np.linalg.lstsq(X, y := truth + noise * X[:, 1] ** 2)[0]
    pulls = np.linalg.solve(X.T @ X, X.T * (X @ w - y))
    white = np.sqrt(np.sum(pulls**2, axis=1) * len(X) / (len(X) - 3))
    np.testing.assert_allclose(fo.standard_errors(make(X, y), w, sandwich=True), white, 1e-3)


def test_an_objective_that_hides_its_rows_is_refused():
    fun = fo.mean_loss(lambda m, y: (y - m) ** 2, T)
    for hidden in jax.jit(fun), lambda m: fun(m):
        with pytest.raises(TypeError, match="wraps a `mean_loss`"):
            fo.standard_errors(hidden, 1.0)
    with pytest.raises(TypeError, match="`sandwich` needs"):
        fo.covariance(jnp.square, 0.0, sandwich=True)


@pytest.mark.slow
def test_the_errors_of_a_hill_curve_with_a_dose_of_zero(single):
    doses = np.r_[0, np.geomspace(0.01, 100, 11)]
    hill = lambda t, low, high, half, power: low + (high - low) / (1 + (t / half) ** power)
    y = hill(doses, 0.1, 1, 2, 0.7) + np.random.default_rng(0).normal(size=12) / 100
    p, peer = scipy.optimize.curve_fit(hill, doses, y, [0.1, 1, 2, 0.7])
    errors = fo.standard_errors(fo.sum_of_squares(lambda p: hill(doses, *p) - y), p)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(peer)), 1e-3)
