"""The iterates of each method, against its recursion written out in NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse.linalg
from battery import close, rosenbrock

import jaxopt_fo as fo

pytestmark = pytest.mark.x64
RULES = ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "hager_zhang"]
D, X0 = np.geomspace(0.01, 1, 8), np.arange(1.0, 9)


def f(x):
    return jnp.sum(D * x**2) / 2


def iterates(method, steps, fun=f, x0=X0):
    return np.asarray(fo.run(fun, x0, method, steps, record="x").history.x)


def momentum_iterates(alphas, betas, nesterov):
    xs = [X0, X0]
    for alpha, beta in zip(alphas, betas, strict=True):
        y = xs[-1] + beta * (xs[-1] - xs[-2])
        xs.append(y - alpha * D * (y if nesterov else xs[-1]))
    return np.array(xs[1:])


def gamma_form(steps):
    gamma = 1.0
    yield 0.0
    for _ in range(steps - 1):
        last, gamma = gamma, max(np.roots([1, gamma**2, -(gamma**2)]))
        yield gamma * (1 / last - 1)


def lambda_form(steps):
    lam = 1.0
    yield 0.0
    for _ in range(steps - 1):
        last, lam = lam, (1 + np.sqrt(1 + 4 * lam**2)) / 2
        yield (last - 1) / lam


def rho_form(steps):
    rho = 0.0
    yield 0.0
    for _ in range(steps - 1):
        last, rho = rho, max(np.roots([-1, rho**2 - 1, 1]))
        yield rho * last**2


@pytest.mark.slow_cases
@pytest.mark.parametrize("form", [gamma_form, lambda_form, rho_form])
def test_the_three_forms_of_the_convex_schedule_give_our_iterates(form):
    betas = list(form(100))
    close(betas[:5], [0, 0, 0.281754, 0.434043, 0.531064], 1e-6)
    expected = momentum_iterates([1] * 100, betas, nesterov=True)
    close(iterates(fo.nesterov(L=1), 100), expected)
    close(iterates(fo.nesterov(L=1, mu=0), 100), expected)
    close(iterates(fo.nesterov(L=1, prox=fo.prox.box(-99, 99)), 100), expected)
    close(iterates(fo.nesterov(fo.backtracking(grow=1)), 100), expected)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("method", "alphas", "beta", "nesterov"),
    [
        (fo.gradient_descent(L=2), 0.5, 0, False),
        (fo.gradient_descent(L=1, mu=0.01), 2 / 1.01, 0, False),
        (fo.gradient_descent(0.3, L=1), 0.3, 0, False),
        (fo.gradient_descent(optax.linear_schedule(1, 0, 20)), 1 - np.arange(20) / 20, 0, False),
        (fo.heavy_ball(L=1, mu=0.01), 4 / 1.1**2, (9 / 11) ** 2, False),
        (fo.heavy_ball(momentum=0.5, L=1, mu=0.01), 4 / 1.1**2, 0.5, False),
        (fo.heavy_ball(fo.backtracking(grow=None), 0.5), 1, 0.5, False),
        (fo.nesterov(L=1, mu=0.01), 1, 9 / 11, True),
        (fo.nesterov(0.5, 0.9, L=1, mu=0.01), 0.5, 0.9, True),
    ],
)
def test_steps_and_momenta(method, alphas, beta, nesterov):
    expected = momentum_iterates(np.broadcast_to(alphas, 20), [beta] * 20, nesterov)
    close(iterates(method, 20), expected, 1e-6)


def test_chebyshev_follows_its_polynomials():
    polynomials = np.polynomial.chebyshev.chebvander
    expected = polynomials((1.01 - 2 * D) / 0.99, 30) / polynomials(1.01 / 0.99, 30)
    close(iterates(fo.chebyshev(L=1, mu=0.01), 30), expected.T * X0)


def test_a_periodic_restart_is_a_fresh_start():
    xs = iterates(fo.nesterov(L=1, restart=7), 14)
    close(xs[7:], iterates(fo.nesterov(L=1), 7, x0=xs[7]))


@pytest.mark.slow_cases
@pytest.mark.parametrize("restart", ["gradient", "function"])
@pytest.mark.parametrize("L", [1.0, None])
def test_restart_finds_the_linear_rate_without_mu(restart, L):
    result = fo.minimize(f, X0, fo.nesterov(L=L, restart=restart), tol=1e-12)
    assert result.success
    assert result.steps <= 1.5 * np.sqrt(100) * np.log(1e13)


def test_triple_momentum_is_the_published_recursion():
    rho = 1 - np.sqrt(0.01)
    alpha, beta = 1 + rho, rho**2 / (2 - rho)
    gamma, delta = rho**2 / ((1 + rho) * (2 - rho)), rho**2 / (1 - rho**2)
    old, new, expected = X0, X0, [X0]
    for _ in range(30):
        old, new = new, new + beta * (new - old) - alpha * D * (new + gamma * (new - old))
        expected.append(new + delta * (new - old))
    close(iterates(fo.triple_momentum(L=1, mu=0.01), 30), np.array(expected))


def test_ogm_is_kim_and_fesslers_with_its_last_step():
    def ogm(steps):
        x, y, theta = X0, X0, 1.0
        for k in range(steps):
            new, following = (
                x - D * x,
                (1 + np.sqrt(1 + (8 if k == steps - 1 else 4) * theta**2)) / 2,
            )
            x = new + (theta - 1) / following * (new - y) + theta / following * (new - x)
            y, theta = new, following
        return x

    close(iterates(fo.optimized_gradient(L=1), 12), np.array([ogm(n) for n in range(13)]))


def test_adaptive_gradient_follows_its_formula():
    xs, size, theta = [X0, X0 - 0.1 * D * X0], 0.1, 1 / 3
    for _ in range(29):
        s = xs[-1] - xs[-2]
        excess = 2 * size**2 * np.sum((D * s) ** 2) / (s @ s) - 1
        theta = min(np.sqrt(2 / 3 + theta), 1 / np.sqrt(excess) if excess > 0 else np.inf)
        size *= theta
        xs.append(xs[-1] - size * D * xs[-1])
    close(iterates(fo.adaptive_gradient(initial=0.1), 30), np.array(xs), 1e-8)


def scipy_cg(steps):
    xs = [X0]
    note = lambda x: xs.append(X0 + x)
    scipy.sparse.linalg.cg(np.diag(D), -D * X0, rtol=0, maxiter=steps, callback=note)
    return np.array(xs)


@pytest.mark.slow_cases
@pytest.mark.parametrize("rule", [*RULES, "lbfgs"])
def test_exact_searches_on_a_quadratic_are_linear_cg(rule):
    search = fo.exact_line_search()
    method = fo.lbfgs(search) if rule == "lbfgs" else fo.conjugate_gradient(search, rule=rule)
    xs = iterates(method, 8)
    close(xs[:7], scipy_cg(6), 1e-7)
    close(xs[8], np.zeros(8), 1e-5)


@pytest.mark.slow_cases
@pytest.mark.parametrize("rule", RULES)
def test_each_cg_rule_has_its_own_beta(rule):
    g0 = D * X0
    g1 = D * (X0 - 1.25 * g0)
    y, p = g1 - g0, -g0
    beta = {
        "fletcher_reeves": g1 @ g1 / (g0 @ g0),
        "polak_ribiere": max(g1 @ y / (g0 @ g0), 0),
        "hestenes_stiefel": max(g1 @ y / (p @ y), 0),
        "dai_yuan": g1 @ g1 / (p @ y),
        "hager_zhang": max((y - 2 * p * (y @ y) / (p @ y)) @ g1 / (p @ y), -0.4),
    }[rule]
    xs = iterates(fo.conjugate_gradient(1.25, rule=rule), 2)
    close((xs[2] - xs[1]) / 1.25, -g1 + beta * p)


@pytest.mark.slow_cases
@pytest.mark.parametrize("n", [5, 50])
def test_lbfgs_is_scipys_two_loop_recursion_after_the_ring_wraps(n):
    fun = lambda x: jnp.sum(np.linspace(0.2, 2, n) * jnp.sqrt(1 + x**2) + 0.1 * x**2)
    xs = iterates(fo.lbfgs(0.5, memory=3), 9, fun, np.linspace(-2, 3, n))
    gs = np.asarray(jax.vmap(jax.grad(fun))(xs))
    for k in range(1, 9):
        S, Y = (np.diff(v[max(k - 3, 0) : k + 1], axis=0) for v in (xs, gs))
        scale = S[-1] @ Y[-1] / (Y[-1] @ Y[-1])
        product = scipy.optimize.LbfgsInvHessProduct(S, scale * Y).matvec(scale * gs[k])
        close(xs[k + 1], xs[k] - 0.5 * product)


def test_armijo_takes_the_first_step_that_passes():
    xs = iterates(
        fo.gradient_descent(fo.backtracking(2, 0.3, 0.2, grow=None)), 10, rosenbrock, X0[:2] / 3
    )
    for x, following in itertools.pairwise(xs):
        g, size = scipy.optimize.rosen_der(x), 2.0
        while rosenbrock(x - size * g) > rosenbrock(x) - 0.2 * size * g @ g:
            size *= 0.3
        close(following, x - size * g)


@pytest.mark.parametrize(
    ("search", "flatness"), [(fo.wolfe(0.1, 0.3), 0.3), (fo.exact_line_search(), 1e-7)]
)
def test_the_wolfe_conditions_hold_at_every_step(search, flatness):
    xs = iterates(fo.gradient_descent(search), 30, rosenbrock, np.array([-1.2, 1.0]))
    for x, following in itertools.pairwise(xs):
        before, after = (scipy.optimize.rosen_der(at) @ (following - x) for at in (x, following))
        assert rosenbrock(following) <= rosenbrock(x) + 0.1 * before
        assert abs(after) <= flatness * -before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "mean", "deviation", "share"),
    [
        (lambda mu: fo.gradient_descent(L=1, mu=mu), 304.8, 43.4, 0),
        (lambda mu: fo.gradient_descent(L=1), 413.2, 61.3, 0.36),
        (lambda mu: fo.gradient_descent(fo.exact_line_search()), 207.9, 30.4, 0.65),
        (lambda mu: fo.heavy_ball(L=1, mu=mu), 53.5, 4.7, 0),
        (lambda mu: fo.heavy_ball(None, (1 - mu**0.5) / (1 + mu**0.5), L=1, mu=mu), 84.4, 1.9, 0),
        (lambda mu: fo.nesterov(None, (1 - mu**0.5) / (1 + mu**0.5), L=1), 59.1, 4.9, 0.51),
        (lambda mu: fo.nesterov(L=1), 135.1, 21.9, 1),
        (lambda mu: fo.conjugate_gradient(fo.exact_line_search()), 31.5, 1.8, 1),
    ],
)
def test_steps_on_random_quadratics_match_the_reference_experiment(make, mean, deviation, share):
    """The reference is of 1,000 draws. A rotation changes nothing for a normal start."""
    rng, draws = np.random.default_rng(0), 150
    spectra = 10 ** rng.uniform(size=(draws, 100))
    spectra = (spectra - spectra.min(1, keepdims=True)) / np.ptp(spectra, axis=1, keepdims=True)
    starts = rng.standard_normal((draws, 100))

    @jax.jit
    def reached(mu):
        def one(spectrum, x0):
            fun = lambda x: jnp.sum((mu + (1 - mu) * spectrum) * x**2) / 2
            return fo.run(fun, x0, make(mu), 1000, record="value").history.value <= 1e-6

        return jax.vmap(one)(spectra, starts)

    steps = np.asarray(reached(0.01)).argmax(axis=1)
    assert abs(steps.mean() - mean) <= 4 * deviation / np.sqrt(draws)
    assert steps.std() == pytest.approx(deviation, rel=0.3)
    margin = 4 * np.sqrt(share * (1 - share) / draws) + 0.01
    assert abs(np.asarray(reached(0.0)).any(axis=1).mean() - share) <= margin


def test_heavy_ball_cycles_where_the_others_converge():
    problem = fo.problems.heavy_ball_cycle()
    for method in (fo.gradient_descent(L=50), fo.nesterov(L=50)):
        close(iterates(method, 2, problem, 3.0), [3, 0.96, 0])
    method = fo.heavy_ball(L=problem.L, mu=problem.mu)
    values = fo.run(problem, 3.0, method, 300).history.value
    assert np.flatnonzero(values > 1e-6)[-1] == 44
    close(
        np.sort(iterates(method, 300, problem, problem.x0)[-3:]),
        np.array([-2208, 792, 2592]) / 1225,
    )
