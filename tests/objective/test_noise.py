"""Noisy objectives in `run`, and sweeps with a fixed budget."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import METHODS, bowl, close, identical, no_compilation

import jaxopt_fo as fo
from jaxopt_fo.objective.batches import shuffled

KEY, X0 = jax.random.key(3), np.array([3.0, -2.0])
STARTS, RATES = np.array([X0, -X0, X0]), np.array([0.1, 0.3, 1e30])
FIELDS = ("value", "residual", "x", "evaluations")


def noisy(x, *_, key):
    return jnp.sum((x - jax.random.normal(key, x.shape)) ** 2) / 2


def draws(count):
    return np.array([jax.random.normal(jax.random.fold_in(KEY, k), (2,)) for k in range(count)])


@pytest.mark.slow
def test_step_k_has_its_own_key_and_a_resumed_run_goes_on_counting():
    method, targets, path = fo.gradient_descent(0.5), draws(7), [X0]
    for target in targets[:-1]:
        path.append((path[-1] + target) / 2)
    whole = fo.run(noisy, X0, method, 6, key=KEY, record=("x", "value"))
    close(whole.history.x, np.array(path))
    close(whole.history.value, np.sum((path - targets) ** 2, 1) / 2)
    close(whole.value, whole.history.value[-1])
    part = fo.run(noisy, X0, method, 2, key=KEY)
    part = fo.run(noisy, X0, method, 2, key=KEY, state=part.state)
    with no_compilation():
        close(fo.run(noisy, X0, method, 2, key=KEY, state=part.state).x, whole.x)


def test_the_derivative_of_a_noisy_run_with_bounds():
    end = lambda a: fo.run(noisy, X0, fo.gradient_descent(a), 2, key=KEY, bounds=(-9, 9)).x[0]
    first, second = draws(2)[:, 0]
    by_hand = lambda a: (1 - a) * ((1 - a) * X0[0] + a * first) + a * second
    close(jax.grad(end)(0.3), jax.grad(by_hand)(0.3))


@pytest.mark.parametrize(
    "method",
    [
        *(METHODS[name](4.0, 1.0) for name in ("lbfgs", "adaptive_gradient", "nesterov_restart")),
        fo.lbfgs(0.1),
        optax.lbfgs(),
        optax.chain(optax.clip(1.0), fo.adaptive_gradient()),
    ],
)
def test_a_method_that_needs_exact_gradients_refuses_a_key(method):
    with pytest.raises(ValueError, match=r"exact gradients.*`key`.*fo\.heavy_ball"):
        fo.run(noisy, X0, method, 1, key=KEY)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fo.run(bowl, X0, optax.sgd(1), 1, key=KEY), "no argument `key`"),
        (lambda: fo.run(noisy, X0, optax.sgd(1), 1, key=0), "random key"),
        (lambda: fo.run(bowl, X0, optax.sgd(1), 1, batch_size=2), "mean_loss"),
        (lambda: fo.sweep(noisy, STARTS, optax.sgd(1), key=KEY), "need `steps`"),
        (lambda: fo.sweep(bowl, STARTS, optax.sgd(1), steps=3, tol=1.0), "fixed budget"),
    ],
)
def test_misuse_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "where"), [(None, "cpu"), (2**33, "card"), (None, "mesh")], indirect=["platform"]
)
@pytest.mark.parametrize("make", [lambda a: fo.nesterov(a, 0.5, prox=fo.prox.l1(0.1)), optax.sgd])
def test_a_lane_is_what_run_gives_and_one_that_diverges_is_a_status(make, where, platform):
    mesh = jax.make_mesh((2,), ("lanes",)) if where == "mesh" else None
    grid = fo.sweep(noisy, STARTS, make, RATES, steps=70, key=KEY, record=FIELDS, mesh=mesh)
    assert np.all(np.array([[1, 1, fo.Status.NONFINITE]]) == grid.status.T)
    assert "state=" not in grid.message
    for i, j in ((0, 0), (1, 1), (1, 2)):
        key = jax.random.fold_in(KEY, j)
        alone = fo.run(noisy, STARTS[j], make(RATES[i]), 70, key=key, record=FIELDS)
        lane = dataclasses.replace(grid[i, j], cases=None)
        close(lane, dataclasses.replace(alone, state=None))


def test_a_budget_without_noise_takes_a_search():
    lane = fo.sweep(bowl, STARTS, fo.lbfgs(memory=2), steps=3)[1]
    alone = fo.run(bowl, STARTS[1], fo.lbfgs(memory=2), 3, record=())
    close((lane.x, lane.evaluations), (alone.x, alone.evaluations))


@pytest.mark.slow
def test_a_checkpoint_knows_its_key(tmp_path, monkeypatch):
    sweep = lambda key: fo.sweep(
        noisy, STARTS, optax.adam, RATES[:2], steps=5, key=key, checkpoint=tmp_path
    )
    first, parts = sweep(KEY), sorted(tmp_path.iterdir())
    identical(sweep(KEY), first)
    with pytest.raises(ValueError, match="`key`"):
        sweep(jax.random.key(4))
    monkeypatch.setattr(optax, "__version__", "later")
    monkeypatch.setattr("jaxopt_fo.sweeps.identity.Identity.proves", lambda *_: False)
    identical(sweep(KEY), first)
    assert sorted(tmp_path.iterdir()) == parts


def test_tol_and_target_may_be_functions_of_the_case():
    sweep = lambda **goal: fo.sweep(
        lambda x, _: x**2 / 2, [1.0], fo.gradient_descent(0.5), [0.3, 0.01], **goal
    )
    assert sweep(tol=lambda case: case).steps.ravel().tolist() == [2, 7]
    assert sweep(target=lambda case: case).steps.ravel().tolist() == [1, 3]


@pytest.mark.parametrize("length", [1, 7, 1000])
def test_a_shuffle_is_a_permutation(length):
    assert sorted(shuffled(jnp.arange(length), length, KEY).tolist()) == list(range(length))


def test_a_shuffle_is_even():
    keys = jax.random.split(KEY, 4000)
    firsts = np.asarray(jax.vmap(lambda key: shuffled(jnp.arange(2), 20, key))(keys))
    for counts in (np.bincount(firsts[:, 0]), np.bincount(np.diff(firsts).ravel() % 20)[1:]):
        assert np.all(abs(counts - counts.mean()) < 5 * counts.mean() ** 0.5)


@pytest.mark.slow
def test_each_pass_takes_every_row_once_and_the_result_is_of_all_rows():
    rows = 2.0 ** np.arange(12)
    fun = fo.mean_loss(lambda x, y: x * y, rows, regularizer=lambda x: 0 * x)
    options = {"batch_size": 4, "record": "value"}
    for key in (None, KEY):
        result = fo.run(fun, 1.0, optax.sgd(0.0), 6, key=key, **options)
        batches = np.round(4 * np.asarray(result.history.value[:6])).astype(int).reshape(2, 3)
        assert np.all(np.bitwise_or.reduce(batches, 1) == 2**12 - 1)
        assert (batches[0] == batches[1]).all() == (key is None)
        close(result.value, rows.mean())
    grid = fo.sweep(fun, [1.0, 1.0], optax.sgd(0.1), steps=6, key=KEY, **options)
    alone = fo.run(fun, 1.0, optax.sgd(0.1), 6, key=jax.random.fold_in(KEY, 1), **options)
    close(grid[1], dataclasses.replace(alone, state=None))
