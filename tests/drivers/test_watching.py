"""Callbacks and records, which change no iterate."""

import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from battery import bowl, close, identical, interruptible

import jaxopt_fo as fo
from jaxopt_fo import Status
from jaxopt_fo.backend.pace import Pace

X0 = np.array([3.0, -2.0, 0.5])
SPECTRUM = np.geomspace(1e-12, 1, 99_999)
PROBLEMS = {
    "default": {},
    "fista": {"method": fo.nesterov(L=4.0), "prox": fo.prox.l1(0.1), "tol": 1e-4},
    "constrained": {"constraints": fo.Constraint(jnp.sum, upper=0.0), "tol": 1e-4},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_callback_sees_each_step_changes_none_and_can_stop(name):
    options, seen = PROBLEMS[name] | {"record": ("value", "x")}, []
    plain = fo.minimize(bowl, X0, **PROBLEMS[name])
    watched = fo.minimize(bowl, X0, callback=seen.append, **options)
    identical((watched.steps, watched.evaluations), (plain.steps, plain.evaluations))
    close(watched.x, plain.x)
    assert [result.steps for result in seen] == list(range(1, plain.steps + 1))
    identical(watched.history.x[1:], np.array([result.x for result in seen]))
    identical(watched.history.x[0], jnp.asarray(X0))
    penalty = 0.1 * np.abs(watched.history.x).sum(1) * (name == "fista")
    close(watched.history.value, jax.vmap(bowl)(watched.history.x) + penalty)

    stopped = fo.minimize(bowl, X0, callback=lambda _: True, callback_every=3, **options)
    assert (stopped.status, stopped.steps, stopped.success) == (Status.STOPPED, 3, False)
    rest = fo.minimize(bowl, X0, state=stopped.state, **options)
    assert rest.success and rest.steps == plain.steps - 3


def test_a_history_under_jit_is_padded_and_can_be_checked():
    problem, method = fo.problems.quadratic(10, 3), fo.nesterov(L=1, mu=0.1)
    solve = lambda x0: fo.minimize(problem, x0, method, tol=1e-3, max_steps=99, record="value")
    plain, padded = solve(problem.x0), jax.jit(solve)(problem.x0)
    steps = int(plain.steps)
    close(plain.history.value, fo.run(problem, problem.x0, method, steps).history.value)
    close(padded.history.value, np.append(plain.history.value, np.full(99 - steps, np.nan)))
    assert fo.theory.check(plain, method, problem) and fo.theory.check(padded, method, problem)


def test_a_long_history_is_whole():
    result = fo.minimize(jnp.negative, 0.0, fo.gradient_descent(1.0), max_steps=2500, record="x")
    identical(result.history.x, np.arange(2501.0))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: fo.minimize(bowl, X0, progress=print), TypeError, "`callback`"),
        (lambda: jax.jit(lambda: fo.minimize(bowl, X0, callback=print))(), TypeError, "under jit"),
        (lambda: fo.minimize(bowl, X0, callback=print, callback_every=0), ValueError, "every"),
        (lambda: fo.minimize(bowl, X0, callback=lambda _: 1 / 0), ZeroDivisionError, "zero"),
        (
            lambda: jax.jit(lambda x: fo.minimize(bowl, x, record="x", max_steps=10**9))(
                np.ones(999)
            ),
            ValueError,
            "GB",
        ),
    ],
)
def test_errors_reach_the_caller(call, error, words):
    with pytest.raises(error, match=words):
        call()


def of_any_cost(x):
    return jnp.sum(x) + jax.lax.while_loop(lambda k: k < 3, lambda k: k + 1, 0)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "drive",
    [
        lambda m, x: fo.minimize(of_any_cost, x, m, tol=0, max_steps=99),
        lambda m, x: fo.run(of_any_cost, x, m, 99),
        lambda m, x: fo.sweep(of_any_cost, x[None], m, tol=0, max_steps=99),
    ],
)
def test_each_solve_finds_its_own_pace(drive, monkeypatch):
    """That of a quick solve would make a slow one of the same program deaf to Ctrl-C."""
    calls, learn = [], Pace.learn
    monkeypatch.setattr(
        Pace, "learn", lambda pace, done, started: (calls.append(done), learn(pace, done, started))
    )
    for _ in range(2):
        calls.clear()
        drive(fo.gradient_descent(1.0), np.zeros(2))
        assert next(filter(None, calls)) == 1 and max(calls) > 1


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    "drive",
    [
        lambda m, n: fo.minimize(jnp.negative, 0.0, m, max_steps=n),
        lambda m, n: fo.minimize(jnp.negative, 0.0, m, max_steps=n, progress=True),
        lambda m, n: fo.run(jnp.sum, np.zeros(9999), m, n, record=()),
        lambda m, n: fo.linear_cg(lambda v: SPECTRUM * v, 1 / SPECTRUM, tol=0, max_steps=n),
        lambda m, n: fo.sweep(jnp.negative, np.zeros(9), m, max_steps=n),
    ],
)
def test_ctrl_c_ends_all_work(drive):
    """Without the interruption, each would run for many minutes."""
    drive(fo.gradient_descent(1.0), 5)
    with interruptible():
        threading.Timer(0.5, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
        with pytest.raises(KeyboardInterrupt):
            drive(fo.gradient_descent(1.0), 2**31 - 1)
    workers = [t for t in threading.enumerate() if t.name.startswith("jaxopt_fo")]
    for worker in workers:
        worker.join(20)
    assert not any(worker.is_alive() for worker in workers)
