"""Certified rates and worst cases with a prox, against published values."""

import jax
import numpy as np
import optax
import pytest
from battery import close

import jaxopt_fo as fo
from jaxopt_fo.theory import Constants, rate, rates, worst_case

pytestmark = pytest.mark.own_precision
CONVEX = Constants(1, distance=1)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("method", "kappa", "expected"),
    [
        (optax.sgd(0.1), 10, 0.9),
        (fo.gradient_descent(L=100, mu=1), 100, 99 / 101),
        (fo.heavy_ball(L=10, mu=1), 10, 0.8602),
        (fo.nesterov(L=10, mu=1), 10, 0.75182),
        (optax.sgd(0.01, 9 / 11, nesterov=True), 100, 0.92793311),
        (fo.triple_momentum(L=100, mu=1), 100, 0.9),
        (fo.triple_momentum(L=1e4, mu=1), 1e4, 0.99),
    ],
)
def test_the_rates_of_taylor_van_scoy_and_lessard(method, kappa, expected):
    found = rate(method, Constants(kappa, 1))
    assert abs(found.value - expected) < 6e-5 and found.on_quadratics <= found.value


def test_the_heavy_ball_has_a_certificate_until_it_can_cycle():
    tuned = lambda kappa: rate(fo.heavy_ball(L=kappa, mu=1), Constants(kappa, 1))
    assert tuned(17).value < 1 and tuned(25).value == np.inf
    close(tuned(25).on_quadratics, 2 / 3, 1e-6)


def test_no_rate_rests_on_the_word_of_the_solver(monkeypatch):
    class Claim:
        def __init__(self, objective, *_, **__):
            self.x, self.status = np.ones(len(objective)), "Solved"

    monkeypatch.setattr(rates, "maximise", Claim)
    assert rate(optax.sgd(0.1), Constants(10, 1)).value == np.inf


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("method", "words"),
    [
        (fo.nesterov(L=10), "constant coefficients"),
        (fo.nesterov(L=10, mu=1, restart=500), "constant coefficients"),
        (optax.sgd(optax.piecewise_constant_schedule(0.1, {5000: 3})), "constant coefficients"),
        (optax.adam(0.1), "not linear"),
    ],
)
def test_a_method_whose_coefficients_change_is_refused(method, words):
    with pytest.raises(ValueError, match=words):
        rate(method, Constants(10, 1))


@pytest.mark.slow_cases
@pytest.mark.parametrize("steps", [1, 3, 5])
def test_worst_cases_over_all_penalties(steps):
    fista = [0.25, 0.125, 0.0761788, 0.0516733, 0.0375116][steps - 1]
    for make, expected in ((fo.gradient_descent, 1 / (4 * steps)), (fo.nesterov, fista)):
        worst = worst_case(make(L=2, prox=fo.prox.l1()), Constants(2, distance=3), steps)
        close(worst.value / 18, expected, 1e-6)
    run = fo.run(worst.problem, worst.problem.x0, fo.nesterov(L=2, prox=worst.prox), steps)
    close(run.value / worst.value, 1.0, 1e-3)


def test_a_prox_keeps_the_contraction_of_descent():
    method = fo.gradient_descent(L=10, mu=1, prox=fo.prox.non_negative())
    close(
        worst_case(method, Constants(10, 1, distance=1), 4, "distance").value, (9 / 11) ** 4, 1e-5
    )


def test_what_has_no_worst_case_or_no_derivative_says_so():
    for method in (
        fo.proximal_adam(0.1, fo.prox.l1()),
        fo.nesterov(L=1, restart="gradient", prox=fo.prox.l1()),
    ):
        with pytest.raises(ValueError, match="fixed combinations"):
            worst_case(method, CONVEX, 3)
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda step: worst_case(optax.sgd(step), CONVEX, 2).value)(1.0)


@pytest.mark.slow_cases
@pytest.mark.parametrize("at", [100_000, 2_000_000_000])
@pytest.mark.parametrize("make", [optax.sgd, fo.gradient_descent])
def test_a_schedule_that_changes_late_is_no_constant(make, at):
    with pytest.raises(ValueError, match="constant coefficients"):
        fo.theory.rate(
            make(optax.piecewise_constant_schedule(0.1, {at: 10})), fo.theory.Constants(10, 1)
        )


@pytest.mark.slow
def test_any_method_with_constant_coefficients_has_a_spectral_radius():
    radius = lambda method: fo.theory.spectral_radius(method, L=100, mu=1)
    assert radius(fo.triple_momentum(L=100, mu=1)) == pytest.approx(0.9)
    assert radius(optax.sgd(0.015)) == pytest.approx(0.985)
    found = fo.theory.iteration_matrix(optax.sgd(0.5, 0.25), [1.0, 2.0])
    close(found, np.array([[[0.75, -0.25], [1, 0]], [[0.25, -0.25], [1, 0]]]))
    # Two filters of momentum ½: (z − 1)(z − ½)² + αλz² = 0.
    twice = optax.chain(optax.trace(0.5), optax.sgd(0.01, 0.5))
    roots = [np.roots([1, -2 + 0.01 * value, 1.25, -0.25]) for value in (1, 100)]
    assert radius(twice) == pytest.approx(np.max(np.abs(roots)))
