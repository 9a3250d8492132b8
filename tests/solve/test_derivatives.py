"""Derivatives of solutions, and through runs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import Spy, bowl, close
from jax.experimental.ode import odeint
from sklearn.datasets import load_digits

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.linalg.minres import minres

pytestmark = pytest.mark.x64
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 5)), RNG.normal(size=20)
FISTA = lambda prox: fo.nesterov(L=60, restart="gradient", prox=prox)


def squares(x, y=Y):
    return jnp.sum((X @ x - y) ** 2) / 2


def agrees_with_differences(solve, theta):
    both = jax.jit(jax.jacrev(lambda theta: (solve(theta),) * 2, has_aux=True))
    above, below = both(theta + 1e-5)[1], both(theta - 1e-5)[1]
    change = jax.tree.map(lambda a, b: (a - b) / 2e-5, above, below)
    assert np.abs(jax.tree.leaves(change)[0]).max() > 1e-3
    close(both(theta)[0], change, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_value_that_the_objective_closes_over(x64):
    with enable_x64(x64):
        close(jax.grad(lambda t: fo.minimize(lambda x: (x - 2 * t) ** 2, 0.0).x)(0.7), 2.0)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_first_and_second_derivatives_of_x_value_and_aux(outer, inner):
    def solve(theta):
        fun = lambda x, t: ((x - 1) ** 2 / 2 + t * x**2 / 2, {"product": t * x, "count": 3})
        result = fo.minimize(
            fun, 0.0, fo.gradient_descent(0.4), args=(theta,), has_aux=True, tol=1e-13
        )
        return jnp.array([result.x, result.value, result.aux["product"]])

    first = lambda theta: (inner(solve)(theta),) * 2
    second, first = jax.jit(outer(first, has_aux=True))(1.0)
    close(first, [-1 / 4, 1 / 8, 1 / 4])
    close(second, [1 / 4, -1 / 8, -1 / 4])


def ridge_matrix(w):
    return X.T @ X + w * np.eye(5)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "solve",
    [
        lambda w, y: fo.minimize(lambda x: squares(x, y) + w * x @ x / 2, np.zeros(5), tol=1e-11),
        lambda w, y: fo.linear_cg(
            ridge_matrix(w), X.T @ y, preconditioner=lambda v: v / np.arange(1, 6)
        ),
    ],
)
def test_ridge_and_linear_cg_have_the_closed_form(solve):
    expected = jax.jacrev(lambda w, y: jnp.linalg.solve(ridge_matrix(w), X.T @ y), (0, 1))(2.0, Y)
    close(jax.jit(jax.jacrev(lambda w, y: solve(w, y).x, (0, 1)))(2.0, Y), expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prox",
    [
        fo.prox.l1,
        lambda t: fo.prox.box(-0.1, t / 20),
        lambda t: fo.prox.l2_ball(t / 10),
        fo.prox.simplex,
    ],
)
def test_the_numbers_of_a_prox(prox):
    def solve(theta):
        result = fo.minimize(squares, np.zeros(5), FISTA(prox(theta)), args=(theta * Y,), tol=1e-13)
        return result.x, result.value

    agrees_with_differences(solve, 1.5)


@pytest.mark.slow
def test_bounds_and_general_constraints():
    def solve(t):
        rows = lambda x: jnp.array([x @ x + t * x[0], jnp.sum(x), x[1]])
        constraint = fo.Constraint(rows, jnp.array([-9, t, -9]), jnp.array([t, t, 9]))
        result = fo.minimize(
            squares, np.zeros(5), bounds=(t / 9, None), constraints=constraint, tol=1e-11
        )
        return result.x, result.value, result.multipliers

    agrees_with_differences(solve, 0.4)


@pytest.mark.slow
def test_complex_parameters():
    solve = lambda t: (
        fo.minimize(lambda z: jnp.abs((1 + 1j) * z - 2j * t) ** 2, 0j, fo.gradient_descent(0.2)).x
    )
    close(jax.grad(lambda t: ((3 - 1j) * solve(t)).real)(1.0), 4.0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_an_untrustworthy_derivative_is_nan(mode):
    method = fo.gradient_descent(0.1)
    solve = lambda t, steps: fo.minimize(lambda x: (x - t) ** 2, 0.0, method, max_steps=steps).x
    slopes = jax.vmap(mode(solve))(jnp.ones(2), jnp.array([3, 500]))
    assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(1)
    flat = lambda t: fo.minimize(lambda x: x[0] ** 4 - t * x[0] + x[1] ** 2, [0, 0], method).x[0]
    assert np.isnan(mode(flat)(0.0))


def test_run_differentiates_through_its_steps():
    final = lambda step: fo.run(jnp.square, 1.0, fo.gradient_descent(step), 5).x
    close(jax.grad(final)(0.1), -10 * 0.8**4)
    for make in (fo.heavy_ball, fo.nesterov):
        agrees_with_differences(
            lambda m: fo.run(bowl, np.zeros(3), make(0.1, m), 6).history.value, 0.5
        )


@pytest.mark.x64
def test_run_differentiates_through_a_quasi_newton_memory():
    method, x0 = fo.lbfgs(0.5, memory=2, scaling="diagonal"), np.zeros((2, 2))
    shifted = lambda x, shift: bowl(x - shift)
    agrees_with_differences(lambda shift: fo.run(shifted, x0, method, 4, args=(shift,)).value, 0.5)


@pytest.mark.slow_cases
@pytest.mark.parametrize(("x64", "soft"), [(False, 1e-6), (True, 1e-14)])
def test_a_soft_variable_gets_its_derivative(x64, soft):
    fun = lambda x, t: (x[0] - t) ** 2 + soft * (x[1] - t) ** 2
    solve = lambda t: fo.minimize(fun, np.ones(2), fo.gradient_descent(0.5), args=(t,), tol=1e-10).x
    with enable_x64(x64):
        close(jax.jacfwd(solve)(1.0), [1, 1], 1e-4)


AROUND = pytest.mark.parametrize("around", [jax.jit, lambda f: f], ids=["jit", "bare"])


@pytest.mark.slow
@AROUND
def test_a_fit_whose_objective_has_no_forward_mode(around):
    """y′ = −cky from a must reach d at time 1, so k = log(a/d)/c."""

    def solve(a, c, d):
        times = jnp.array([0.0, 1.0])
        end = lambda k: odeint(lambda y, t: -c * k * y, a, times, rtol=1e-11, atol=1e-11)[1]
        fun = lambda k: (end(k) - d) ** 2 + d**2
        result = fo.minimize(fun, 0.7, fo.gradient_descent(2.0), tol=1e-8)
        return jnp.array([result.x, result.value])

    slopes = around(jax.jacrev(solve, (0, 1, 2)))(1.0, 1.0, 0.5)
    close(np.array(slopes), np.array([[1, 0], [-np.log(2), 0], [-2, 1]]), 1e-5)


@AROUND
def test_the_derivative_of_the_value_needs_no_hessian(around):
    host = lambda f, x: jax.pure_callback(f, x, x, vmap_method="sequential")
    cosh = jax.custom_vjp(lambda x: host(np.cosh, x))
    cosh.defvjp(lambda x: (cosh(x), x), lambda x, dy: (dy * host(np.sinh, x),))
    solve = lambda t: fo.minimize(lambda x: cosh(x) - t * x, 0.0, fo.gradient_descent(0.5))
    with enable_x64(False):
        close(around(jax.grad(lambda t: solve(t).value))(0.5), -np.arcsinh(0.5))
        with pytest.raises(ValueError, match="second derivatives"):
            around(jax.grad(lambda t: solve(t).x))(0.5)


def columns(kind, rng):
    """A matrix whose AᵀA is of a kind. Where that has zeros, they come by cancellation."""
    Q, R = np.linalg.qr(rng.normal(size=(60, 6)))[0], np.triu(rng.uniform(0.2, 0.5, (6, 6)), 1)
    kept = {"diagonal": 0, "block": np.kron(np.eye(2), np.ones((3, 3))), "sparse": np.eye(6, k=1)}
    return Q @ (np.eye(6) + R * kept.get(kind, 1)) * 10 ** rng.uniform(-1, 1, 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x64", "mode", "around"),  # each two of the three choices meet in every way
    [
        (True, jax.jacrev, jax.jit),
        (True, jax.jacfwd, lambda f: f),
        (False, jax.jacrev, lambda f: f),
        (False, jax.jacfwd, jax.jit),
    ],
)
def test_a_linear_fit_has_the_pseudo_inverse_as_its_derivative(x64, mode, around):
    fun, rng = (lambda x, A, y: jnp.sum((A @ x - y) ** 2)), np.random.default_rng(0)
    with enable_x64(x64):
        slopes = around(mode(lambda y, A: fo.minimize(fun, np.zeros(6), args=(A, y)).x))
        for kind in ("diagonal", "block", "sparse", "dense") * 3:
            A = columns(kind, rng)
            rows = np.linalg.norm(A, axis=0)[:, None]
            close(rows * np.asarray(slopes(rng.normal(size=60), A)), rows * np.linalg.pinv(A))


def test_a_search_in_run_has_forward_mode_and_says_so():
    final = lambda t: fo.run(lambda x: 5 * (x - t) ** 2, 0.0, fo.gradient_descent(), 1).x
    close(jax.jacfwd(final)(1.0), 10 / 16)
    with pytest.raises(ValueError, match=r"line search.*jax\.jvp"):
        jax.grad(final)(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_way_to_a_solution_has_no_derivative_and_spoils_none(mode):
    def solve(t, x0, **options):
        fun, method = (lambda x: (x - t) ** 2), fo.gradient_descent(0.25)
        return fo.minimize(fun, x0, method, tol=1e-9, max_steps=50, **options)

    def warm(t):
        step = lambda state, k: ((r := solve(k * t, 0.0, state=state)).state, r.x)
        return jax.lax.scan(step, solve(t, 0.0).state, jnp.array([2.0, 3.0]))[1].sum()

    for part in (lambda r: r.history.value[1], lambda r: r.state.params):
        assert np.isnan(mode(lambda *a: part(solve(*a, record="value")), (0, 1))(1.0, 0.0)).all()
    close(mode(warm)(1.0), 5.0)


def test_an_adaptive_step_does_not_grow_once_the_problem_is_solved():
    final = lambda c: (
        fo.run(lambda x: (x - c) ** 2 / 2, 0.0, fo.adaptive_gradient(), 200, record=()).x
    )
    close(jax.grad(final)(1.2), 1.0)


def test_the_derivative_through_adaptive_steps_outlasts_their_noise():
    fun = lambda x, c: jnp.sum(np.array([1.0, 10, 30]) * (x - c * np.array([1, 0.3, -2.1])) ** 2)
    final = lambda c: fo.run(fun, np.zeros(3), fo.adaptive_gradient(), 2000, args=(c,), record=()).x
    slopes = jax.jit(jax.jacrev(final))
    for c in 1.2, 0.77, 31.0:
        close(slopes(c), [1, 0.3, -2.1], 1e-2)


@pytest.mark.slow
def test_of_many_derivatives_that_of_least_norm_is_given():
    solve = lambda b, a: fo.minimize(lambda x: (a @ x - b) ** 2, np.zeros(2), tol=1e-2).x
    slopes = jax.jit(jax.jacfwd(solve))
    for a in np.array([[1.0, 10], [3, 200]]):
        np.testing.assert_allclose(slopes(1.0, a), a / (a @ a), 1e-3)


@pytest.mark.slow
def test_a_faint_ridge_beside_a_free_intercept(single):
    X, y = load_digits(return_X_y=True)

    def loss(p, rows):
        logits = X[rows] / 16 @ p[0] + p[1][None]
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    @jax.jit
    @jax.value_and_grad
    def validation(log_ridge):
        fun = lambda p: loss(p, np.s_[::2]) + jnp.exp(log_ridge) * jnp.sum(p[0] ** 2) / 2
        return loss(fo.minimize(fun, (np.zeros((64, 10)), np.zeros(10))).x, np.s_[1::2])

    difference = (validation(-9.75)[0] - validation(-10.25)[0]) / 0.5
    np.testing.assert_allclose(validation(-10.0)[1], difference, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2])
def test_a_minimiser_with_no_curvature_has_its_derivative_or_nan(n):
    def total(a):
        fun = lambda x: (x.sum() - a) ** 4 + (x.sum() - 2 * a) ** 4 + jnp.sum(jnp.diff(x) ** 2)
        return fo.minimize(fun, np.zeros(n)).x.sum()

    for mode in jax.jacfwd, jax.grad:
        assert np.isnan(slope := mode(total)(0.0)) or slope == pytest.approx(1.5)
    close(jax.jacfwd(total)(1.0), 1.5, 1e-3)


def test_minres_stops_at_the_part_of_b_that_a_singular_matrix_cannot_remove(single):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    A, x = basis * np.r_[0, np.geomspace(0.01, 1, 199)] @ basis.T, basis[:, 1:].sum(1)
    b, spy = jnp.asarray(A @ x + 1e-2 * basis[:, 0]), Spy(lambda v: jnp.asarray(A) @ v)
    found = minres(spy, b, lambda v: v, 1e-6, 5000, rough=0.05)
    assert len(spy.points) < 150
    close(basis[:, 1:].T @ found, np.ones(199), 0.05)
