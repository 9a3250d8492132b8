"""Each problem has the constants and the solution that it claims."""

import jax
import numpy as np
import pytest
from battery import close

import jaxopt_fo as fo
from jaxopt_fo import problems

pytestmark = pytest.mark.x64
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(9, 4)), RNG.normal(size=9)
FAMILIES = {
    "log": lambda t: problems.quadratic(10 * t, 6, L=3.0),
    "dense": lambda t: problems.quadratic(10 * t, 6, spectrum="random", dense=True),
    "least_squares": lambda t: problems.least_squares(X, Y, l2=t - 1),
    "logistic": lambda t: problems.logistic_regression(X, Y > 0, l2=t / 10),
    "hard_convex": lambda t: problems.hard_convex(7, L=t),
    "hard_strongly_convex": lambda t: problems.hard_strongly_convex(7, mu=t / 20),
    "cycle": lambda t: problems.heavy_ball_cycle(),
    "huber": lambda t: problems.huber(3, L=t),
    "log_sum_exp": lambda t: problems.log_sum_exp(4, 12, smoothing=1 / t, mu=0.1),
    "rosenbrock": lambda t: problems.rosenbrock(3, steepness=t),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", FAMILIES)
def test_constants_and_solution(name):
    problem = FAMILIES[name](1.0)
    if problem.L is not None:
        points = [problem.x0, *np.random.default_rng(0).normal(size=(20, *problem.x0.shape))]
        hessians = jax.jit(jax.vmap(jax.hessian(problem)))(np.array(points))
        spectra = np.linalg.eigvalsh(hessians.reshape(21, problem.x0.size, -1))
        assert problem.mu - 1e-12 <= spectra.min() and spectra.max() <= problem.L + 1e-12
        if name in ("log", "dense", "least_squares", "cycle"):
            close([spectra.min(), spectra.max()], [problem.mu, problem.L])

    cases = problems.stack([problem, FAMILIES[name](2.0)])
    result = fo.sweep(lambda x, p: p(x), problem.x0[None], fo.adaptive_gradient(), cases, tol=1e-10)
    assert result.success.all()
    if problem.solution is not None:
        close((result.x[:, 0], result.value[:, 0]), (cases.solution, cases.minimum), 1e-7)


def test_a_hard_instance_of_a_million_variables():
    problem = problems.hard_convex(10**6)
    gaps = fo.run(problem, problem.x0, fo.nesterov(L=1), 5).history.value - problem.minimum
    assert (
        np.all(gaps >= fo.theory.lower_bounds(problem, 5)[0].values - 1e-12)
        and gaps[5] < gaps[0] / 2
    )


def test_the_dense_gradient_multiplies_once():
    problem = problems.quadratic(10, 6, dense=True)
    program = jax.jit(lambda x, p: jax.value_and_grad(p)(x)).lower(problem.x0, problem)
    assert program.as_text().count("dot_general") == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: problems.quadratic(0.5), "`kappa`"),
        (lambda: problems.least_squares(X, Y[:3]), "a row for each"),
        (lambda: problems.least_squares(X * np.nan, Y), "NaN"),
        (lambda: problems.logistic_regression(X, np.arange(9)), "0 and 1"),
    ],
)
def test_misuse_names_the_argument(call, words):
    with pytest.raises(ValueError, match=words):
        call()
