"""Data as users have it: DataFrames, dummies, sparse rows, and losses with dropout."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from battery import close
from jax.experimental.sparse import BCOO

import jaxopt_fo as fo

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"age": RNG.normal(size=40), "rooms": RNG.integers(0, 3, 40), "town": RNG.choice([*"ab"], 40)}
)
DUMMIES, Y, W = pd.get_dummies(FRAME), RNG.normal(size=40), np.array([1.0, 2, 3, 4])
X = DUMMIES.to_numpy(float)


@pytest.mark.parametrize(
    ("read", "expected"),
    [
        (lambda rows: rows["age"] * rows.rooms, X[:, 0] * X[:, 1]),
        (lambda rows: jnp.asarray(W)[rows["rooms"]], W[FRAME["rooms"]]),
        (lambda rows: ~rows["town_a"], X[:, 3]),
        (lambda rows: rows[["town_b", "age"]] @ W[:2], X[:, [3, 0]] @ W[:2]),
        (lambda rows: rows @ W + W @ rows.T + jnp.dot(rows, W), 3 * X @ W),
        (lambda rows: jnp.sum(1 - W[None] * jax.nn.relu(rows), 1), (1 - W * X.clip(0)).sum(1)),
        (lambda rows: rows[:, 0] + jax.vmap(lambda row: row["age"])(rows), 2 * X[:, 0]),
    ],
)
def test_rows_are_read_by_name_or_as_a_matrix(read, expected):
    close(fo.mean_loss(lambda m, rows: m * read(rows), DUMMIES)(1.0), expected.mean())


@pytest.mark.slow_cases
@pytest.mark.parametrize("form", [lambda: DUMMIES, DUMMIES.to_numpy, lambda: BCOO.fromdense(X)])
def test_each_form_of_a_matrix_gives_the_least_squares_fit(form):
    fun = fo.mean_loss(lambda w, rows: (rows[0] @ w - rows[1]) ** 2, (form(), Y))
    close(fo.minimize(fun, np.zeros(4), tol=1e-5).x, np.linalg.lstsq(X, Y)[0], 1e-3)


def test_text_and_unknown_columns_are_named():
    with pytest.raises(TypeError, match="column 'town' of `data`"):
        fo.mean_loss(lambda m, rows: m, FRAME)
    with pytest.raises(KeyError, match="0 columns named 'Age'"):
        fo.mean_loss(lambda m, rows: rows["Age"], DUMMIES)(1.0)


@pytest.mark.slow
def test_many_sparse_rows_go_in_chunks_and_in_batches():
    m, n = 300_000, 50
    rows, columns = RNG.integers(0, m, 2 * m), RNG.integers(0, n, 2 * m)
    matrix = BCOO((jnp.ones(2 * m), np.stack([rows, columns], 1)), shape=(m, n))
    truth = RNG.normal(size=n)
    y = np.bincount(rows, truth[columns], m)
    fun = fo.mean_loss(lambda w, rows: (rows[0] @ w - rows[1]) ** 2, (matrix, y))
    close(fo.minimize(fun, np.zeros(n)).x, truth, 1e-3)
    batches = {"batch_size": 500, "key": jax.random.key(0)}
    close(fo.run(fun, np.zeros(n), optax.sgd(2.0), 300, **batches).x, truth, 1e-3)


@pytest.mark.slow
def test_the_rows_of_a_frame_are_cases_with_names():
    cases = pd.DataFrame({"step": [0.25, 0.125], "centre": [1, 2]})
    fun, tuned = lambda x, c: (x - c["centre"]) ** 2, lambda c: fo.gradient_descent(c.step)
    result = fo.sweep(fun, [0.0], tuned, cases, steps=1)
    close(result.x, np.array([[0.5], [0.5]]))
    pd.testing.assert_frame_equal(pd.DataFrame(result.table())[list(cases)], cases)


@pytest.mark.slow
def test_a_loss_with_dropout_gets_the_key_of_its_step():
    key = jax.random.key(3)
    fun = fo.mean_loss(lambda m, y, key: m * jax.random.uniform(key) + 0 * y, Y)
    draws = lambda key: [jax.random.uniform(jax.random.fold_in(key, k)) for k in range(4)]
    options = {"batch_size": 8, "key": key}
    result = fo.run(fun, 0.0, optax.sgd(1.0), 3, **options)
    lane = fo.sweep(fun, [0.0, 0.0], optax.sgd(1.0), steps=3, **options)[1]
    for found, (*taken, last) in (result, draws(key)), (lane, draws(jax.random.fold_in(key, 1))):
        close((found.x, found.value), (-sum(taken), -sum(taken) * last))
