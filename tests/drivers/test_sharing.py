"""A plain call compiles only its formula, and nothing in its results shows how."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from battery import METHODS, bowl, close, compilations, each, identical, no_compilation

import jaxopt_fo as fo
from jaxopt_fo.backend import pace
from jaxopt_fo.drivers.host import use

T = np.linspace(0, 4, 30)
TREE = {"a": np.zeros((3, 2)), "b": 0.0}


def chain(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@contextlib.contextmanager
def only_the_formula(*more):
    """The Lagrangian method and a step with no search have `more` programs with it inside."""
    with compilations() as names:
        yield
    assert "answer" in names and set(names) <= {"answer", *more}


def test_other_formulas_sizes_trees_bounds_and_options_compile_nothing_of_the_solver():
    fo.minimize(chain, np.zeros(2))
    seen = []
    with only_the_formula("aux", "derived"):
        results = [
            fo.minimize(lambda x: jnp.sum(jnp.cosh(x - T)), np.zeros(30), record=("x", "value")),
            fo.minimize(bowl, TREE, bounds=(-1, 0.5), callback=seen.append, progress=True),
            fo.minimize(lambda x: (jnp.cosh(x - 2), x * T), 0.0, has_aux=True, record="aux"),
        ]
    assert all(result.success for result in results) and len(seen) == results[1].steps
    close(results[0].history.x[-1], T, 1e-4)
    close(results[1].x, {"a": np.full((3, 2), 0.5), "b": 0.5})
    close((results[2].aux, results[2].history.aux[-1]), (2 * T, 2 * T), 1e-4)


def test_fits_of_other_rows_and_parameters_compile_nothing_of_the_solver():
    y = 3 * np.exp(-T) + np.sin(9 * T) / 30
    fo.minimize(fo.sum_of_squares(lambda p: p[0] * jnp.exp(-p[1] * T) - y), np.ones(2))
    residuals = lambda p: p[0] * T[:20] ** 2 + p[1] * T[:20] + p[2] - y[:20]
    with only_the_formula():
        result = fo.minimize(fo.sum_of_squares(residuals), np.ones(3), bounds=(-9, 9))
    close(result.x, np.polyfit(T[:20], y[:20], 2), 1e-4)


def test_an_objective_in_numpy_compiles_nothing_at_all():
    fo.minimize(chain, np.zeros(2))
    with no_compilation():
        result = fo.minimize(scipy.optimize.rosen, np.zeros(4), jac=scipy.optimize.rosen_der)
    assert result.success


@pytest.mark.slow
def test_methods_share_their_examination():
    fo.minimize(chain, np.zeros(2))
    with compilations() as names:
        assert fo.minimize(bowl, np.zeros(7), fo.conjugate_gradient()).success
        assert fo.minimize(bowl, np.zeros(7), fo.nesterov(L=4.0, mu=1.0)).success
        with_an_unused_variable = fo.sum_of_squares(lambda x: x[1:] - 1)  # which calls for probes
        assert fo.minimize(with_an_unused_variable, np.zeros(7)).success
    assert "tell_trial" in names and not {"tell_probe", "conclude"} & set(names)


@pytest.mark.slow
def test_rounds_of_the_lagrangian_method_share_their_programs():
    fo.minimize(bowl, np.zeros(3), constraints=fo.Constraint(jnp.sum, 1, 1))
    ordered = fo.Constraint(jnp.diff, lower=0)
    with only_the_formula("begin", "advance", "result"):
        result = fo.minimize(lambda x: jnp.sum((x - np.sin(T)) ** 2), 0 * T, constraints=ordered)
    assert result.success and result.multipliers.shape == (29,)
    close(result.x, scipy.optimize.isotonic_regression(np.sin(T)).x, 1e-3)


@pytest.mark.slow_cases
@each(METHODS)
def test_a_padded_solve_has_the_result_of_a_traced_one_and_goes_on_from_its_state(make):
    solve = lambda x, steps, state=None: fo.minimize(
        bowl, x, make(4.0, 1.0), tol=0, max_steps=steps, state=state
    )
    plain, traced = solve(TREE, 4), jax.jit(solve)(TREE, 4)
    chex.assert_trees_all_equal_shapes_and_dtypes(plain, traced)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(plain))
    close((plain.x, plain.evaluations), (traced.x, traced.evaluations), 1e-4)
    close(solve(TREE, 2, traced.state).x, solve(TREE, 6).x, 1e-4)


def test_a_failure_names_a_variable_of_the_users():
    result = fo.minimize(lambda p: jnp.sum(p["a"] ** 2) + jnp.sqrt(p["b"]), TREE)
    assert result.status == fo.Status.NONFINITE and "['b']" in result.message
    with pytest.raises(ValueError, match=r"`lower` has shapes \(4,\).*\(3,\)"):
        fo.minimize(bowl, np.zeros(3), bounds=(np.zeros(4), None))


@pytest.mark.slow
def test_a_result_stays_on_the_device_of_its_data():
    for device in jax.devices()[:2][::-1]:
        y = jax.device_put(T, device)
        result = fo.minimize(lambda x, y: jnp.sum((x - y) ** 2), 0 * T, args=(y,), tol=1e-3)
        assert result.success and all(a.devices() == {device} for a in jax.tree.leaves(result))


def with_a_loop(x):
    return jax.lax.scan(
        lambda total, w: (total + w * chain(x), None), 0 * x[0], np.ones(3, x.dtype)
    )[0]


REPEATED = {
    "default": lambda: fo.minimize(chain, np.zeros(7)),
    "record": lambda: fo.minimize(chain, np.zeros(20), record=("value", "residual")),
    "unpadded": lambda: fo.minimize(chain, np.zeros(300), bounds=(-2, 0.9), max_steps=80),
    "fit": lambda: fo.minimize(
        fo.sum_of_squares(lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] - 1 / (1 + T)), np.ones(3)
    ),
    "constraints": lambda: fo.minimize(
        chain, np.zeros(9), constraints=fo.Constraint(jnp.sum, 1, 1)
    ),
}
OF_FREQUENT = {name: ["routine"] for name in REPEATED} | {"record": [], "constraints": ["advance"]}


@pytest.mark.slow
def test_probes_that_are_much_used_join_the_loop_and_keep_their_bits(monkeypatch, single):
    solve = lambda: fo.minimize(chain, np.zeros(6))
    first = solve()
    monkeypatch.setattr(use, "MUCH_EXAMINED", 1)
    with compilations() as names:
        identical(solve(), first)
    assert names == ["advance"]


@pytest.mark.slow
@pytest.mark.parametrize("name", REPEATED)
def test_a_loop_that_takes_over_gives_the_same_bits(name, monkeypatch, single):
    counts = "MUCH_STEPPED", "OFTEN_SOLVED"
    for count in *counts, "MUCH_EXAMINED":
        monkeypatch.setattr(use, count, np.inf)
    first = REPEATED[name]()
    for count, programs in zip(counts, (["advance"], OF_FREQUENT[name]), strict=True):
        monkeypatch.setattr(use, count, 0)
        with compilations() as names:
            for _ in range(3):
                identical(REPEATED[name](), first)
        assert names == programs


@pytest.mark.slow
def test_a_frequent_solve_that_turns_out_too_long_for_one_call_is_finished(monkeypatch):
    solve = lambda x: fo.minimize(chain, np.full(60, x), tol=1e-3)
    long = solve(-1.0)
    monkeypatch.setattr(use, "OFTEN_SOLVED", 0)
    monkeypatch.setattr(pace, "_SECONDS", 0)
    with compilations() as names:
        short = [solve(1.0) for _ in range(2)][-1]
    assert short.steps == 0 and "routine" in names
    identical(solve(-1.0), long)


@pytest.mark.slow
def test_for_an_objective_with_loops_one_takes_over_at_the_same_step_of_each_solve(monkeypatch):
    monkeypatch.setattr(use, "LONG", 10)
    with compilations() as names:
        first = fo.minimize(with_a_loop, np.zeros(8), tol=1e-3)
    assert first.success and names.count("advance") == 1
    monkeypatch.setattr(use, "MUCH_STEPPED", 0)
    identical(fo.minimize(with_a_loop, np.zeros(8), tol=1e-3), first)
