"""Sets by rows, manifolds, and bounds with another prox."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from battery import close, identical
from jax.test_util import check_grads

import jaxopt_fo as fo
from jaxopt_fo import prox
from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.drivers.task import one_prox

pytestmark = pytest.mark.x64
RNG = np.random.default_rng(0)
V = np.array([[0.3, -1.2, 2.0, 0.7], [0.5, 0.5, 0.5, -0.5], [0.0, 0.0, 0.0, 0.0]])  # ties, zeros
LOWER, UPPER = np.array([0.05, -1, 0, 0.1]), np.array([0.4, 0.3, 0.5, np.inf])


def nearest(v, penalty=lambda x: 0, start=None, **conditions):
    fun = lambda x: np.sum((x - v) ** 2) / 2 + penalty(x)
    start = np.full(len(v), 0.2) if start is None else start
    return scipy.optimize.minimize(fun, start, method="SLSQP", tol=1e-14, **conditions).x


def sums_to_one(x):
    return x.sum() - 1


CORNERS = np.array(np.meshgrid(*4 * [[-1, 1]])).reshape(4, -1).T
BY_ROWS = {
    "simplex": (
        prox.simplex,
        {"bounds": 4 * [(0, None)], "constraints": {"type": "eq", "fun": sums_to_one}},
    ),
    "l1_ball": (prox.l1_ball, {"constraints": {"type": "ineq", "fun": lambda x: 1 - CORNERS @ x}}),
    "l2_ball": (prox.l2_ball, {"constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}),
}


@pytest.mark.parametrize("name", BY_ROWS)
def test_each_slice_is_projected_as_a_general_solver_does(name):
    make, conditions = BY_ROWS[name]
    expected = np.array([nearest(v, **conditions) for v in V])
    close(jax.jit(make(axis=1))(V), expected, 1e-6)
    close(jax.jit(make(axis=-2))({"a": V.T[None]}), {"a": expected.T[None]}, 1e-6)
    with pytest.raises(ValueError, match=r"`axis` is 2.*\(3, 4\)"):
        make(axis=2)(V)


@pytest.mark.slow
def test_bounds_with_a_simplex_or_a_penalty():
    limits, plane = list(zip(LOWER.clip(0), UPPER, strict=True)), {"type": "eq", "fun": sums_to_one}
    expected = np.array([nearest(v, bounds=limits, constraints=plane) for v in V])
    by_rows = jax.jit(one_prox((LOWER, UPPER), prox.simplex(axis=1), V))
    close(by_rows(V), expected, 1e-6)
    close(by_rows(V + 1e9), expected, 1e-6)
    fun = lambda x: jnp.sum((x - V[0]) ** 2) / 2
    solve = lambda given: (
        fo.minimize(fun, np.zeros(4), bounds=(LOWER, UPPER), prox=given, tol=1e-9).x
    )
    close(solve(prox.simplex()), expected[0], 1e-6)
    close(solve(prox.l1(0.4)), [0.05, -0.8, 0.5, 0.3])
    with pytest.raises(ValueError, match="No point"):
        fo.minimize(fun, np.zeros(4), bounds=(0, 0.2), prox=prox.simplex())
    with pytest.raises(ValueError, match=r"fo\.Penalty"):
        fo.minimize(fun, np.zeros(4), bounds=(0, 0.2), prox=prox.l2_ball())


def test_the_nearest_points_of_the_manifolds():
    A = RNG.normal(size=(2, 5, 3))
    close(prox.stiefel()(A), np.array([scipy.linalg.polar(a)[0] for a in A]))
    for frame in prox.stiefel()(np.array([np.zeros((5, 3)), np.ones((5, 3))])):
        close(frame.T @ frame, np.eye(3))
    circle = {"type": "eq", "fun": lambda x: x @ x - 4}
    on_sphere = prox.sphere(2, axis=1)(V)
    close(on_sphere[:2], np.array([nearest(v, start=v, constraints=circle) for v in V[:2]]), 1e-6)
    close(np.linalg.norm(on_sphere[2]), 2.0)
    with pytest.raises(ValueError, match="as many rows"):
        prox.stiefel()(A.mT)


NEW = {
    "simplex": lambda: prox.simplex(axis=0),
    "l1_ball": lambda: prox.l1_ball(axis=0),
    "l2_ball": lambda: prox.l2_ball(axis=0),
    "sphere": lambda: prox.sphere(axis=0),
    "stiefel": prox.stiefel,
    "bounded simplex": lambda: one_prox((0, 0.45), prox.simplex(axis=0), V.T),
    "bounded l1": lambda: one_prox((-0.3, 0.45), prox.l1(0.1), V.T),
    "groups": lambda: prox.group_lasso(0.5, [0, 1, 2]),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", NEW)
def test_derivatives_are_those_of_differences_and_nan_stays_nan(name):
    operator = jax.jit(NEW[name]())
    check_grads(operator, (jnp.asarray(np.random.default_rng(1).normal(size=(4, 3))),), 1)
    if name == "stiefel":  # all singular values are equal
        check_grads(operator, (jnp.eye(4, 3),), 1)
    assert np.isfinite(jax.jacfwd(operator)(V.T)).all()
    broken = operator(np.where(V.T == 2, np.nan, V.T))
    assert np.isnan(broken[2, 0]) and (name == "stiefel" or np.isfinite(broken[:, 1:]).all())


@pytest.mark.slow
def test_groups_along_axes_are_those_of_any_other_labels():
    x, labels = (
        {"a": RNG.normal(size=(5, 3, 2)), "b": RNG.normal(size=(3, 1))},
        np.array([[2], [0], [1]]),
    )
    x["a"][:, 0], x["b"][0] = 0, 0
    quick, general = prox.group_lasso(3.3, labels), prox.group_lasso([3.3] * 3, labels)
    assert type(quick) is not type(general)
    close((quick(x), quick.value(x)), (general(x), general.value(x)))


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_the_least_eigenvalues_of_a_matrix(x64):
    turn, d = np.linalg.qr(RNG.normal(size=(30, 30)))[0], np.linspace(5, 20, 30)
    A, start = turn * d @ turn.T, RNG.normal(size=(30, 3))
    users = prox.projection(lambda x: x / jnp.linalg.norm(x))
    with enable_x64(x64):
        for given, columns in ((prox.sphere(), 1), (users, 1), (prox.stiefel(), 3)):
            result = fo.minimize(lambda x: jnp.sum(x * (A @ x)), start[:, :columns], prox=given)
            assert result.success and result.residual < 1e-3 and result.evaluations < 120
            close(result.value, d[:columns].sum(), 1e-10 if x64 else 1e-5)


@pytest.mark.slow
def test_32_charges_on_a_sphere_as_quickly_as_by_normalising():
    i, j = np.triu_indices(32, 1)
    energy = lambda x: jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1))
    starts = np.random.default_rng(0).normal(size=(8, 32, 3))
    ours = fo.sweep(energy, starts, prox=prox.sphere(axis=1))
    assert ours.success.all()
    close(ours.best().value, 412.261274651, 1e-11)
    normalised = lambda x: energy(x / jnp.linalg.norm(x, axis=1, keepdims=True))
    theirs = fo.sweep(normalised, prox.sphere(axis=1)(starts))
    assert ours.evaluations.mean() < 1.3 * theirs.evaluations.mean()


@pytest.mark.slow
def test_the_derivative_of_an_eigenvector_and_a_start_on_a_saddle():
    A, E = np.diag([100.0, 101, 103]), np.ones((3, 3))
    solve = lambda t, x0: fo.minimize(lambda x: x @ (A + t * E) @ x, x0, prox=prox.sphere())
    close(jax.jacfwd(lambda t: solve(t, np.ones(3)).x)(0.0), [0, -1, -1 / 3], 1e-6)
    result = solve(0.0, np.array([0.0, 1, 0]))
    identical(result.success, True)
    close(result.value, 100.0)
