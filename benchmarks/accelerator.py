"""Whether the package works on JAX's default device, in float32, and how fast its sweeps are.

It needs only what the package does, and SciPy. Each line is printed as it comes.
"""

import functools
import pathlib
import tempfile
import time
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_fo as fo
from benchmarks.peers import optax_lbfgs, optax_nesterov
from benchmarks.timing import duration, timed

LANES = (256, 1024, 4096, 16_384, 65_536)
CPU_LANES = (256, 1024)
CASES = 16
TOL, MAX_STEPS = 1e-3, 20_000
LONGEST = 500  # steps of L-BFGS
LAST_START = 6.5 * 60  # seconds, after which no timing begins, so that all ends within 8 minutes


def condition_sweep():
    """The steps of gradient descent grow like κ, and those of Nesterov's method like √κ."""
    grid = fo.condition_sweep(["gradient_descent", "nesterov"], [30, 100, 300, 1000], tol=1e-2)
    assert all(result.success.all() for result in grid.results.values()), grid
    assert_allclose(list(grid.exponents.values()), [1, 0.5], atol=0.2)


def default_solve():
    """A logistic regression, whose gradient is a product with a matrix, against SciPy."""
    X, y = _regression()
    loss = lambda w, xp: xp.mean(xp.logaddexp(0, -np.sign(y) * (X @ w))) + xp.sum(w**2) / 200
    result = fo.minimize(lambda w: loss(w, jnp), np.zeros(X.shape[1]))
    assert result.success, result
    assert_allclose(result.x, scipy.optimize.minimize(loss, 0 * X[0], np, tol=1e-9).x, atol=2e-3)


def fits_with_errors():
    """Decays, against SciPy's `curve_fit`."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 40)
    data = 3 * np.exp(-rng.uniform(0.5, 2, (64, 1)) * t) + rng.normal(size=(64, 40)) / 20
    fun = fo.sum_of_squares(lambda p, y: p[0] * jnp.exp(-p[1] * t) - y)
    fits = fo.sweep(fun, np.ones((1, 2)), cases=data).best()
    errors = jax.vmap(lambda p, y: fo.standard_errors(fun, p, args=(y,)))(fits.x, data)
    assert fits.success.all(), fits
    for x, error, y in zip(np.asarray(fits.x), np.asarray(errors), data, strict=True):
        peer, covariance = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
        assert_allclose(x, peer, rtol=1e-3)
        assert_allclose(error, np.sqrt(np.diag(covariance)), rtol=1e-2)


def prox():
    """A lasso, against SciPy on its positive and negative parts."""
    X, y = _regression()
    n = X.shape[1]
    misfit = lambda w: ((X @ w - y) ** 2).mean() / 2
    result = fo.minimize(misfit, np.zeros(n), prox=fo.prox.l1(0.3))
    split = lambda v: misfit(v[:n] - v[n:]) + 0.3 * v.sum()
    parts = scipy.optimize.minimize(split, np.zeros(2 * n), bounds=[(0, None)] * 2 * n, tol=1e-14).x
    assert result.success, result
    assert_allclose(result.x, parts[:n] - parts[n:], atol=2e-3)
    assert_array_equal(result.x == 0, parts[:n] == parts[n:])


def constraint():
    """The lowest point of a plane on a circle, and its multiplier."""
    result = fo.minimize(jnp.sum, [1.0, 0.0], constraints=fo.Constraint(lambda x: x @ x, 2, 2))
    assert result.success, result
    assert_allclose([*result.x, result.multipliers], [-1, -1, 0.5], atol=2e-3)


def derivative():
    """Of a ridge regression by its ridge, against the closed form."""
    X, y = _regression()
    loss = lambda w, ridge: jnp.sum((X @ w - y) ** 2) + ridge * jnp.sum(w**2)
    found = jax.jacfwd(lambda ridge: fo.minimize(loss, 0 * X[0], args=(ridge,)).x)(50.0)
    inverse = np.linalg.inv(X.T @ X + 50 * np.eye(X.shape[1]))
    expected = -inverse @ inverse @ X.T @ y
    assert_allclose(found, expected, atol=1e-2 * abs(expected).max())


def resumed_checkpoint():
    """A sweep that has lost a part gives the same result, and leaves the other parts alone."""
    starts, cases = quadratics(32_768, 2)  # too many for one part on any device
    with tempfile.TemporaryDirectory() as folder:
        sweep = lambda: fo.sweep(diagonal, starts, tuned, cases, tol=TOL, checkpoint=folder)
        whole = sweep()
        lost, *kept = sorted(pathlib.Path(folder).iterdir())
        assert kept, "There is only one part, so nothing would be resumed."
        lost.unlink()
        stamps = [part.stat().st_mtime_ns for part in kept]
        resumed = sweep()
        assert len(set(pathlib.Path(folder).iterdir()) - set(kept)) == 1
        assert stamps == [part.stat().st_mtime_ns for part in kept]
    assert whole.success.all(), whole
    assert_array_equal(resumed.steps, whole.steps)
    assert_array_equal(resumed.x, whole.x)


CHECKS = (
    condition_sweep,
    default_solve,
    fits_with_errors,
    prox,
    constraint,
    derivative,
    resumed_checkpoint,
)


def _regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 12))
    return X, X[:, :4] @ [2, -1, 1, 0.5] + rng.normal(size=500)


def diagonal(x, case):
    return jnp.sum(case["A"] * x**2) / 2


def tuned(case):
    return fo.nesterov(L=1.0, mu=case["mu"])


def quadratics(lanes, n, kappa=1e4):
    mu = 1 / np.geomspace(10, kappa, CASES)
    starts = np.random.default_rng(0).normal(size=(lanes // CASES, n))
    return jax.device_put((starts, {"A": np.geomspace(mu, 1, n).T, "mu": mu}))


def over_grid(lane):
    return jax.jit(jax.vmap(jax.vmap(lane, (0, None)), (None, 0)))


def nesterov(lanes, tol=TOL, kappa=1e4):
    """Our call and optax's, and the check of their outputs."""
    starts, cases = quadratics(lanes, 100, kappa)
    peer = over_grid(optax_nesterov(diagonal, tol, MAX_STEPS))

    def agree(ours, theirs):
        assert ours.success.all(), ours
        assert_allclose(np.mean(ours.steps), np.mean(theirs[1]), rtol=0.05)

    ours = lambda: fo.sweep(diagonal, starts, tuned, cases, tol=tol, max_steps=MAX_STEPS)
    return ours, lambda: peer(starts, cases), agree


def default_method(lanes):
    """Likewise against `optax.lbfgs`, on a convex function that is no quadratic."""
    starts, cases = quadratics(lanes, 20)
    fun = lambda x, case: diagonal(x, case) + jnp.sum(jnp.sqrt(1 + x**2) - 1) / 10
    solve = optax_lbfgs(fun, MAX_STEPS)
    peer = over_grid(lambda x, case: solve(x, TOL, case))

    def agree(ours, theirs):
        assert ours.success.all(), ours
        assert_allclose(ours.x, theirs[0], atol=25 * TOL)  # the least curvature is a tenth

    ours = lambda: fo.sweep(fun, starts, None, cases, tol=TOL, norm=np.inf, max_steps=MAX_STEPS)
    return ours, lambda: peer(starts, cases), agree


def long_default(lanes):
    """On Rosenbrock's function, which takes a hundred steps or so."""
    starts = jnp.asarray(np.random.default_rng(0).uniform(-0.5, 0.5, (lanes, 20)))
    fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    solve = optax_lbfgs(fun, LONGEST)
    peer = jax.jit(jax.vmap(lambda x: solve(x, 10 * TOL)))

    def agree(ours, theirs):
        for x in ours.x, theirs[0]:  # the others are at a local minimum
            assert np.mean(abs(x - 1) < 0.05) > 0.9

    ours = lambda: fo.sweep(fun, starts, tol=10 * TOL, norm=np.inf, max_steps=LONGEST)
    return ours, lambda: peer(starts), agree


RACES = {
    "Nesterov, n = 100, short": nesterov,
    "Nesterov, n = 100, long": functools.partial(nesterov, tol=1e-6, kappa=1e6),
    "the default, n = 20, short": default_method,
    "the default, n = 20, long": long_default,
}


def _check(check):
    return ["right", duration(timed(check)[0])]


def _race(race, lanes):
    *calls, agree = race(lanes)
    firsts, outputs = zip(*map(timed, calls), strict=True)
    agree(*outputs)
    ours, theirs = np.median([[timed(call)[0] for call in calls] for _ in range(3)], axis=0)
    return [*map(duration, (*firsts, ours, theirs)), f"{theirs / ours:.2f}"]


def _report(labels, measure):
    """Print a row of a table, or why there is none. Returns whether all was well."""
    try:
        cells, error = measure(), ""
    except Exception:
        cells, error = ["FAILED"], traceback.format_exc(limit=-3)
    print(f"| {' | '.join([*labels, *cells])} |\n{error}", end="", flush=True)
    return not error


def main():
    started, on_cpu = time.perf_counter(), jax.default_backend() == "cpu"
    print("\n| Check in float32 | Answer | Time, with compilation |\n|---|---|--:|", flush=True)
    passed = [
        _report([check.__name__.replace("_", " ")], functools.partial(_check, check))
        for check in CHECKS
    ]

    print("\n| Sweep | Lanes | First call | optax's | Warm | optax's | optax ÷ ours |")
    print("|---|--:|--:|--:|--:|--:|--:|", flush=True)
    for lanes in CPU_LANES if on_cpu else LANES:
        for name, race in RACES.items():
            if time.perf_counter() - started < LAST_START:
                passed.append(_report([name, f"{lanes:,}"], functools.partial(_race, race, lanes)))
            else:
                print(f"| {name} | {lanes:,} | no time left |", flush=True)

    print(f"\n{sum(passed)} of {len(passed)} right, in {duration(time.perf_counter() - started)}.")
    if not all(passed):
        raise SystemExit(1)
