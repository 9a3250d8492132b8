"""Bounds hold on their classes, are attained where they are tight, and are offered nowhere else."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
from battery import close, each

import jaxopt_fo as fo
from jaxopt_fo import problems, theory
from jaxopt_fo.backend.versions import enable_x64

pytestmark = pytest.mark.x64
FIELDS = ("value", "residual", "x", "params")
EXACT = fo.exact_line_search()
BOUNDED = {
    "descent": lambda L, mu: fo.gradient_descent(L=L),
    "descent_short": lambda L, mu: fo.gradient_descent(0.4 / L),
    "descent_long": lambda L, mu: fo.gradient_descent(2 / (1.01 * L + mu)),
    "armijo": lambda L, mu: fo.gradient_descent(),
    "steepest": lambda L, mu: fo.gradient_descent(EXACT),
    "heavy_ball": lambda L, mu: fo.heavy_ball(L=L, mu=mu),
    "chebyshev": lambda L, mu: fo.chebyshev(L=L, mu=mu),
    "nesterov": lambda L, mu: fo.nesterov(L=L, mu=mu),
    "nesterov_cautious": lambda L, mu: fo.nesterov(L=2 * L, mu=mu / 3),
    "nesterov_backtracking": lambda L, mu: fo.nesterov(),
    "cg": lambda L, mu: fo.conjugate_gradient(EXACT),
    "optimized": lambda L, mu: fo.optimized_gradient(L=L, mu=mu),
    "triple_momentum": lambda L, mu: fo.triple_momentum(L=L, mu=mu or L / 50),
}


def ridges(x, Q, slopes, widths, ripple, mu):
    """Huber functions along orthogonal directions; very wide ones make a quadratic."""
    z = Q @ x
    huber = jnp.where(jnp.abs(z) <= widths, z**2 / 2, widths * (jnp.abs(z) - widths / 2))
    return jnp.sum(slopes * ((1 - ripple) * huber + ripple * (1 - jnp.cos(z)))) + mu * x @ x / 2


def random_problem(seed, kind, strong):
    rng = np.random.default_rng(seed)
    L = 10 ** rng.uniform(-1, 2)
    mu = strong * L * 10 ** rng.uniform(-3, -0.5)
    slopes = (L - mu) * np.append([0, 1], rng.uniform(size=10) ** 3)
    widths = np.full(12, 1e9) if kind == "quadratic" else 10 ** rng.uniform(-2, 0.5, 12)
    args = (np.linalg.qr(rng.normal(size=(12, 12)))[0], slopes, widths, float(kind == "smooth"), mu)
    return problems.Problem(ridges, 2 * rng.normal(size=12), L, mu, np.zeros(12), 0.0, kind, args)


def run(problem, method, steps=200):
    # Without its kind, one compiled run serves all problems of a family.
    return fo.run(
        dataclasses.replace(problem, kind="smooth"), problem.x0, method, steps, record=FIELDS
    )


def quantities(result, problem):
    return {
        "gap": np.asarray(result.history.value - problem.minimum),
        "distance": np.linalg.norm(
            np.asarray(result.history.x) - np.asarray(problem.solution), axis=1
        ),
        "gradient": np.minimum.accumulate(np.asarray(result.history.residual)),
    }


@pytest.mark.slow_cases
@each(BOUNDED)
def test_every_bound_holds_on_random_functions_of_its_class(make):
    tested = 0
    for kind, strong in [
        ("smooth", 0),
        ("convex", 0),
        ("convex", 1),
        ("quadratic", 0),
        ("quadratic", 1),
    ]:
        for seed in range(4):
            problem = random_problem(seed, kind, strong)
            method = make(problem.L, problem.mu)
            result = run(problem, method)
            seen = quantities(result, problem)
            for bound in theory.bounds(method, problem, 200):
                assert np.all(seen[bound.quantity] <= bound.values * (1 + 1e-7) + 1e-12), str(bound)
                tested += 1
            if theory.bounds(method, problem, 1):
                assert theory.check(result, method, problem).ok
    assert tested >= 12


@pytest.mark.slow_cases
@each(BOUNDED)
def test_no_method_beats_a_lower_bound(make):
    for problem in (
        problems.hard_convex(101, L=2.0),
        problems.hard_strongly_convex(101, L=2.0, mu=0.002),
    ):
        seen = quantities(run(problem, make(problem.L, problem.mu)), problem)
        for bound in theory.lower_bounds(problem, 200):
            assert bound.values[40] > 0
            assert np.all(seen[bound.quantity] >= bound.values * (1 - 1e-9) - 1e-14), str(bound)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "make",
    [
        lambda L, mu, prox: fo.gradient_descent(L=L, prox=prox),
        lambda L, mu, prox: fo.gradient_descent(prox=prox),
        lambda L, mu, prox: fo.nesterov(L=L, mu=mu, prox=prox),
        lambda L, mu, prox: fo.nesterov(prox=prox),
    ],
)
def test_bounds_hold_with_a_projection(make):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y, l2 = (
            rng.normal(size=(15, 15)) * np.geomspace(0.1, 3, 15),
            rng.normal(size=15),
            seed % 2 * 0.05,
        )
        free = problems.least_squares(X, y, l2=l2)
        best = scipy.optimize.nnls(
            np.vstack([X, np.sqrt(15 * l2) * np.eye(15)]), np.append(y, 0 * y)
        )[0]
        problem = dataclasses.replace(
            free, mu=l2, x0=np.ones(15), solution=best, minimum=free(best)
        )
        method = make(float(problem.L), l2, fo.prox.non_negative())
        seen, found = quantities(run(problem, method), problem), theory.bounds(method, problem, 200)
        assert {bound.quantity for bound in found} == ({"gap", "distance"} if l2 else {"gap"})
        for bound in found:
            assert np.all(seen[bound.quantity] <= bound.values + 1e-7), str(bound)
        with pytest.raises(ValueError, match="not the solution with"):
            theory.bounds(method, free, 5)


def tightest(method, problem, steps, quantity="gap"):
    return np.min(
        [bound.values for bound in theory.bounds(method, problem, steps, quantity)], axis=0
    )


@pytest.mark.slow
def test_tight_bounds_are_attained():
    descent, ogm = fo.gradient_descent(L=1), fo.optimized_gradient(L=1)
    for k, theta in ((1, 2.0), (2, 2.8422356793), (5, 5.1864127202)):
        for method, width in ((descent, 1 / (2 * k + 1)), (ogm, 1 / theta**2)):
            problem = problems.huber(3, width=width)
            close(run(problem, method, 5).history.value[k], tightest(method, problem, 5)[k], 1e-8)

    problem = dataclasses.replace(problems.quadratic(50, 2), x0=np.array([1.0, 0.0]))
    for method in (fo.chebyshev(L=1, mu=0.02), fo.optimized_gradient(L=1, mu=0.02)):
        close(
            quantities(run(problem, method, 30), problem)["distance"],
            tightest(method, problem, 30, "distance"),
        )

    hard = problems.hard_convex(101)
    gaps = quantities(run(hard, fo.conjugate_gradient(EXACT)), hard)["gap"]
    close(gaps, theory.lower_bounds(hard, 200)[0].values)


@pytest.mark.parametrize(
    ("method", "mu", "worst"),
    [
        (fo.gradient_descent(L=1), 0, [0.166667, 0.1, 0.071429, 0.055556, 0.045455]),
        (
            fo.gradient_descent(L=1, prox=fo.prox.l2_ball()),
            0,
            [0.25, 0.125, 0.083333, 0.0625, 0.05],
        ),
        (fo.nesterov(L=1), 0, [0.166667, 0.1, 0.066107, 0.046833, 0.034894]),
        (fo.gradient_descent(L=1, mu=0.1), 0.1, [0.334711, 0.224063, 0.149992, 0.100408, 0.067215]),
    ],
)
def test_no_bound_lies_below_pepits_worst_cases(method, mu, worst):
    assert np.all(
        tightest(method, theory.Constants(1, mu, distance=1), 5)[1:] >= np.array(worst) - 1e-6
    )


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        (fo.heavy_ball(L=1, mu=0.1), "convex"),
        (fo.chebyshev(L=1, mu=0.1), "convex"),
        (fo.conjugate_gradient(EXACT), "convex"),
        (fo.nesterov(L=1, restart="gradient"), "quadratic"),
        (fo.nesterov(L=1, restart=10), "quadratic"),
        (fo.nesterov(L=0.9), "quadratic"),
        (fo.nesterov(L=1, mu=0.2), "quadratic"),
        (fo.heavy_ball(L=0.9, mu=0.1), "quadratic"),
        (fo.triple_momentum(L=1, mu=0.2), "quadratic"),
        (optax.sgd(0.1), "quadratic"),
    ],
)
def test_no_bound_outside_its_class(method, kind):
    assert theory.bounds(method, theory.Constants(1, 0.1, distance=1, kind=kind), 5) == []


def test_steps_needed():
    constants = theory.Constants(1, distance=1)
    assert theory.steps_needed(fo.gradient_descent(L=1), constants, 1e-12) == 250_000_000_000
    assert theory.steps_needed(fo.optimized_gradient(L=1), constants, 1e-12) == pytest.approx(
        1e6, rel=1e-4
    )
    strong, method = theory.Constants(9, 1, distance=1), fo.gradient_descent(L=9, mu=1)
    assert theory.steps_needed(method, strong, 1e-6, "distance") == np.ceil(
        np.log(1e-6) / np.log(0.8)
    )
    with pytest.raises(ValueError, match="No bound"):
        theory.steps_needed(fo.lbfgs(), strong, 1e-6)


@pytest.mark.slow_cases
@pytest.mark.parametrize("make", [fo.gradient_descent, fo.nesterov])
def test_the_check_catches_an_l_that_is_too_small(make):
    problem = problems.quadratic(100, 20, L=3.0)
    method = make(L=1.0)
    for believed in (dataclasses.replace(problem, L=1.0), problem):
        verdict = theory.check(run(problem, method, 50), method, believed)
        assert not verdict and "L is too small" in verdict.message


def test_the_check_allows_for_rounding_and_blames_mu():
    with enable_x64(False):
        problem = problems.hard_strongly_convex(30, mu=0.05)
        method = fo.nesterov(L=1, mu=0.05)
        assert theory.check(run(problem, method, 400), method, problem)
    believed, method = (
        dataclasses.replace(problems.quadratic(100, 20), mu=0.3),
        fo.nesterov(L=1, mu=0.3),
    )
    verdict = theory.check(run(believed, method, 50), method, believed)
    assert verdict.step > 0 and "mu is too large" in verdict.message


@pytest.mark.slow_cases
@pytest.mark.parametrize(("make", "rate"), [(fo.heavy_ball, 4 / 6), (fo.nesterov, 4 / 5)])
def test_iteration_matrices_and_their_certificates(make, rate):
    close(theory.spectral_radius(make(L=1, mu=0.04), L=1, mu=0.04), rate, 1e-7)
    problem, method = problems.quadratic(25, 6), make(0.9, 0.6)
    result, T = run(problem, method, 60), theory.iteration_matrix(method, problem.args[0])
    close(np.linalg.matrix_power(T, 60)[:, 0].sum(1) * problem.x0, result.x)
    radius = np.abs(
        np.linalg.eigvals(theory.iteration_matrix(method, np.linspace(0.04, 1, 99)))
    ).max()
    close(theory.spectral_radius(method, L=1, mu=0.04), radius)

    certificate = theory.lyapunov_matrix(method, problem.args[0], radius + 0.01)
    close(
        certificate.matrix[2],
        scipy.linalg.solve_discrete_lyapunov(T[2].T / (radius + 0.01), np.eye(2)),
    )
    bound = certificate.bound(60, float(np.linalg.norm(problem.x0)))
    assert np.all(quantities(result, problem)["distance"] <= bound.values)
    with pytest.raises(ValueError, match="`rate`"):
        theory.lyapunov_matrix(method, problem.args[0], radius - 0.01)


@pytest.mark.slow_cases
@pytest.mark.parametrize("strong", [0, 1])
def test_the_lyapunov_function_falls_as_proved(strong):
    for seed in range(5):
        problem = random_problem(seed, "convex", strong)
        result = run(problem, fo.nesterov(L=problem.L, mu=problem.mu))
        V = theory.lyapunov_function(result, problem)
        assert np.all(result.history.value <= V.values) and np.all(V.values <= V.limits + 1e-12)
        assert np.all(V.limits[2:] <= V.values[1:-1])


def test_the_estimate_sequence_is_squeezed():
    problem = random_problem(0, "convex", 0)
    result = run(problem, fo.nesterov(L=problem.L))
    phi, history = theory.estimate_sequence(result, problem), result.history
    close((phi.center[0], phi.curvature[0]), (history.x[1], problem.L))
    close(phi.minimum[0], history.value[0] - history.residual[0] ** 2 / (2 * problem.L))
    assert np.all(history.value[1:] <= phi.minimum + 1e-12)
    for x in (problem.solution, np.ones(12)):
        model = phi.minimum + phi.curvature / 2 * np.sum((x - phi.center) ** 2, axis=1)
        assert np.all(
            model <= problem(x) + phi.curvature / 2 * np.sum((x - problem.x0) ** 2) + 1e-12
        )


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("mass", "differences", "order"), [(0, "forward", 1), (1, "forward", 1), (1, "central", 2)]
)
def test_iterates_follow_the_ode_to_their_order(mass, differences, order):
    fun, errors = (lambda x: x**2 / 2), []
    exact = 3 * np.exp(-2) if mass else np.exp(-1)  # critical damping, and the flow, at time 2
    close(theory.trajectory(fun, 1.0, [0, 2], mass=mass, friction=2)[-1], exact, 1e-8)
    for steps in (100, 200):
        method = theory.discretize(
            2 / steps, mass=mass, friction=2, differences=differences
        ).method()
        errors.append(abs(fo.run(fun, 1.0, method, steps).x - exact))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


@pytest.mark.slow
def test_local_estimates():
    problem = problems.quadratic(1e3, 60, L=5.0, dense=True)
    local = theory.curvature(problem, problem.x0)
    close([local.L, local.mu, local.condition_number], [5, 0.005, 1e3], 1e-6)
    assert theory.classify(problem, problem.solution) == "minimum"
    assert theory.classify(problem, problem.x0) == "not stationary"
    assert theory.classify(lambda p: p["a"] * p["b"], {"a": 0.0, "b": 0.0}) == "saddle"
    assert theory.classify(lambda x: x[0] ** 2 + x[1] ** 3, [0, 0]) == "undecided"

    shares = lambda f, x, **c: [s > 0 for s in dataclasses.astuple(theory.check_class(f, x, **c))]
    assert shares(problem, problem.x0, L=5, mu=0.005) == [False, False, False]
    assert shares(problem, problem.x0, L=5, mu=0.5) == [False, False, True]
    assert shares(problem, problem.x0, L=4) == [True, True, True]
    assert shares(jnp.sin, 0.0, L=1) == [False, True, True]


def test_slack_for_rounding_is_small_beside_the_condition_number():
    problem = problems.quadratic(1e6, 2, L=1.000009)
    assert theory.bounds(fo.heavy_ball(L=1, mu=1e-6), problem, 5) == []
    for step in (2.0, 2.5):
        constants = theory.Constants(1, 1e-6, distance=1)
        assert theory.bounds(fo.gradient_descent(step), constants, 5) == []
        with pytest.raises(ValueError, match="No bound"):
            theory.steps_needed(fo.gradient_descent(step), constants, 10.0)


def test_descent_contracts_the_gap_with_a_prox_too():
    method = fo.gradient_descent(L=1, prox=fo.prox.l1())
    needed = lambda **start: theory.steps_needed(method, theory.Constants(1, 0.01, **start), 1e-9)
    assert needed(gap=1) == np.ceil(np.log(1e-9) / np.log(0.99**2)) and needed(distance=1) < 1100
    silver = fo.gradient_descent(fo.silver_schedule(L=1))
    assert theory.steps_needed(silver, theory.Constants(1, distance=1), 0.01) == 15


def test_a_lower_bound_is_that_of_the_chain_itself():
    hard = problems.hard_convex(21)
    gap, distance = theory.lower_bounds(dataclasses.replace(hard, L=2.0), 25)
    close(gap.values, quantities(run(hard, fo.conjugate_gradient(EXACT), 25), hard)["gap"])
    close(distance.values, [np.linalg.norm(hard.solution[k:]) for k in range(26)])


def test_rounding_that_hides_everything_is_no_pass():
    with enable_x64(False):
        problem = problems.hard_strongly_convex(400, mu=1e-5)
        still = run(problem, fo.nesterov(1e-30), 240)
        verdict = theory.check(still, fo.nesterov(L=1, mu=1e-5), problem)
    assert not verdict and "Undecided" in verdict.message


@pytest.mark.slow
def test_the_check_names_a_resumed_run_and_a_set_that_is_not_convex():
    problem, method = problems.quadratic(1e3, 5), fo.nesterov(L=1, mu=1e-3)
    start = fo.run(problem, 100 * problem.x0, method, 30).state
    resumed = fo.run(
        problem,
        problem.x0,
        method,
        40,
        state=start._replace(params=start.carried.lead),
        record=FIELDS,
    )
    with pytest.raises(ValueError, match="resumed"):
        theory.check(resumed, method, problem)

    signs = fo.gradient_descent(0.1, prox=fo.prox.projection(jnp.sign))
    problem = problems.Problem(lambda x: (x - 1) ** 2 / 2, -1.0, 1.0, 1.0, 1.0, 0.0, "convex")
    assert "to be convex" in theory.check(run(problem, signs, 20), signs, problem).message


def test_the_proofs_follow_the_mu_that_the_run_was_told():
    problem = random_problem(0, "convex", 1)
    V = theory.lyapunov_function(run(problem, fo.nesterov(L=problem.L)), problem)
    assert np.all(V.values <= V.limits + 1e-12)
    with pytest.raises(ValueError, match="`mu`"):
        theory.lyapunov_function(run(problem, fo.nesterov(L=problem.L, mu=problem.L / 2)), problem)

    result = run(problem, fo.nesterov(L=problem.L, mu=problem.mu))
    phi, shrink = theory.estimate_sequence(result, problem), 1 - (problem.mu / problem.L) ** 0.5
    assert np.all(result.history.value[1:] <= phi.minimum + 1e-12)
    at_solution = phi.minimum + phi.curvature / 2 * np.sum(phi.center**2, axis=1)
    first = problem(problem.x0) + problem.mu / 2 * problem.x0 @ problem.x0
    assert np.all(at_solution <= shrink ** np.arange(1, 201) * first + 1e-12)


@pytest.mark.parametrize("start", [1e-6, 1.0, 1e6])
def test_a_trajectory_is_accurate_in_any_units(start, single):
    path = fo.theory.trajectory(lambda x: x**2 / 2, start, [0.0, 5.0])
    close(path[-1] / start / np.exp(-5), 1.0, 1e-3)


def test_a_stiff_variable_hides_no_slope_from_classify(single):
    f = lambda x: 1e4 * x[0] ** 2 + (x[1] - 3) ** 2
    assert fo.theory.classify(f, [0.0, 0.0]) == "not stationary"
    assert fo.theory.classify(f, [0.0, 3.0]) == "minimum"
