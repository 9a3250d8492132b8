"""Solves with sets, penalties and general constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from battery import Spy, bowl, close, each, identical, train
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, lasso_path

import jaxopt_fo as fo
from jaxopt_fo import Constraint, Status

PROXIMAL = {
    "descent": lambda L, prox: fo.gradient_descent(L=L, prox=prox),
    "backtracking": lambda L, prox: fo.gradient_descent(prox=prox),
    "fista": lambda L, prox: fo.nesterov(L=L, restart="gradient", prox=prox),
    "fista_backtracking": lambda L, prox: fo.nesterov(restart="gradient", prox=prox),
    "adaptive": lambda L, prox: fo.adaptive_gradient(prox=prox),
}
BOXED = PROXIMAL | {"lbfgs": lambda L, prox: fo.lbfgs(prox=prox)}
X, Y = load_diabetes(return_X_y=True)
Y = Y - Y.mean()


@pytest.mark.slow_cases
@pytest.mark.x64
@each(PROXIMAL)
def test_lasso_and_elastic_net_match_scikit_learn(make):
    problem = fo.problems.least_squares(X, Y)
    for alpha, share in ((0.3, 1.0), (0.5, 0.99)):
        peer = ElasticNet(alpha, l1_ratio=share, fit_intercept=False, tol=1e-14).fit(X, Y).coef_
        method = make(problem.L, fo.prox.elastic_net(alpha * share, alpha * (1 - share)))
        result = fo.minimize(problem, problem.x0, method, tol=1e-10)
        assert result.success and (peer == 0).any()
        close(result.x, peer, 1e-6)
        identical(result.x == 0, peer == 0)
        close(
            result.value,
            problem(peer) + alpha * (share * abs(peer).sum() + (1 - share) * peer @ peer / 2),
        )


@pytest.mark.slow_cases
@pytest.mark.x64
@each(BOXED)
def test_bounded_least_squares_match_scipy(make):
    problem = fo.problems.least_squares(X, Y)
    for bounds in ((0, np.inf), (-100, 300)):
        peer = scipy.optimize.lsq_linear(X, Y, bounds, method="bvls", tol=1e-14).x
        result = fo.minimize(
            problem, np.full(10, -500.0), make(problem.L, fo.prox.box(*bounds)), tol=1e-10
        )
        assert result.success and bounds[0] == result.x.min() and result.x.max() <= bounds[1]
        close(result.x, peer, 1e-5)


@pytest.mark.slow
@pytest.mark.x64
def test_a_lasso_path_through_sweep():
    alphas, peer, _ = lasso_path(X, Y, alphas=np.geomspace(2, 0.005, 50), tol=1e-14, max_iter=10**5)
    problem = fo.problems.least_squares(X, Y)
    fista = lambda alpha: fo.nesterov(restart="gradient", prox=fo.prox.l1(alpha))
    path = fo.sweep(lambda x, _: problem(x), np.zeros((1, 10)), fista, alphas, tol=1e-11)
    assert path.success.all()
    close(path.x[:, 0], peer.T, 1e-5)
    identical(path.x[:, 0] == 0, peer.T == 0)


def edge(x, linear):
    """−2x₁, or else Σ x^1.5 + x, which is NaN below zero."""
    return jax.lax.cond(linear, lambda: -2 * x[0], lambda: jnp.sum(x**1.5 + x))


@pytest.mark.slow_cases
@each(BOXED)
def test_solutions_on_the_boundary(make):
    solve = lambda x0, linear, *box: fo.minimize(
        edge, x0, make(1.5, fo.prox.box(*box)), args=(np.array(linear),)
    )
    at_once = solve([1, 0.5], True, -1, 1)
    assert at_once.success and at_once.steps == 0 and at_once.x.tolist() == [1, 0.5]
    power = solve([3.0, 0.7], False, 0, 4)
    assert power.success and power.x.tolist() == [0, 0]


@pytest.mark.slow_cases
@each(BOXED)
@pytest.mark.parametrize("dtype", ["float32", float])
def test_a_box_at_any_scale(make, dtype):
    upper = np.array([0.5, 2.0, 2.0])
    for scale in (1e-12, 1.0, 1e12):
        method = make(4 * scale, fo.prox.box(-1, upper))
        result = fo.minimize(bowl, np.full(3, 0.25, dtype), method, args=(scale,))
        assert result.success
        close(result.x, [0.5, 1, 1], 1e-4)


@pytest.mark.slow
def test_the_default_method_never_leaves_the_box():
    spy = Spy(lambda x: jnp.sum(x**1.5) + x[0] + jnp.sum(jnp.cos(x[1:]) * x[:-1]))
    assert fo.minimize(spy, [3.0, 9.0, 1.0, 0.2], bounds=(0, 4)).success
    assert np.min(spy.points) == 0 and np.max(spy.points) == 4


def test_projected_backtracking_by_hand():
    fun, method = (lambda x: 5 * (x - 1) ** 2), fo.gradient_descent(prox=fo.prox.l1())
    trace = fo.run(fun, 0.0, method, 40, record=("x", "evaluations"))
    assert (trace.history.x[1], trace.history.evaluations[1]) == (0.5625, 6)
    close(trace.x, 0.9)


@pytest.mark.slow_cases
@each(BOXED)
def test_the_solution_of_a_training_loop_is_exactly_feasible(make):
    params, state = train(
        make(4.0, fo.prox.box(None, 0.1)), bowl, jnp.array([-77.7, -0.3, 0.05]), 60
    )
    identical(fo.solution(state, params), jnp.full(3, 0.1))


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


@pytest.mark.slow
@pytest.mark.x64
def test_hock_schittkowski_71():
    constraints = [Constraint(jnp.prod, 25), Constraint(lambda x: x @ x, 40, 40)]
    options = {"bounds": (1, 5), "constraints": constraints}
    result = fo.minimize(hs71, [1, 5, 5, 1], **options)
    assert result.success and result.violation <= 2e-8
    close(result.value, 17.0140173, 1e-8)
    close(result.x, [1, 4.74299963, 3.82114998, 1.37940829], 1e-7)
    close(result.multipliers, [-0.55229366, 0.16146856], 1e-6)

    part = fo.minimize(hs71, [1, 5, 5, 1], max_steps=15, **options)
    rest = fo.minimize(hs71, [1, 5, 5, 1], state=part.state, **options)
    assert (part.status, part.steps) == (Status.MAX_STEPS, 15)
    close(rest.x, result.x)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "method",
    [
        None,
        fo.nesterov(restart="gradient"),
        fo.adaptive_gradient(),
        fo.gradient_descent(0.02),
        optax.lbfgs(),
    ],
)
def test_a_circle_with_any_method_inside(method):
    result = fo.minimize(
        jnp.sum, [0.5, -1.5], method, constraints=Constraint(lambda x: x @ x, 2, 2), tol=1e-4
    )
    assert result.success
    close((result.x, result.multipliers), (-np.ones(2), 0.5), 1e-3)


@pytest.mark.slow
def test_two_sided_constraints_and_infeasible_lanes_under_vmap():
    def solve(least):
        rows = Constraint(lambda x: jnp.array([x[0], x[0] + x[1]]), -9, [1, 0])
        both = [rows, Constraint(lambda x: x[0], least)]
        return fo.minimize(
            lambda x: jnp.sum((x - np.array([3, 2])) ** 2) / 2, [0, 0], constraints=both
        )

    result = jax.vmap(solve)(jnp.array([-5.0, 2.0]))
    assert result.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    close(result.x[0], [0.5, -0.5], 1e-4)
    close(result.multipliers[0][0], [0, 2.5], 1e-4)
    assert result.multipliers[1][0] == 0
    close(result.violation[1], 0.5, 1e-2)


@pytest.mark.slow
def test_a_constraint_that_the_bounds_forbid_is_infeasible():
    result = fo.minimize(jnp.square, -3.0, bounds=(None, 0), constraints=Constraint(lambda x: x, 1))
    assert (result.status, result.x, result.violation) == (Status.INFEASIBLE, 0, 1)
