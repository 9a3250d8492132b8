"""`sweep` gives what `minimize` gives, however it schedules the lanes."""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import close, identical, no_compilation, rosenbrock
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import jaxopt_fo as fo
from jaxopt_fo.backend.platforms import as_on_accelerator

pytestmark = pytest.mark.x64
CARD, NARROW = 2**33, 10_000  # bytes; the second are for a few slots, which must be filled again


def fun(x, case):
    return jnp.sum(case["d"] * x**2) / 2


def grid(cases, starts):
    """Cases in no order of cost; one diverges under its tuning, and one start is NaN."""
    rng = np.random.default_rng(0)
    kappas = rng.permutation(np.geomspace(2, 3000, cases))
    tuning = np.where(np.arange(cases) == 1, 1e-3, 1.0)
    points = rng.normal(size=(starts, 4))
    points[1:2] = np.nan
    return points, {"d": np.geomspace(1 / kappas, 1, 4).T, "mu": tuning / kappas, "L": tuning}


def tuned(case):
    return fo.nesterov(L=case["L"], mu=case["mu"])


def same_as_minimize(result, starts, method, cases, **options):
    def one(case, x0):
        return fo.minimize(fun, x0, method(case), args=(case,), **options)

    expected = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(cases, starts)
    for name in ("steps", "status", "evaluations"):
        identical(getattr(result, name), getattr(expected, name))
    for name in ("x", "value", "residual", "tol"):
        close(getattr(result, name), getattr(expected, name))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("platform", "shape"),
    [
        (None, (7, 5)),
        (None, (7, 8)),
        (CARD, (7, 5)),
        (NARROW, (23, 2)),
        (NARROW, (3, 29)),
        (NARROW, (1, 1)),
    ],
    indirect=["platform"],
)
def test_every_schedule_keeps_each_lane_exact(platform, shape):
    starts, cases = grid(*shape)
    result = fo.sweep(fun, starts, tuned, cases, tol=1e-9, max_steps=500)
    same_as_minimize(result, starts, tuned, cases, tol=1e-9, max_steps=500)
    assert len(np.unique(result.status)) == (3 if shape != (1, 1) else 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (lambda c: fo.heavy_ball(L=c["L"], mu=c["mu"]), {"max_steps": 333}),
        (lambda c: optax.sgd(1 / c["L"], 0.5), {"target": 1e-6, "max_steps": 300}),
        (lambda c: optax.noisy_sgd(1 / c["L"], 1e-9, key=0), {"tol": 1e-2, "max_steps": 50}),
        (lambda c: fo.nesterov(restart="gradient"), {"tol": 1e-6}),
    ],
)
def test_every_kind_of_method_and_goal(method, options):
    starts, cases = grid(9, 3)
    with as_on_accelerator(NARROW):
        result = fo.sweep(fun, starts, method, cases, **options)
    same_as_minimize(result, starts, method, cases, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (tuned, {"tol": 1e-9, "max_steps": 500}),
        (lambda c: fo.nesterov(L=1.0, prox=fo.prox.l1(c["mu"] / 9)), {"tol": 1e-5, "norm": np.inf}),
        (lambda c: optax.sgd(lambda k: 1 / (c["L"] + 0.01 * k), 0.5), {"tol": 1e-4}),
    ],
)
def test_lanes_in_lockstep_are_exact_wherever_they_pause(method, options):
    starts, cases = grid(11, 30)
    with as_on_accelerator():
        whole = fo.sweep(fun, starts, method, cases, **options)
    same_as_minimize(whole, starts, method, cases, **options)
    with as_on_accelerator(speedup=0.01):
        identical(fo.sweep(fun, starts, method, cases, **options), whole)


def test_other_numbers_compile_nothing():
    starts, cases = grid(7, 5)
    fo.sweep(fun, starts, tuned, cases, tol=1e-9, max_steps=500)
    with no_compilation():
        fo.sweep(fun, 2 * starts, tuned, cases, tol=1e-3, max_steps=50)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 5), (2, 9)])
def test_a_mesh_changes_nothing(shape):
    starts, cases = grid(*shape)
    options = {"tol": 1e-9, "max_steps": 500}
    spread = fo.sweep(fun, starts, tuned, cases, mesh=jax.make_mesh((2, 2), ("a", "b")), **options)
    alone = fo.sweep(fun, starts, tuned, cases, **options)
    identical(spread.steps, alone.steps)
    close(spread, alone)


HOST = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxopt_fo as fo
fun, mesh = (lambda x, c, s: s * c * x**2 / 2), jax.make_mesh((4,), ("lanes",))
for _ in range(2):  # the second time, from the checkpoint
    result = fo.sweep(fun, [1.0, 9.0, 99.0], fo.gradient_descent(1.0), np.linspace(0.1, 0.9, 7),
                      args=(np.ones(()),), tol=1e-3, mesh=mesh, checkpoint=sys.argv[3])
    print("steps", result.steps.tolist())

# x lies on both hosts, whose clocks disagree.
from jaxopt_fo.backend import pace
pace._SECONDS = (0.1, 1e-4)[int(sys.argv[2])]
x0 = jax.device_put(np.ones(8), jax.NamedSharding(mesh, jax.P("lanes")))
square, method = (lambda x: (x**2).sum() / 2), fo.gradient_descent(0.01)
with jax.set_mesh(mesh):
    solved = fo.minimize(square, x0, method, tol=0.01, record="x")
    ran = fo.run(square, x0, method, 999)
    print("shared", int(solved.steps), len(solved.history.x), int(ran.steps))
"""


@pytest.mark.slow
def test_two_hosts_each_get_the_whole_result(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", HOST, address, str(i), tmp_path], stdout=-1, text=True
        )
        for i in range(2)
    ]
    try:
        outputs = [host.communicate(timeout=200)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    c = np.linspace(0.1, 0.9, 7)[:, None]
    expected = np.ceil(np.log(1e-3 / (c * [1, 9, 99])) / np.log(1 - c)).astype(int)
    assert [output.count(f"steps {expected.tolist()}") for output in outputs] == [2, 2]
    steps = int(np.ceil(np.log(0.01 / 8**0.5) / np.log(0.99)))
    assert all(f"shared {steps} {steps + 1} 999" in output for output in outputs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # older releases have nothing else
def test_logistic_regression_matches_scikit_learn():
    X, y = load_breast_cancer(return_X_y=True)
    X, strengths = scale(X), np.geomspace(1e-4, 1, 5)
    cases = fo.problems.stack(fo.problems.logistic_regression(X, y, l2=l2) for l2 in strengths)
    starts = np.random.default_rng(0).normal(size=(3, 30))
    result = fo.sweep(
        lambda x, p: p(x), starts, lambda p: fo.nesterov(L=p.L, mu=p.mu), cases, tol=1e-10
    )
    assert result.success.all() and np.all(np.diff(result.steps, axis=0) < 0)
    for l2, lanes in zip(strengths, result.x, strict=True):
        peer = LogisticRegression(
            C=1 / (len(y) * l2), fit_intercept=False, solver="newton-cholesky", tol=1e-12
        )
        assert np.abs(lanes - peer.fit(X, y).coef_).max() <= 1e-5


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fo.sweep(fun, np.ones(3), None, {"d": np.ones(2), "e": np.ones(3)}), "`cases`"),
        (lambda: fo.sweep(rosenbrock, np.ones(2)), r"`starts`.*x0\[None\]"),
        (
            lambda: fo.sweep(rosenbrock, np.ones((1, 2)), cases=[1.0], prox=fo.prox.l1),
            "`cases`.*lambda",
        ),
        (lambda: fo.sweep(fun, 1.0, None, {"d": np.ones(2)}), "`starts`"),
        (lambda: fo.sweep(fun, np.ones(3), lambda case: None, {"d": np.ones(2)}), "`method`"),
        (lambda: fo.sweep(fun, np.ones(3), None, {"d": np.ones(2)}, mesh=4), "`mesh`"),
        (lambda: jax.jit(lambda s: fo.sweep(fun, s, None, {"d": s}))(np.ones(3)), "vmap"),
        (lambda: fo.sweep(fun, np.ones(10**6), fo.nesterov(1), {"d": np.ones(10**6)}), "GB.*fewer"),
    ],
)
def test_misuse_names_the_argument(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
