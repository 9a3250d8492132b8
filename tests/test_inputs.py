"""Ordinary ways to state a problem."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from battery import bowl, close, identical, train
from jax.experimental import sparse

import jaxopt_fo as fo

DESCENT = fo.gradient_descent(0.5)


def near_five(x):
    return jnp.sum((x - 5) ** 2)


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
        fo.minimize(near_five, np.zeros(len(expected)), DESCENT, bounds=bounds).x.tolist()
        == expected
    )


def test_a_tuple_may_hold_the_bounds_of_one_leaf():
    x0, upper = {"w": np.zeros(2), "b": 0.0}, {"w": (1, 9), "b": 2}
    x = fo.minimize(
        lambda x: near_five(x["w"]) + near_five(x["b"]), x0, DESCENT, bounds=(0, upper)
    ).x
    assert (x["w"].tolist(), x["b"]) == ([1, 5], 2)


def test_bounds_with_two_readings():
    with pytest.warns(UserWarning, match=r"\(lower, upper\) or as SciPy's"):
        assert fo.minimize(near_five, [0, 0], DESCENT, bounds=[[0, 9], [0, 9]]).x.tolist() == [0, 9]
    with pytest.raises(ValueError, match="Both fit"):
        fo.minimize(near_five, [0, 0], bounds=[(0, 9), (0, 9)])


def test_lists_of_bounds_may_hold_tracers():
    solve = lambda t: fo.minimize(near_five, [0, 0], DESCENT, bounds=([0, 2 * t], [t, None])).x
    assert solve(jnp.array(3.0)).tolist() == [3, 6]
    close(jax.jacfwd(solve)(3.0), [1, 2])


@pytest.mark.parametrize("method", [fo.lbfgs(), fo.nesterov(L=2), fo.adaptive_gradient()])
def test_bounds_and_a_prox_go_into_a_method(method):
    assert fo.minimize(near_five, [0.0], method, bounds=(0, 2), tol=1e-4).x == 2
    close(fo.minimize(near_five, [0.0], method, prox=fo.prox.l1(2.0), tol=1e-4).x, [4], 1e-4)


def test_a_value_of_shape_one_and_a_sparse_matrix():
    assert fo.minimize(lambda x: (x - 1) ** 2, [0.0], DESCENT).x == 1
    A = 3 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    result = fo.linear_cg(sparse.BCOO.fromdense(A), np.ones(6))
    close(result.x, np.linalg.solve(A, np.ones(6)), 1e-5)


def test_an_equinox_model_passes_through():
    model, X = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)), np.eye(3, 1)
    loss = lambda model: jnp.sum((jax.vmap(model)(X) - X[:, 0]) ** 2)
    for result in (
        fo.minimize(loss, model, optax.adam(0.05), max_steps=200, tol=0),
        fo.run(loss, model, optax.adam(0.05), 200),
    ):
        assert result.x.activation is jnp.tanh and loss(result.x) < 1e-3 and repr(result)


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


def test_keys_as_cases_and_in_a_checkpoint(tmp_path):
    keys = jax.random.split(jax.random.key(0), 3)
    fun = lambda x, key, other: (x - jax.random.normal(key) - jax.random.normal(other)) ** 2
    sweep = lambda other: fo.sweep(fun, [0.0], DESCENT, keys, args=(other,), checkpoint=tmp_path)
    draws = jax.vmap(jax.random.normal)(keys)
    close(sweep(keys[0]).x[:, 0], draws + draws[0])
    identical(sweep(keys[0]).steps, np.ones((3, 1)))
    with pytest.raises(ValueError, match="`args`"):
        sweep(keys[1])
