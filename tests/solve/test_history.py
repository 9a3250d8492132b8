"""Monitors, sparse records and step sizes, in each driver, against recursions written out."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from battery import close

import jaxopt_fo as fo

D, X0 = np.array([1.0, 3.0]), np.array([2.0, -1.0])
STEP = 0.125
DESCENT = fo.gradient_descent(STEP)


def fun(x, d):
    return jnp.sum(d * x**2) / 2


def after(steps, d=D):
    """The iterates of descent."""
    return X0 * (1 - STEP * d) ** np.asarray(steps)[:, None]


def entries(history):
    count = int(np.sum(history.step >= 0))
    return jax.tree.map(lambda rows: np.asarray(rows)[:count], history)


def by_sweep(method, **options):
    return fo.sweep(fun, X0[None], method, np.stack([D, 2 * D]), **options)[0, 0]


def by_run(method, steps, **options):
    return fo.run(fun, X0, method, steps, args=(D,), **options)


def by_minimize(method, steps, **options):
    return fo.minimize(fun, X0, method, args=(D,), tol=0.0, max_steps=steps, **options)


def jitted(driver):
    return lambda *args, **options: jax.jit(lambda: driver(*args, **options))()


DRIVERS = {
    "minimize": by_minimize,
    "run": by_run,
    "jitted run": jitted(by_run),
    "jitted minimize": jitted(by_minimize),
    "sweep": lambda method, steps, **more: by_sweep(method, tol=0.0, max_steps=steps, **more),
    "sweep of steps": lambda method, steps, **more: by_sweep(method, steps=steps, **more),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("driver", DRIVERS)
def test_the_multiples_and_the_last_step_are_recorded_and_cost_nothing_between(driver):
    calls = []

    def total(x, d):
        jax.debug.callback(lambda x: calls.append(x), x)
        return d @ x

    record = {"record": ("value", "step_size"), "monitor": {"total": total}, "record_every": 10}
    history = DRIVERS[driver](DESCENT, 23, **record).history
    steps = [0, 10, 20, 23]
    assert history.step.tolist() == steps and history.x is None
    close(history.monitor["total"], after(steps) @ D)
    close(history.value, after(steps) ** 2 @ D / 2)
    assert np.isnan(history.step_size[0]) and np.all(history.step_size[1:] == STEP)
    jax.effects_barrier()
    assert len(calls) <= (len(steps) + 1) * (2 if "sweep" in driver else 1)


@pytest.mark.slow_cases
@pytest.mark.parametrize("driver", DRIVERS)
def test_the_step_size_of_a_search_leads_from_each_iterate_to_the_next(driver):
    method = fo.gradient_descent(fo.backtracking())
    history = entries(DRIVERS[driver](method, 6, record=("x", "step_size")).history)
    x, sizes = history.x, history.step_size[1:, None]
    close(x[1:], x[:-1] - sizes * D * x[:-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "sizes"),
    [
        (fo.heavy_ball(lambda k: 0.1 / (k + 1), 0.5), [0.1, 0.05, 0.1 / 3]),
        (fo.nesterov(L=4.0, prox=fo.prox.l1(0.1)), [0.25] * 3),
        (fo.nesterov(fo.backtracking(0.25, grow=None)), [0.25] * 3),
        (fo.gradient_descent(fo.silver_schedule(L=4)), np.array([2**0.5, 2, 2**0.5]) / 4),
        (fo.chebyshev(L=3, mu=1), [1 / 2, 4 / 7, 7 / 13]),
        (fo.conjugate_gradient(step=fo.exact_line_search()), [13 / 31]),
    ],
)
def test_the_step_sizes_of_each_kind_of_method(method, sizes):
    for driver in by_run, by_minimize:
        close(driver(method, len(sizes), record="step_size").history.step_size[1:], np.array(sizes))


def test_a_method_with_no_one_step_size_says_so():
    with pytest.raises(ValueError, match="no one step size"):
        by_run(optax.adam(0.1), 3, record="step_size")


@pytest.mark.slow
@pytest.mark.parametrize("platform", [None, 2**30], indirect=True)
def test_lanes_end_their_records_where_they_end(platform, tmp_path):
    cases, tol = np.outer([0.1, 1, 2], D), 1e-3
    options = {"tol": tol, "max_steps": 900, "record_every": 7, "checkpoint": tmp_path}
    monitor = {"first": lambda x, d: x[0]}
    for _ in "solved", "resumed":
        result = fo.sweep(fun, X0[None], DESCENT, cases, monitor=monitor, **options)
        table = pd.DataFrame(result.history.table())
        assert list(table) == ["case", "start", "step", "first"]
        for case, rows in table.groupby("case"):
            slopes = np.linalg.norm(cases[case] * after(np.arange(900), cases[case]), axis=1)
            last = np.argmax(slopes <= tol)
            assert rows["step"].tolist() == [*range(0, last, 7), last]
            close(rows["first"].to_numpy(), after(rows["step"], cases[case])[:, 0], 1e-3)
    with pytest.raises(ValueError, match="another sweep"):
        fo.sweep(fun, X0[None], DESCENT, cases, monitor={"first": lambda x, d: x[1]}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 5000])
def test_a_sparse_record_is_part_of_the_full_one_however_the_solve_ends(size):
    d, x0 = np.geomspace(1, 1e3, size), {"w": np.ones(size)}
    loss = lambda p: (fun(p["w"] - 3, d) + jnp.sum(p["w"] ** 4), p["w"][0])
    options = {"has_aux": True, "record": ("value", "aux"), "monitor": {"w": lambda p: p["w"][0]}}
    for more in {}, {"callback": lambda now: now.steps >= 7}, {"method": fo.nesterov(L=2e3)}:
        full, part = (
            fo.minimize(loss, x0, record_every=every, **options, **more) for every in (1, 5)
        )
        steps = np.array([*range(0, full.steps, 5), full.steps])
        close(part.history, jax.tree.map(lambda rows: rows[steps], full.history), 1e-3)
        close(part.history.monitor["w"], part.history.aux)


@pytest.mark.slow
def test_a_monitor_has_a_derivative_through_a_run():
    def middle(step):
        options = {"monitor": {"first": lambda x, d: x[0]}, "record_every": 4}
        return by_run(fo.gradient_descent(step), 10, **options).history.monitor["first"][2]

    close(jax.grad(middle)(STEP), -8 * X0[0] * (1 - STEP) ** 7)


def test_a_monitor_of_an_objective_in_numpy_is_not_traced():
    pair = lambda x: (float(x @ x), 2 * x)
    result = fo.minimize(pair, X0, jac=True, tol=1e-4, monitor={"top": lambda x: float(max(x))})
    close(result.history.monitor["top"][np.array([0, -1])], np.array([2.0, max(result.x)]))


def test_a_table_has_a_column_for_each_entry_of_an_array():
    table = by_run(DESCENT, 2, record="x", monitor={"m": lambda x, d: {"a": x[0]}}).history.table()
    assert list(table) == ["step", "x[0]", "x[1]", "m.a"]
    close(table["x[1]"], after(range(3))[:, 1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"monitor": jnp.sum}, "dict from names"),
        ({"monitor": {"value": fun}}, "cannot have the name"),
        ({"monitor": {"a": 1.0}}, "must be a function"),
        ({"monitor": {"a": lambda x, d: None}}, "must return an array"),
        ({"record_every": 0}, "record_every"),
    ],
)
def test_misuse_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        by_run(DESCENT, 2, **options)


def test_results_and_methods_show_themselves_in_a_users_words():
    method = fo.nesterov(fo.backtracking(), prox=fo.prox.l1(0.1))
    assert repr(method) == "fo.nesterov(fo.backtracking(), prox=fo.prox.l1(0.1))"
    result = by_run(DESCENT, 2)
    assert repr(result.status) == "Status.MAX_STEPS" and "steps were taken" in result.message
    assert (
        result.status == 1 and f"{result.status}" == "1" and "Status" not in repr(result.status + 1)
    )
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
