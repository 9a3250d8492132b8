"""Exact worst cases, and the bounds held against them."""

import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import bowl, close, interruptible, train

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.theory import Constants, semidefinite, worst_case

UNIT, SILVER = Constants(1, distance=1), 1 + 2**0.5
OWN = optax.GradientTransformation(lambda x: (), lambda g, state, x=None: (-g, state))


def attained(worst, method, steps, quantity="gap"):
    run = fo.run(worst.problem, worst.problem.x0, method, steps, record=())
    return {"gap": run.value, "distance": jnp.linalg.norm(run.x), "gradient": run.residual}[
        quantity
    ]


@pytest.mark.slow_cases
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("method", "constants", "values"),
    [
        (OWN, UNIT, {1: 1 / 6, 5: 1 / 22, 12: 1 / 50}),
        (fo.nesterov(L=1), UNIT, {2: 0.1, 3: 0.066107, 4: 0.046833, 5: 0.034894}),  # PEPit's
        (fo.gradient_descent(L=1, mu=0.1), Constants(1, 0.1, 1), {1: 0.334711, 5: 0.067215}),
        (fo.optimized_gradient(L=4), Constants(4, distance=3), {5: 18 / 5.1864127202**2}),
        (fo.gradient_descent(fo.silver_schedule(L=1)), UNIT, {7: 1 / (4 * SILVER**3 - 2)}),
        (optax.sgd(0.5, 0.9), UNIT, {10: 0.331813}),
    ],
)
def test_known_worst_cases_are_found_and_attained(method, constants, values, x64):
    with enable_x64(x64):
        for steps, value in values.items():
            worst = worst_case(method, constants, steps)
            assert worst.value == pytest.approx(value, abs=1e-6)
        assert attained(worst, method, steps) == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(("quantity", "value"), [("distance", 2 * 0.9**4), ("gradient", 6 / 5)])
def test_other_quantities(quantity, value):
    """Descent contracts by 1 − μ/L, and on convex functions its gradient is at most LR/(N + 1)."""
    method, constants = fo.gradient_descent(L=3), Constants(3, 0.3 * (quantity == "distance"), 2)
    worst = worst_case(method, constants, 4, quantity)
    close((worst.value, attained(worst, method, 4, quantity)), (value, value), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "steps"), [(1.2, 6), (2, 10), (4, 20)])
def test_a_worst_case_may_be_tiny(kappa, steps):
    """The exact rates of descent, after Taylor, Hendrickx and Glineur (2018)."""
    mu = 1 / kappa
    for told, rate in ((None, 1 - mu), (mu, (kappa - 1) / (kappa + 1))):
        method = fo.gradient_descent(L=1, mu=told)
        worst = worst_case(method, Constants(1, mu, 1), steps, "distance")
        assert worst.value == pytest.approx(rate**steps, rel=1e-5)
    worst = worst_case(OWN, Constants(1, mu, gap=1), steps)
    assert worst.value == pytest.approx((1 - mu) ** (2 * steps), rel=1e-5, abs=0)


@pytest.mark.x64
def test_the_hessian_of_a_worst_function_is_the_change_of_its_gradient():
    """It is Huber's function along the path, which has no curvature there."""
    problem = worst_case(OWN, UNIT, 3).problem
    x, slope = 0.9 * problem.x0, jax.grad(problem)
    assert problem.x0 @ jax.hessian(problem)(x) @ problem.x0 < 1e-6
    x = x + np.random.default_rng(0).normal(size=x.size)
    differences = [(slope(x + h) - slope(x - h)) / 2e-6 for h in 1e-6 * np.eye(x.size)]
    close(jax.hessian(problem)(x), np.array(differences), 1e-5)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("seed", range(6))
def test_no_bound_lies_below_the_worst_case(seed):
    rng = np.random.default_rng(seed)
    L, R, steps = 10 ** rng.uniform(-1, 1), rng.uniform(0.5, 2), int(rng.choice([1, 3, 4]))
    mu = seed % 2 * L * 10 ** rng.uniform(-2, -0.7)
    constants, told = Constants(L, mu, R), L * rng.choice([1, 1.3])
    methods = [
        fo.gradient_descent(rng.uniform(0.2, 1) / L),
        fo.gradient_descent(rng.uniform(1, 1.95) / L),
        fo.gradient_descent(fo.silver_schedule(L=told)),
        fo.nesterov(L=told),
        fo.nesterov(L=told, mu=mu),
        fo.optimized_gradient(L=told, mu=mu),
        *([fo.triple_momentum(L=told, mu=mu)] if mu else []),
    ]
    for method in methods:
        bounds = fo.theory.bounds(method, constants, steps)
        assert bounds
        # A bound on the gradient is about the least so far, which may lie below the last.
        for quantity in {bound.quantity for bound in bounds} - {"gradient"} | {"gap"}:
            worst = worst_case(method, constants, steps, quantity).value
            for bound in bounds:
                assert bound.quantity != quantity or bound.values[-1] >= worst * (1 - 1e-5), str(
                    bound
                )
        worst = worst_case(method, constants, steps, "gradient")
        least = fo.run(worst.problem, worst.problem.x0, method, steps).history.residual.min()
        assert all(b.values[-1] >= least * (1 - 1e-4) for b in bounds if b.quantity == "gradient")


@pytest.mark.parametrize(
    ("method", "steps", "words"),
    [
        (optax.adam(0.1), 3, "not linear"),
        (optax.chain(optax.clip(1e9), optax.sgd(1.0)), 3, "branches"),
        (fo.nesterov(L=1, restart="gradient"), 2, "restart"),
        (fo.gradient_descent(), 3, "search"),
        (fo.gradient_descent(1.0, prox=fo.prox.l2_ball(1e9)), 32, "at most 31"),
        (optax.chain(optax.add_decayed_weights(0.1), optax.sgd(1.0)), 3, "where x is"),
        (OWN, 64, "at most 63"),
    ],
)
def test_refusals_give_the_reason(method, steps, words):
    with pytest.raises(ValueError, match=words):
        worst_case(method, UNIT, steps)


def test_what_was_not_solved_is_not_reported(monkeypatch):
    with pytest.raises(RuntimeError, match="not found"):
        worst_case(OWN, Constants(1, gap=1), 2, "distance")  # which is infinite
    monkeypatch.setitem(sys.modules, "clarabel", None)
    with pytest.raises(ImportError, match=r"jaxopt_fo\[theory\]"):
        worst_case(OWN, UNIT, 2)


def test_ctrl_c_ends_the_solver(monkeypatch):
    started, main = [], threading.get_ident()

    class Interrupting(ThreadPoolExecutor):
        def submit(self, solve):
            started.append(super().submit(solve))
            threading.Timer(0.05, signal.pthread_kill, (main, signal.SIGINT)).start()
            return started[0]

    monkeypatch.setattr(semidefinite, "ThreadPoolExecutor", Interrupting)
    with interruptible(), pytest.raises(KeyboardInterrupt):
        fo.theory.worst_case(fo.nesterov(L=1.0), fo.theory.Constants(1, distance=1), 40)
    assert "Callback" in str(started[0].result().status)


class Ahead(NamedTuple):
    last: jax.Array

    def solution(self, params):
        return self.last


@pytest.mark.slow_cases
@pytest.mark.x64
@pytest.mark.parametrize("wrap", [lambda tx: tx, lambda tx: optax.chain(optax.identity(), tx)])
def test_a_users_state_has_one_solution_for_all_that_ask(wrap):
    def update(g, state, y):
        x = y - g
        return x + 0.5 * (x - state.last) - y, Ahead(x)

    mine, ours = wrap(optax.GradientTransformation(Ahead, update)), fo.nesterov(1.0, 0.5)
    fun, x0, convex = (lambda x: bowl(x, 0.2)), jnp.zeros(3), fo.theory.Constants(1.0, distance=1.0)
    params, state = train(optax.with_extra_args_support(mine), fun, x0, 3)
    expected = fo.run(fun, x0, ours, 3).x
    close((fo.solution(state, params), fo.run(fun, x0, mine, 3).x), (expected, expected))
    close(*(fo.theory.worst_case(tx, convex, 3).value for tx in (mine, ours)), 1e-6)
