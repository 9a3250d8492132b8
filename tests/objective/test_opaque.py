"""`jac`: an objective that brings its own gradient, and is never traced."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import METHODS, close, each
from scipy.optimize import rosen, rosen_der

import jaxopt_fo as fo

WEIGHTS = np.linspace(1, 4, 5)


def bowl(x):
    assert type(x) is np.ndarray
    return WEIGHTS @ (x - 1) ** 2 / 2, WEIGHTS * (x - 1)


def test_it_gets_arrays_of_its_own_and_every_call_is_counted():
    calls = []

    def fun(x, log):
        log.append(x.dtype)
        found = rosen(x), rosen_der(x)
        x[:] = np.nan
        return found

    result = fo.minimize(fun, [-1.2, 1.0, 0.5], args=(calls,), jac=True)
    assert result.success and result.evaluations == len(calls) and set(calls) == {np.dtype(float)}
    close(result.x, [1, 1, 1], 1e-3)
    close(fo.minimize(rosen, (-1.2, 1.0, 0.5), jac=rosen_der).x, result.x)


@pytest.mark.slow_cases
@each(METHODS | {"optax": lambda L, mu: optax.sgd(1 / L)})
def test_each_method_goes_the_way_that_it_goes_in_jax(make):
    options = {"tol": 1e-3, "record": "value"}
    found = fo.minimize(bowl, np.zeros(5), make(4.0, 1.0), jac=True, **options)
    in_jax = lambda x: WEIGHTS @ (x - 1) ** 2 / 2
    expected = fo.minimize(in_jax, np.zeros(5), make(4.0, 1.0), **options)
    assert found.success and found.steps == expected.steps
    close((found.x, found.history), (expected.x, expected.history), 1e-4)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"bounds": (0, 0.5)}, np.full(5, 0.5)),
        ({"prox": fo.prox.l1(2.0)}, np.maximum(1 - 2 / WEIGHTS, 0)),
        ({"prox": fo.prox.simplex(4.0)}, 1 - 1 / WEIGHTS / np.sum(1 / WEIGHTS)),
    ],
)
def test_bounds_and_proxes(options, expected):
    result = fo.minimize(bowl, np.zeros(5), jac=True, **options)
    assert result.success
    close(result.x, expected, 1e-3)


@pytest.mark.slow_cases
@pytest.mark.parametrize("n", [3, 5000])
def test_a_tree_and_an_aux_of_any_kind(n):
    def fun(p):
        errors = {"w": p["w"] - 2, "b": p["b"] + 1}
        value = errors["w"] @ errors["w"] + errors["b"] ** 2
        return (value, f"b is {p['b']:.1f}"), {name: 2 * e for name, e in errors.items()}

    result = fo.minimize(fun, {"w": np.zeros(n), "b": 0.0}, jac=True, has_aux=True)
    assert result.success and result.aux == "b is -1.0"
    close(result.x["w"], np.full(n, 2.0), 1e-4)


def test_a_saddle_a_wrong_gradient_and_nan_are_no_successes():
    saddle = lambda x: (x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])
    close(abs(fo.minimize(saddle, [1.0, 0.0], jac=True).x), [0, 1], 1e-3)
    assert not fo.minimize(lambda x: (x @ x, -2 * x), np.ones(3), jac=True).success
    assert fo.minimize(lambda x: (np.nan, x), np.ones(3), jac=True).status == fo.Status.NONFINITE


@pytest.mark.slow
def test_a_gradient_below_the_range_of_the_solve_is_refused(single):
    with pytest.raises(ValueError, match="zero in the float32"):
        fo.minimize(lambda x: [1e-50 * part for part in bowl(x)], np.zeros(5), jac=True)


def test_an_error_of_the_objective_reaches_the_user_as_it_is():
    with pytest.raises(ZeroDivisionError):
        fo.minimize(lambda x: 1 / 0, np.ones(3), jac=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: fo.minimize(rosen, x), "pass `jac=True`"),
        (lambda x: fo.minimize(np.sum, x, jac=True), "must return a pair"),
        (lambda x: fo.minimize(lambda x: bowl(x)[::-1], x, jac=True), "it comes first"),
        (lambda x: fo.minimize(lambda x: (0.0, x[1:]), x, jac=True), r"shapes of x, \(5,\)"),
        (lambda x: fo.minimize(bowl, x, jac=True, has_aux=True), r"\(\(value, aux\), gradient\)"),
        (lambda x: fo.minimize(bowl, x, jac="2-point"), "no finite differences"),
        (lambda x: fo.minimize(bowl, x, optax.lbfgs(), jac=True), "must trace"),
        (lambda x: fo.minimize(bowl, x, fo.levenberg_marquardt(), jac=True), "must trace"),
        (
            lambda x: fo.minimize(bowl, x, jac=True, constraints=fo.Constraint(jnp.sum, 0)),
            "cannot go with `constraints`",
        ),
        (jax.jit(lambda x: fo.minimize(bowl, x, jac=True)), "cannot run under jit"),
        (lambda x: fo.sweep(bowl, x[None], jac=True), "Only a plain call"),
    ],
)
def test_misuse_names_its_cause(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call(np.zeros(5))
