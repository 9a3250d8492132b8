"""Preconditioners, and objectives that know their rows."""

import contextlib
import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from battery import close, no_compilation, train
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from sklearn.linear_model import Lasso, LogisticRegression

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64

pytestmark = pytest.mark.x64
RNG, N = np.random.default_rng(0), 20_000
TURN = np.linalg.qr(RNG.normal(size=(12, 12)))[0]
H, B = TURN * np.geomspace(1e-4, 1, 12) @ TURN.T, RNG.normal(size=12) / 100
PRECONDITIONED = {
    "lbfgs": fo.lbfgs,
    "cg": fo.conjugate_gradient,
    "hager_zhang": lambda **given: fo.conjugate_gradient(rule="hager_zhang", **given),
}


def quadratic(x):
    return x @ H @ x / 2 - B @ x


@pytest.mark.slow
@pytest.mark.parametrize("name", PRECONDITIONED)
def test_a_preconditioner_leaves_as_many_steps_as_it_leaves_eigenvalues(name):
    M = 1e3 * (np.linalg.inv(H) + np.outer(B, B) * 1e4)
    for given in (M, lambda v: M @ v):
        method = PRECONDITIONED[name](preconditioner=given)
        result = fo.minimize(quadratic, np.zeros(12), method, tol=1e-9)
        assert result.success and result.steps <= 8
        close(result.x, np.linalg.solve(H, B), 1e-6)
    close(train(method, quadratic, jnp.zeros(12), 8)[0], np.linalg.solve(H, B), 1e-6)


def test_a_preconditioner_is_read_afresh_and_gets_the_users_tree():
    d = {"a": np.array([1.0, 100]), "b": np.array(1e4)}
    fun = lambda x: sum(jnp.sum(d[k] * (x[k] - 1) ** 2) for k in d) / 2
    method = fo.lbfgs(preconditioner=lambda v: {k: v[k] / d[k] for k in d})
    solve = lambda: fo.minimize(fun, {"a": np.zeros(2), "b": 0.0}, method, tol=1e-6).steps
    assert solve() == 1
    d["b"] = np.array(1e-2)
    with no_compilation():
        assert solve() == 1


def test_a_preconditioner_with_bounds_and_one_that_is_not_positive_definite():
    root = np.linalg.cholesky(H).T
    peer = scipy.optimize.lsq_linear(root, np.linalg.solve(root.T, B), (-3, 3), "bvls").x
    solve = lambda M: fo.minimize(
        quadratic, 0 * B, fo.lbfgs(preconditioner=M), bounds=(-3, 3), tol=1e-10
    )
    close(solve(np.linalg.inv(H)).x, peer, 1e-6)
    failed = solve(-np.eye(12))
    assert not failed.success and "not positive definite" in failed.message
    with pytest.raises(ValueError, match="no other `prox`"):
        fo.lbfgs(preconditioner=H, prox=fo.prox.l1())


def logit(w, rows, *_):
    return optax.sigmoid_binary_cross_entropy(rows[0] @ w, rows[1])


def table(kind):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(N, 12)) * np.geomspace(1, 0.03, 12) @ TURN
    X[:, 0] = 1
    if kind == "rare dummies":
        X[:, 6:] = rng.random((N, 6)) < 25 / N
    y = 1.0 * (X @ rng.normal(size=12) / 2 + rng.logistic(size=N) > 0)
    if kind == "raw units":
        X[:, 1:] = (X[:, 1:] + 1) * np.geomspace(1e-3, 1e4, 11)
    order = np.argsort(y + X[:, 1] / 1e3) if kind == "sorted" else np.arange(N)
    return X[order], y[order]


def newton(X, y):
    peer = LogisticRegression(C=1e30, solver="newton-cholesky", fit_intercept=False, tol=1e-13)
    sizes = abs(X).max(0)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # about `C`
        return peer.fit(X / sizes, y).coef_[0] / sizes


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_default_needs_few_passes_and_ends_at_the_minimum_of_all_rows(x64):
    for kind in ("correlated", "sorted", "rare dummies", "raw units"):
        X, y = table(kind)
        with enable_x64(x64):
            result = fo.minimize(fo.mean_loss(logit, (X, y)), np.zeros(12))
        assert result.success and result.evaluations <= 70, kind
        close(X @ np.asarray(result.x), X @ newton(X, y), 1e-5 if x64 else 3e-3)


@pytest.mark.slow
def test_separable_classes_and_a_loss_that_is_not_convex():
    X, _ = table("correlated")
    y = 1.0 * (X[:, 1] > 0)
    fun = fo.mean_loss(logit, (X, y), regularizer=lambda w: w @ w / 2 / N)
    peer = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-13).fit(X, y)
    close(fo.minimize(fun, np.zeros(12), tol=1e-10).x, peer.coef_[0], 1e-5)

    t = np.linspace(0, 5, N)
    fun = fo.mean_loss(
        lambda p, r: (p[0] * jnp.sin(p[1] * r[0]) - r[1]) ** 2, (t, 2 * np.sin(1.3 * t))
    )
    result = fo.minimize(fun, [0.1, 1.0])
    assert result.success
    close(result.x, [2, 1.3], 1e-6)


@pytest.mark.slow
def test_l1_and_bounds_keep_the_gain():
    X, y = table("correlated")
    fun = fo.mean_loss(lambda w, r: (r[0] @ w - r[1]) ** 2 / 2, (X, y))
    lasso = fo.minimize(fun, np.zeros(12), prox=fo.prox.l1(1e-3))
    peer = (
        Lasso(1e-3, fit_intercept=False, tol=1e-14, max_iter=10**6, precompute=True).fit(X, y).coef_
    )
    close(lasso.x, peer, 1e-6)
    assert np.array_equal(lasso.x == 0, peer == 0)
    boxed = fo.minimize(fun, np.zeros(12), bounds=(-0.1, 0.3))
    close(boxed.x, scipy.optimize.lsq_linear(X, y, (-0.1, 0.3), "bvls", 1e-14).x, 1e-6)
    assert lasso.success and boxed.success and max(lasso.evaluations, boxed.evaluations) <= 40


def ridge(w, weight):
    return weight * w @ w / 2


@pytest.mark.slow
def test_sweeps_derivatives_constraints_and_errors():
    X, y = table("correlated")
    fun = fo.mean_loss(lambda w, r, _: (r[0] @ w - r[1]) ** 2 / 2, (X, y), regularizer=ridge)
    inverse = lambda weight: np.linalg.inv(X.T @ X / N + weight * np.eye(12))
    best = lambda weight: inverse(weight) @ X.T @ y / N
    grid = fo.sweep(fun, np.zeros((1, 12)), cases=[0.1, 1e-3], tol=1e-10)
    close(grid.x[:, 0], [best(0.1), best(1e-3)], 1e-6)
    solve = lambda weight: fo.minimize(fun, np.zeros(12), args=(weight,), tol=1e-10).x[1]
    close(jax.grad(solve)(0.1), -(inverse(0.1) @ best(0.1))[1], 1e-6)
    plane = fo.Constraint(lambda w, _: w.sum(), 0, 0)
    held = fo.minimize(fun, np.zeros(12), args=(0.1,), constraints=plane, tol=1e-9).x
    close(held, best(0.1) - best(0.1).sum() * inverse(0.1).sum(0) / inverse(0.1).sum(), 1e-6)
    close(fo.covariance(fun, best(0.1), args=(0.1,), scaled=False), inverse(0.1) / N, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_in_context", [False, True])
def test_sharded_rows_stay_on_their_devices(is_in_context):
    X, y = table("sorted")
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))
    with jax.set_mesh(mesh) if is_in_context else contextlib.nullcontext():
        fun = fo.mean_loss(logit, jax.device_put((X, y), NamedSharding(mesh, P("rows"))))
        close(fo.minimize(fun, np.zeros(12), tol=1e-10).x, newton(X, y), 1e-5)
        key = jax.random.key(0)
        assert fo.run(fun, np.zeros(12), optax.sgd(0.5), 50, batch_size=64, key=key).value < 0.65
        gradient = jax.jit(lambda rows, w: jax.grad(dataclasses.replace(fun, rows=rows))(w))
        assert "all-gather" not in gradient.lower(fun.rows, np.zeros(12)).compile().as_text()


def test_the_memory_of_a_gradient_does_not_grow_with_the_rows():
    def scratch(count):
        gradient = jax.jit(
            lambda X, w: jax.grad(fo.mean_loss(lambda w, X: jnp.tanh(X @ w).sum(1), X))(w)
        )
        shapes = jax.ShapeDtypeStruct((count, 8), float), jax.ShapeDtypeStruct((8, 64), float)
        return gradient.lower(*shapes).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10**7) < 1.1 * scratch(10**5)


def test_pandas_and_a_last_chunk_that_is_short():
    X, y = table("correlated")
    frame, w = pd.DataFrame(X[:12_345]), np.ones(12)
    fun = fo.mean_loss(lambda w, r: r["X"] @ w - r["y"], {"X": frame, "y": pd.Series(y[:12_345])})
    close(
        jax.value_and_grad(fun)(w), (np.mean(frame.values @ w - y[:12_345]), frame.values.mean(0))
    )


@pytest.mark.parametrize(
    ("loss", "data", "words"),
    [
        (logit, (np.ones((3, 2)), np.ones(4)), r"equally many rows.*\(3, 4\)"),
        (logit, (np.ones((0, 2)), np.ones(0)), "no rows"),
        (logit, {}, "no rows"),
        (logit, (np.ones((3, 2)), np.array(list("abc"))), r"`data\[1\]`.*numbers"),
        (lambda *a: logit(*a).mean(), (np.ones((3, 2)), np.ones(3)), "one loss for each row"),
    ],
)
def test_misuse_is_named(loss, data, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fo.minimize(fo.mean_loss(loss, data), np.zeros(2))


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "loss",
    [
        lambda m, y: (y - y.mean() - m) ** 2,
        lambda m, y: (jnp.cumsum(y) - m) ** 2,
        lambda m, y: (y - m) ** 2 / len(y),
        lambda m, y: -jax.nn.log_softmax(m * y),
    ],
)
def test_a_loss_that_couples_its_rows_is_refused_by_every_driver(loss):
    fun, descent = fo.mean_loss(loss, np.arange(50.0)), fo.gradient_descent(0.1)
    calls = [
        lambda: fo.minimize(fun, 0.0),
        lambda: jax.jit(lambda m: fo.minimize(fun, m))(0.0),
        lambda: fo.run(fun, 0.0, descent, 1, batch_size=5),
        lambda: fo.sweep(fun, [0.0], descent),
        lambda: fo.standard_errors(fun, 0.0),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="depends on the other rows"):
            call()


def test_each_chunk_draws_its_own_noise():
    rows = 2**19
    fun = fo.mean_loss(lambda m, y, key: m * jax.random.normal(key, y.shape), np.zeros(rows))
    means = jax.lax.map(lambda key: fun(1.0, key=key), jax.random.split(jax.random.key(0), 30))
    assert 0.6 < np.std(means) * rows**0.5 < 1.5
