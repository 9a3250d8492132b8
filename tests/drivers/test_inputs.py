"""Ordinary ways to state a problem."""

import fractions
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from battery import bowl, close, identical, train
from jax.experimental import sparse

import jaxopt_fo as fo
from jaxopt_fo.sweeps import devices, plan

DESCENT = fo.gradient_descent(0.5)


def near_five(x):
    return jnp.sum((x - 5) ** 2)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1), (6, None), (None, 4)], [1, 6, 4]),
        (np.array([[0, 1], [6, 9], [0, 4]]), [1, 6, 4]),
        (scipy.optimize.Bounds([0, 6, 0], [1, 9, 4]), [1, 6, 4]),
        (scipy.optimize.Bounds(0, 2), [2, 2]),
        ([(0, 7), (1, 2)], [5, 2]),
        ([(0, 1)], [1]),
        (([0, 6], [1, 9]), [1, 6]),
        (((0, 0, None), (1, 2, 9)), [1, 2, 5]),
    ],
)
def test_bounds_as_scipy_users_write_them(bounds, expected):
    assert (
        fo.minimize(near_five, np.zeros(len(expected)), DESCENT, bounds=bounds, tol=1e-5).x.tolist()
        == expected
    )


def test_a_tuple_may_hold_the_bounds_of_one_leaf():
    x0, upper = {"w": np.zeros(2), "b": 0.0}, {"w": (1, 9), "b": 2}
    x = fo.minimize(
        lambda x: near_five(x["w"]) + near_five(x["b"]), x0, DESCENT, bounds=(0, upper)
    ).x
    assert (x["w"].tolist(), x["b"]) == ([1, 5], 2)


@pytest.mark.parametrize(
    ("x0", "bounds", "first", "second"),
    [
        ([0, 0], [[0, 1], [2, 3]], "([0, 1], [2, 3])", "([0, 2], [1, 3])"),
        ([0, 0], [(0, 9), (0, 9)], "([0, 9], [0, 9])", "([0, 0], [9, 9])"),
        ([0, 0], [(2, 0), (3, 5)], "([2, 0], [3, 5])", "([2, 3], [0, 5])"),
        ([0, 0], np.array([[0, 1], [2, 3]]), "([0, 1], [2, 3])", "([0, 2], [1, 3])"),
        ((0.0, 0.0), [(0, 2), (3, 5)], "((0, 2), (3, 5))", "((0, 3), (2, 5))"),
    ],
)
def test_bounds_with_two_readings_are_refused_with_both_spellings(x0, bounds, first, second):
    with pytest.raises(ValueError, match=f"{re.escape(first)}.*{re.escape(second)}"):
        fo.minimize(bowl, x0, bounds=bounds)


@pytest.mark.parametrize(
    "prox",
    [
        lambda t: fo.prox.box(t, 9),
        lambda t: fo.prox.box(0, t),
        fo.prox.l1_ball,
        fo.prox.l2_ball,
        fo.prox.linf_ball,
        fo.prox.simplex,
        fo.prox.l1,
        fo.prox.non_negative_l1,
        fo.prox.group_lasso,
        lambda t: fo.prox.halfspace(np.ones(2), t),
    ],
)
def test_a_traced_nan_in_a_prox_is_not_ignored(prox):
    assert np.isnan(jax.jit(lambda t: prox(t)(jnp.array([0.25, 0.5])))(np.nan)).all()


def test_a_nan_bound_from_a_case_fails_its_lane_alone():
    fun, bounds = (lambda x, _: near_five(x)), (lambda top: (0, top))
    result = fo.sweep(fun, [1.0], DESCENT, [2.0, np.nan], bounds=bounds, tol=1e-4)
    assert result.status[:, 0].tolist() == [fo.Status.CONVERGED, fo.Status.NONFINITE]


MASKED = np.ma.masked_equal([1.0, -999.0], -999)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: fo.sweep(jnp.multiply, [1.0], None, MASKED), "cases"),
        (lambda: fo.sweep(jnp.multiply, [1.0], None, {"y": MASKED}), "cases"),
        (lambda: fo.problems.stack([MASKED, MASKED]), "cases"),
        (lambda: fo.sweep(near_five, MASKED), "starts"),
        (lambda: fo.minimize(near_five, MASKED), "x0"),
        (lambda: fo.minimize(near_five, [0, 0], bounds=(MASKED, 9)), "bounds"),
        (lambda: fo.prox.l1(abs(MASKED)), "weight"),
        (lambda: fo.linear_cg(np.eye(2), MASKED), "b"),
    ],
)
def test_a_mask_is_never_dropped(call, name):
    with pytest.raises(ValueError, match=f"`{name}` holds a masked array"):
        call()


def test_leaves_of_pandas_are_optimised():
    fun = lambda x: near_five(x["w"]) + near_five(x["b"])
    for w in (pd.Series([0.0, 1.0]), pd.DataFrame([[0.0, 1.0]])):
        result = fo.minimize(fun, {"w": w, "b": fractions.Fraction(1, 2)}, DESCENT, tol=1e-4)
        assert (np.ravel(result.x["w"]).tolist(), result.x["b"]) == ([5, 5], 5)


def test_a_fit_with_no_residuals_says_so():
    with pytest.raises(ValueError, match="no residuals"):
        fo.minimize(fo.sum_of_squares(lambda p: p[0] * np.zeros(0)), [1.0])


@pytest.mark.slow
def test_lists_of_bounds_may_hold_tracers():
    solve = lambda t: (
        fo.minimize(near_five, [0, 0], DESCENT, bounds=([0, 2 * t], [t, None]), tol=1e-5).x
    )
    assert solve(jnp.array(3.0)).tolist() == [3, 6]
    close(jax.jacfwd(solve)(3.0), [1, 2])


@pytest.mark.slow_cases
@pytest.mark.parametrize("method", [fo.lbfgs(), fo.nesterov(L=2), fo.adaptive_gradient()])
def test_bounds_and_a_prox_go_into_a_method(method):
    assert fo.minimize(near_five, [0.0], method, bounds=(0, 2), tol=1e-4).x == 2
    close(fo.minimize(near_five, [0.0], method, prox=fo.prox.l1(2.0), tol=1e-4).x, [4], 1e-4)


@pytest.mark.slow
def test_a_value_of_shape_one_and_a_sparse_matrix():
    assert fo.minimize(lambda x: (x - 1) ** 2, [0.0], DESCENT).x == 1
    A = 3 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    result = fo.linear_cg(sparse.BCOO.fromdense(A), np.ones(6))
    close(result.x, np.linalg.solve(A, np.ones(6)), 1e-5)


@pytest.mark.parametrize("fun", [lambda x, n: x @ jnp.ones(n), lambda x, n: x[:n].sum()])
def test_an_int_that_is_a_shape_gets_a_remedy(fun):
    with pytest.raises(TypeError, match=r"`args`.*functools\.partial"):
        fo.minimize(fun, np.ones(2), args=(2,))


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: m.gradient_transformation()])
def test_multi_steps_keep_their_prox(wrap):
    method = wrap(optax.MultiSteps(fo.gradient_descent(0.25, prox=fo.prox.l1(1.0)), 2))
    result = fo.minimize(lambda x: (x - 2) ** 2, 0.0, method, tol=1e-4)
    assert result.success
    close((result.x, result.value), (1.5, 1.75), 1e-4)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "make",
    [fo.heavy_ball, fo.nesterov, lambda a, b: fo.nesterov(a, b, restart=3, prox=fo.prox.l1(0.1))],
)
def test_momentum_follows_a_schedule(make):
    schedule, x0 = optax.linear_schedule(0.1, 0.9, 5), jnp.array([3.0, -2.0])
    injected = optax.inject_hyperparams(lambda momentum: make(0.1, momentum))(schedule)
    ours = fo.run(bowl, x0, make(0.1, schedule), 8).state.params
    close(ours, train(injected, bowl, x0, 8)[0], 1e-6)
    assert (
        fo.theory.bounds(make(0.1, schedule), fo.theory.Constants(4, 1, 1, 1, "quadratic"), 3) == []
    )


@pytest.mark.slow
def test_keys_as_cases_and_in_a_checkpoint(tmp_path):
    keys = jax.random.split(jax.random.key(0), 3)
    fun = lambda x, key, other: (x - jax.random.normal(key) - jax.random.normal(other)) ** 2
    sweep = lambda other: fo.sweep(fun, [0.0], DESCENT, keys, args=(other,), checkpoint=tmp_path)
    draws = jax.vmap(jax.random.normal)(keys)
    close(sweep(keys[0]).x[:, 0], draws + draws[0])
    identical(sweep(keys[0]).steps, np.ones((3, 1)))
    with pytest.raises(ValueError, match="`args`"):
        sweep(keys[1])


def test_integers_beyond_32_bits_do_not_wrap_round(single):
    counts, descent = np.array([2, 4]) * 10**10, fo.gradient_descent(0.5)
    close(fo.mean_loss(lambda m, y: m * y, counts)(1e-10), 3.0)
    close(
        fo.sweep(lambda x, c: (x - c) ** 2, [0.0], descent, counts, steps=1).x[:, 0], 1.0 * counts
    )
    close(fo.sweep(jnp.square, counts, descent, steps=0).x, 1.0 * counts)
    with pytest.raises(ValueError, match="`args` holds integers beyond 32 bits"):
        fo.minimize(lambda m, y: jnp.sum((m - y) ** 2), 0.0, args=(counts,))


def test_a_sparse_matrix_of_scipy_is_refused_by_the_name_of_its_argument():
    for matrix in scipy.sparse.csr_matrix(np.eye(3)), scipy.sparse.eye_array(3):
        with pytest.raises(TypeError, match="`data` holds a sparse matrix"):
            fo.mean_loss(lambda w, rows: rows["X"] @ w, {"X": matrix})
        with pytest.raises(TypeError, match="`preconditioner` holds a sparse matrix"):
            fo.lbfgs(preconditioner=matrix)
        with pytest.raises(TypeError, match="`A` holds a sparse matrix"):
            fo.linear_cg(matrix, np.ones(3))


@pytest.mark.slow
def test_a_sweep_may_read_a_reference(monkeypatch):
    monkeypatch.setattr(devices, "platform_and_workers", lambda _: (plan.CPU, 4))
    centre = jax.new_ref(jnp.ones(2))
    fun = lambda x: jnp.sum((x - centre[...]) ** 2)
    close(
        fo.sweep(fun, np.zeros((640, 2)), fo.gradient_descent(0.01), tol=1e-4).x,
        np.ones((640, 2)),
        1e-4,
    )
