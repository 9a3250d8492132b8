"""No verdict under constraints is false, and what leaves an answer as it is leaves its verdict."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from battery import close
from sklearn.datasets import load_diabetes

import jaxopt_fo as fo
from benchmarks import constraints as family
from jaxopt_fo import Status
from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.constrained import kkt, optimality
from jaxopt_fo.constrained.terms import check_terms
from jaxopt_fo.drivers.task import Task
from jaxopt_fo.solve.goal import Goal

pytestmark = pytest.mark.own_precision
PRIMAL_DUAL = fo.primal_dual()
each_method = pytest.mark.parametrize(
    "solver", [pytest.param(None, id="default"), pytest.param(PRIMAL_DUAL, id="primal_dual")]
)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with enable_x64(request.param == "float64"):
        yield request.param


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.slow
@pytest.mark.old_cpu
@each_method
def test_no_disguise_turns_a_verdict(solver, dtype):
    for name, disguise in family.DISGUISES.items():
        if disguise is not family.beside_another:
            counts = family.tally(disguise, solver, dtype, draws=6)
            assert counts["false"] == 0 and counts["right"] >= 5, name


@pytest.mark.slow
@each_method
def test_an_independent_block_hides_nothing(solver, dtype):
    """One penalty in float32 serves about two in three of these pairs, by the CPU's rounding."""
    counts = family.tally(family.beside_another, solver, dtype, draws=12)
    has_one_penalty = solver is None and dtype == "float32"
    assert counts["false"] == 0 and counts["right"] >= (4 if has_one_penalty else 11)


@jax.jit
def verdict_on(x, multipliers, cost, row, limit):
    """On the least of costᵀx, with x ≥ 0 and rowᵀx ≤ limit."""
    terms = check_terms(fo.Constraint(lambda x: row @ x, upper=limit), None, None)
    goal, box = Goal.checked(None, None, 1, 2), fo.prox.non_negative()
    solver, objective, x = Task(lambda x: cost @ x, PRIMAL_DUAL, (), goal, box, terms).solver(x)
    problem = optimality.CompositeProblem(objective, solver.iteration, goal, solver.terms)
    record = optimality.measure(problem, objective(x), multipliers)
    return kkt.judge(record, solver.accuracy)


@pytest.mark.parametrize(
    ("x", "multiplier", "missed"),
    [
        ([0, 2, 0], 1.5, None),
        ([4, 0, 0], 1.0, "slope"),
        ([0, 2.01, 0], 1.5, "violation"),
        ([0, 1, 0], 1.5, "complementarity"),
        ([0, 0, 0], 1.5, "complementarity"),
    ],
)
def test_the_judge_finds_each_miss_in_any_units_and_beside_any_cost(x, multiplier, missed, single):
    for seed in range(20):
        units, row_unit, money = (family.factors(rng(seed), *n) for n in ((3,), (), ()))
        cost, row = (
            money * np.array([-1, -3, 10.0**seed]) / units,
            row_unit * np.r_[1, 2, 1] / units,
        )
        s = np.array([multiplier * money / row_unit])
        verdict = verdict_on(units * x, s, cost, row, 4 * row_unit)
        assert verdict.success if missed is None else getattr(verdict, missed) > 1, seed


def margins(rows, columns):
    sums = [(lambda plan: plan.sum(1), rows), (lambda plan: plan.sum(0), columns)]
    return {"bounds": (0, None), "constraints": [fo.Constraint(c, b, b) for c, b in sums]}


@pytest.mark.slow_cases
@each_method
def test_an_assignment_with_forbidden_pairs(solver, dtype):
    for seed, forbidding in enumerate([1e6, 1e9, 1e15, 1e20] * 2):
        cost = np.where(
            rng(seed).random((8, 8)) < 0.2, forbidding, rng(seed + 9).uniform(1, 10, (8, 8))
        )
        start = np.full((8, 8), seed // 4 / 8)
        result = fo.minimize(lambda P: jnp.sum(cost * P), start, solver, **margins(1.0, 1.0))
        assert result.success, seed
        close(result.value, cost[scipy.optimize.linear_sum_assignment(cost)].sum(), 1e-3)


@pytest.mark.slow
@each_method
def test_a_cycle_that_earns_money_is_neither_solved_nor_infeasible(solver, dtype):
    arcs = np.array([(i, (i + k) % 7) for i in range(7) for k in (1, 3)])
    A, supply = np.eye(7)[arcs[:, 0]].T - np.eye(7)[arcs[:, 1]].T, np.r_[100, np.zeros(5), -100]
    for seed in range(2):
        cost = rng(seed).uniform(1, 10, 14)
        cost[0] -= cost[::2].sum() + 1
        balance = fo.Constraint(lambda x: jnp.asarray(A) @ x, supply, supply)
        result = fo.minimize(
            lambda x: cost @ x, 0 * cost, solver, bounds=(0, None), constraints=balance
        )
        assert result.status not in (Status.CONVERGED, Status.INFEASIBLE)


@pytest.mark.slow
@each_method
def test_an_objective_of_zero(solver, dtype):
    for seed in range(3):
        rows, columns = rng(seed).dirichlet(np.ones(6)), rng(seed + 9).dirichlet(np.ones(9))
        result = fo.minimize(lambda P: 0.0, np.zeros((6, 9)), solver, **margins(rows, columns))
        assert result.success
        close((result.x.sum(1), result.x.sum(0)), (rows, columns), 1e-4)


@pytest.mark.slow
@each_method
def test_a_limit_far_below_the_start_is_not_taken_for_zero(solver, single):
    least = fo.Constraint(jnp.sum, lower=1e-9)
    result = fo.minimize(
        lambda x: x[0] + 2 * x[1], [1, 1], solver, bounds=(0, None), constraints=least
    )
    assert result.success
    close(result.x * 1e9, [1, 0], 1e-3)


@pytest.mark.slow
def test_a_state_from_other_units(dtype):
    def solve(units, **options):
        rows = fo.Constraint(lambda x: np.array([[1, 2], [3, 1]]) @ (x / units), upper=[4, 6])
        gain = lambda x: -jnp.sum(x / units)
        return fo.minimize(gain, [0, 0], PRIMAL_DUAL, bounds=(0, None), constraints=rows, **options)

    result = solve(np.ones(2), state=solve(np.array([1e9, 1e-9])).state)
    assert result.success
    close(result.x, [1.6, 1.2], 1e-3)


@pytest.mark.slow
def test_the_centre_of_a_sphere_is_no_evidence_of_infeasibility(single):
    result = fo.minimize(
        lambda x: x @ x, np.zeros(3), constraints=fo.Constraint(lambda x: x @ x, 1)
    )
    assert result.status != Status.INFEASIBLE
    apart = [fo.Constraint(lambda x: x @ x, upper=1), fo.Constraint(jnp.sum, lower=3)]
    assert fo.minimize(jnp.sum, np.ones(3), constraints=apart).status == Status.INFEASIBLE


def signal(n, seed=0):
    return np.repeat([0.0, 2, -1, 1, 3], 1000)[:n] + 0.3 * rng(seed).normal(size=n)


def denoised(y, solver=None):
    jumps = fo.Penalty(jnp.diff, fo.prox.l1(1.0))
    return fo.minimize(lambda u: jnp.sum((u - y) ** 2) / 2, y, solver, penalties=jumps)


@pytest.mark.slow
def test_total_variation_at_a_high_level_and_beside_a_hot_pixel(single):
    y = signal(5000)
    y = np.round(y * 1024) / 1024  # which float32 holds at a level of 1e4 too
    plain, raised = denoised(y), denoised(y + 1e4)
    assert plain.success and raised.success
    close(raised.value / plain.value, 1.0, 1e-3)
    np.testing.assert_allclose(np.asarray(raised.x) - 1e4, plain.x, atol=5e-3)

    is_hot = np.arange(5000) == 2222
    warm, *hot = (denoised(y + height * is_hot) for height in (30, 4095, 1e6))
    for result in hot:  # beyond twice the weight, its height pulls the others no harder
        assert result.success
        np.testing.assert_allclose(result.x[~is_hot], warm.x[~is_hot], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "stalls"), [(4096, 1), (4097, 0)])
def test_either_side_of_the_defaults_threshold(n, stalls, single):
    """Multipliers within the weight give a lower bound, by duality. The Lagrangian method stalls
    on about one such signal in ten, by the CPU's rounding."""
    solves = [(y, denoised(y)) for y in (signal(n, seed) for seed in range(3))]
    successes = [(y, result) for y, result in solves if result.success]
    assert len(successes) >= len(solves) - stalls
    for y, result in successes:
        pulled = -np.diff(np.r_[0, np.clip(result.multipliers, -1, 1), 0])
        close(float(result.value) / (pulled @ y - pulled @ pulled / 2), 1.0, 1e-3)


@pytest.mark.slow
@pytest.mark.x64
def test_a_line_that_is_in_no_term_is_fitted():
    y, t = np.round(rng().normal(size=5000)), np.linspace(0.999, 1.001, 50)

    def fun(p):
        misfit = p["a"] * t + p["b"] - 1698 * (t - 1) - 10
        return jnp.sum((p["u"] - y) ** 2) + jnp.sum(misfit**2)

    jumps = fo.Penalty(lambda p: jnp.diff(p["u"]), fo.prox.l1(0.3))
    start = {"u": y, "a": 0.0, "b": 0.0}
    result = fo.minimize(fun, start, penalties=jumps, max_steps=30_000)
    assert result.success and result.x["a"] == pytest.approx(1698, rel=1e-4)
    named = fo.minimize(fun, start, PRIMAL_DUAL, penalties=jumps, max_steps=1000)
    assert not named.success and "Lagrangian method" in named.message


@pytest.mark.slow
def test_a_saddle_beside_a_large_total_variation(single):
    fun, jumps = (
        (lambda u: u[1:] @ u[1:] - u[0] ** 2),
        fo.Penalty(lambda u: jnp.diff(u[1:]), fo.prox.l1()),
    )
    solve = lambda x, *method: fo.minimize(fun, x, *method, bounds=(-1, 1), penalties=jumps)
    for result in solve(np.zeros(5000)), jax.jit(solve)(np.zeros(5000)):
        assert result.success and result.value == -1
    assert solve(np.zeros(5000), PRIMAL_DUAL).status == Status.STALLED


@pytest.mark.slow
def test_under_jit_the_default_for_a_large_signal_is_that_of_a_plain_call(single):
    y = signal(5000)
    plain, traced = denoised(y), jax.jit(denoised)(y)
    assert traced.success and traced.state.tolerance.is_running and plain.state.tolerance.is_running
    close(traced.x, plain.x, 1e-3)


@pytest.mark.slow
def test_a_failure_names_the_other_method_where_that_applies(single):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    errors = lambda p: X @ p[2:] + p[1] - y
    band = fo.Constraint(lambda p: jnp.stack([errors(p), -errors(p)]) - p[0], upper=0)
    solve = lambda *method, **more: fo.minimize(
        lambda p: p[0], np.zeros(12), *method, constraints=band, **more
    )
    assert solve().value == pytest.approx(125.7815, rel=1e-4)
    assert "fo.primal_dual()" in solve(max_steps=5).message
    assert "Lagrangian method" in solve(PRIMAL_DUAL, max_steps=5).message
    curved = fo.minimize(
        jnp.sum, [1.0, 0.0], constraints=fo.Constraint(lambda x: x @ x, 2, 2), max_steps=1
    )
    assert not curved.success and "primal_dual" not in curved.message


@pytest.mark.slow
def test_charges_that_are_held_to_a_sphere_end_at_a_local_minimum(single):
    first, second = np.triu_indices(50, 1)
    energy = lambda p: jnp.sum(1 / jnp.linalg.norm(p[first] - p[second], axis=1))
    unit_length = fo.Constraint(lambda p: jnp.sum(p * p, 1), 1, 1)
    results = [
        fo.minimize(energy, start, constraints=unit_length)
        for start in rng().normal(size=(16, 50, 3))
    ]
    assert sum(result.success for result in results) >= 14
    with enable_x64(True):
        on_sphere = lambda v: energy(
            v.reshape(50, 3) / jnp.linalg.norm(v.reshape(50, 3), axis=1)[:, None]
        )
        both = jax.jit(jax.value_and_grad(on_sphere))
        for result in filter(lambda result: bool(result.success), results):
            peer = scipy.optimize.minimize(
                both, np.ravel(result.x).astype(float), jac=True, method="L-BFGS-B", tol=1e-14
            )
            assert float(result.value) <= peer.fun + 0.01


@pytest.mark.slow
@pytest.mark.old_cpu
@pytest.mark.parametrize(
    "options",
    [
        {"prox": fo.prox.simplex()},
        {"bounds": (0, None), "constraints": fo.Constraint(jnp.sum, 1, 1)},
    ],
)
def test_least_squares_on_a_simplex_in_raw_units_is_right_or_fails(options, single):
    for seed in range(12):
        draw = rng(seed)
        A = draw.normal(size=(40, 10)) * np.geomspace(3e-5, 3e4, 10)
        b = seed % 2 * A @ draw.dirichlet(np.ones(10)) + draw.normal(size=40) / (
            1 if seed % 4 < 2 else 100
        )
        best = scipy.optimize.nnls(np.r_[A, np.full((1, 10), 1e7)], np.r_[b, 1e7])[0]
        result = fo.minimize(lambda x: jnp.sum((A @ x - b) ** 2), np.ones(10) / 10, **options)
        found, least = (np.sum((A @ np.asarray(x, float) - b) ** 2) for x in (result.x, best))
        assert not result.success or found <= 1.01 * least, seed


@pytest.mark.slow
def test_a_stored_success_that_is_no_kkt_point_is_solved_again(tmp_path, monkeypatch, single):
    """As a release with a laxer judge may have stored it."""
    cost = np.where(rng().random((8, 8)) < 0.2, 1e9, rng(1).uniform(1, 10, (8, 8)))
    fun, starts = (lambda P: jnp.sum(cost * P)), np.zeros((1, 8, 8))
    solve = lambda: fo.sweep(fun, starts, PRIMAL_DUAL, **margins(1.0, 1.0), checkpoint=tmp_path)
    right, (part,) = solve(), tmp_path.iterdir()

    stored, other = (
        dict(np.load(part)),
        np.eye(8)[scipy.optimize.linear_sum_assignment(cost + 99 * right.x[0])[1]],
    )
    slope = cost + stored["multipliers0"].T + stored["multipliers1"]
    stored["x0"][0], stored["value"][0] = other, np.sum(cost * other)
    stored["residual"][0] = np.linalg.norm(np.minimum(slope, other))
    np.savez(part, **stored)
    monkeypatch.setattr("jaxopt_fo.sweeps.identity.Identity.proves", lambda *_: False)
    close(solve().x, right.x)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_tolerance_that_comes_from_the_start_excuses_no_slope_of_a_tiny_answer(start, single):
    risks = rng().uniform(0.1, 3, 10)
    for budget in np.geomspace(1e-8, 1e-4, 9):
        spent = fo.Constraint(jnp.sum, budget, budget)
        result = fo.minimize(lambda x: risks @ x**2, np.full(10, start), constraints=spent)
        assert result.success
        close(result.x * risks * np.sum(1 / risks) / budget, np.ones(10), 1e-2)


@pytest.mark.slow
@each_method
def test_the_rounding_of_a_far_origin_excuses_little(solver, single):
    """At 2,500, float32 has steps of 2.4e-4, and a row sums seven such terms."""
    counts = collections.Counter()
    for seed in range(20):
        p = family.planted(rng(seed), is_quadratic=seed % 2)
        origin = np.full(family.VARIABLES, 2500.0)
        shift = p.A @ origin
        moved = p._replace(low=p.low + shift, high=p.high + shift, lower=origin)
        rows = fo.Constraint(lambda x, p=p: p.A @ x, moved.low, moved.high)
        value = lambda x, p=p: (x - 2500) @ p.P @ (x - 2500) / 2 + p.q @ (x - 2500)
        result = fo.minimize(value, moved.lower, solver, bounds=(2500, None), constraints=rows)
        counts[family.outcome(moved._replace(solution=p.solution + origin), result)] += 1
    assert counts["false"] == 0 and counts["right"] >= 14


@pytest.mark.slow
def test_a_solution_at_the_origin_is_reached_exactly(dtype):
    """Hock and Schittkowski's problem 17."""
    banana = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
    cusp = fo.Constraint(lambda x: x[::-1] ** 2 - x, 0)
    bounds = ([-0.5, -np.inf], [0.5, 1])
    result = fo.minimize(banana, [-2.0, 1.0], bounds=bounds, constraints=cusp)
    assert result.success and result.evaluations < 1000
    close(result.x, [0, 0], 1e-6)
