"""L-BFGS with any prox, penalties on c(x), and full-memory BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from battery import close, identical, rosenbrock, train
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, QuantileRegressor

import jaxopt_fo as fo
from jaxopt_fo import Penalty, prox
from jaxopt_fo.backend.versions import enable_x64

pytestmark = pytest.mark.x64
X, Y = load_diabetes(return_X_y=True, scaled=False)
START = {"w": np.zeros(10), "b": 0.0}
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 9)) * np.geomspace(0.1, 1, 9), RNG.normal(size=12)


def errors(p):
    return X @ p["w"] + p["b"] - Y


def squares(x):
    return jnp.sum((A @ x.ravel() - B) ** 2) / 2


def near(x, y):
    return jnp.sum((x - y) ** 2) / 2


@pytest.mark.slow
def test_the_lasso_on_raw_data_matches_scikit_learn():
    fun = lambda p: jnp.mean(errors(p) ** 2) / 2
    for alpha in (1.0, 10.0, 100.0):
        peer = Lasso(alpha, tol=1e-14, max_iter=10**6).fit(X, Y)
        result = fo.minimize(fun, START, prox=prox.per_leaf({"w": prox.l1(alpha), "b": None}))
        assert result.success and result.evaluations <= 3000
        close(result.x, {"w": peer.coef_, "b": peer.intercept_}, 1e-5)
        identical(result.x["w"] == 0, peer.coef_ == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "operator", [prox.simplex(), prox.group_lasso(0.3, [0, 1, 2]), prox.nuclear_norm(0.1)]
)
def test_other_proxes_reach_a_fixed_point_in_few_evaluations(operator):
    result = fo.minimize(squares, np.zeros((3, 3)), prox=operator)
    assert result.success and result.evaluations < 80
    close(operator(result.x - jax.grad(squares)(result.x)), result.x, 1e-7)


@pytest.mark.slow
def test_float32_reaches_the_same_point():
    expected = fo.minimize(squares, np.zeros(9), fo.nesterov(L=50), prox=prox.l1_ball(), tol=1e-9).x
    with enable_x64(False):
        result = fo.minimize(
            lambda x: near(A.copy() @ x, B.copy()), np.zeros(9), prox=prox.l1_ball()
        )
    assert result.success
    close(result.x, expected, 1e-4)


@jax.custom_vjp
def opaque(x):
    return jnp.maximum(x, 0)


opaque.defvjp(lambda x: (opaque(x), None), lambda _, g: (g,))


@pytest.mark.slow
def test_a_prox_with_no_derivative_or_no_convexity_still_descends():
    result = fo.minimize(squares, np.zeros(9), prox=prox.projection(opaque), tol=1e-8)
    close(result.x, scipy.optimize.nnls(A, B)[0], 1e-6)
    sparse = prox.projection(lambda x: jnp.where(abs(x) >= jnp.sort(abs(x))[-3], x, 0))
    trace = fo.run(squares, np.arange(9.0), fo.lbfgs(prox=sparse), 30)
    assert np.all(np.diff(trace.history.value) <= 1e-12) and np.count_nonzero(trace.x) == 3
    assert trace.value < squares(np.zeros(9))


@pytest.mark.slow
def test_a_lasso_in_a_training_loop_and_its_derivative():
    peer = Lasso(0.3 / 12, fit_intercept=False, tol=1e-14).fit(A, B).coef_
    params, state = train(fo.lbfgs(prox=prox.l1(0.3)), squares, jnp.zeros(9), 40)
    close(fo.solution(state, params), peer, 1e-8)
    slope = jax.jacfwd(lambda w: fo.minimize(squares, np.zeros(9), prox=prox.l1(w), tol=1e-10).x)(
        0.3
    )
    free = peer != 0
    close(slope[free], -np.linalg.solve((A.T @ A)[free][:, free], np.sign(peer[free])), 1e-7)


@pytest.mark.slow
def test_total_variation_matches_its_dual():
    rng = np.random.default_rng(0)
    y, D = (
        np.repeat(rng.normal(size=8), 25) + 0.3 * rng.normal(size=200),
        np.diff(np.eye(200), axis=0),
    )
    dual = scipy.optimize.lsq_linear(D.T, y, (-1, 1), method="bvls", tol=1e-14).x

    def solve(weight):
        jumps = Penalty(lambda x, y: jnp.diff(x), prox.l1(weight))
        result = fo.minimize(near, 0 * y, args=(y,), penalties=jumps)
        return result.value, result

    slope, result = jax.jit(jax.grad(solve, has_aux=True))(1.0)
    x = y - D.T @ dual
    assert result.success and result.evaluations <= 2000
    close((result.x, result.multipliers), (x, dual), 1e-5)
    close((result.value, slope), (near(x, y) + abs(D @ x).sum(), abs(D @ x).sum()), 1e-6)


@pytest.mark.slow
def test_total_variation_of_an_image():
    rng = np.random.default_rng(0)
    y = np.kron(rng.normal(size=(4, 4)), np.ones((8, 8))) + 0.3 * rng.normal(size=(32, 32))
    edges = Penalty(lambda x, y: (jnp.diff(x, axis=0), jnp.diff(x, axis=1)), prox.l1(0.3))
    result = fo.minimize(near, 0 * y, args=(y,), penalties=edges)
    assert result.success and result.evaluations <= 2000
    # Multipliers within the weight give a lower bound, by duality.
    (pulled,) = jax.linear_transpose(lambda x: edges.c(x, y), y)(result.multipliers)
    assert max(abs(part).max() for part in result.multipliers) <= 0.3 + 1e-9
    close(result.value, np.vdot(pulled, y) - np.vdot(pulled, pulled) / 2, 1e-7)


@pytest.mark.slow
def test_median_regression_matches_scikit_learn():
    peer = QuantileRegressor(alpha=0).fit(X, Y)
    result = fo.minimize(lambda p: 0.0, START, penalties=Penalty(errors, prox.l1()))
    assert result.success
    close(result.x, {"w": peer.coef_, "b": peer.intercept_}, 1e-5)


@pytest.mark.slow
def test_a_semidefinite_constraint_beside_all_else():
    """The least t ≥ 0 with tI − M ⪰ 0 is the largest eigenvalue; the other entry is a lasso's."""
    M = A.T @ A
    result = fo.minimize(
        lambda x: x[0] + (x[1] - 3) ** 2 + (x[2] - 3) ** 2,
        np.zeros(3),
        prox=prox.non_negative_l1(1.0),
        constraints=fo.Constraint(lambda x: x[2], upper=1),
        penalties=[Penalty(lambda x: x[0] * np.eye(9) - M, prox.psd_cone())],
    )
    assert result.success
    close(result.x, [np.linalg.eigvalsh(M)[-1], 2.5, 1], 1e-6)
    close((result.multipliers[0], np.trace(result.multipliers[1][0])), (3.0, -2.0), 1e-5)


@pytest.mark.slow_cases
@pytest.mark.parametrize("self_scaled", [False, True])
def test_bfgs_follows_its_formula(self_scaled):
    trace = fo.run(rosenbrock, [-1.2, 1.0], fo.bfgs(self_scaled=self_scaled), 12, record="x")
    x, H = np.asarray(trace.history.x), None
    g = np.asarray(jax.vmap(jax.grad(rosenbrock))(x))
    for s, y, ahead, following in zip(
        np.diff(x, axis=0), np.diff(g, axis=0), g[1:], np.diff(x[1:], axis=0), strict=False
    ):
        tau = min(1, s @ y / (s @ np.linalg.solve(H, s))) if H is not None and self_scaled else 1
        H = s @ y / (y @ y) * np.eye(2) if H is None else H
        v = s / (s @ y) - H @ y / (y @ H @ y)
        H = (H - np.outer(H @ y, H @ y) / (y @ H @ y) + y @ H @ y * np.outer(v, v)) / tau
        H += np.outer(s, s) / (s @ y)
        close(following / np.linalg.norm(following), -H @ ahead / np.linalg.norm(H @ ahead), 1e-7)
