"""Evaluations that sets, penalties and full-memory BFGS need. These are counts, not times."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import jaxopt_fo as fo
from benchmarks.lasso import data, logistic, squares

GAP = 1e-8


def problems():
    rng = np.random.default_rng(0)
    X, y = data(300, 1000)
    zero = np.zeros(1000)
    top = lambda loss, y: float(jnp.max(jnp.abs(jax.grad(loss)(zero, X, y))))
    for share in (0.1, 0.02, 0.004):
        yield f"lasso, {share} of λmax", squares, zero, (X, y), fo.prox.l1(share * top(squares, y))
    labels = np.sign(y)
    yield "l1 logistic", logistic, zero, (X, labels), fo.prox.l1(0.02 * top(logistic, labels))
    groups = fo.prox.group_lasso(0.05 * top(squares, y), np.arange(1000) // 10)
    yield "group lasso", squares, zero, (X, y), groups

    factors = rng.normal(size=(200, 10))
    risk = factors @ factors.T / 10 + np.diag(rng.uniform(0.01, 0.1, 200))
    portfolio = lambda w, risk, gain: w @ risk @ w / 2 - gain @ w
    args = risk, rng.normal(0, 0.01, 200)
    yield "simplex portfolio", portfolio, np.full(200, 1 / 200), args, fo.prox.simplex()

    truth = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 30))
    weights = (rng.uniform(size=truth.shape) < 0.5) * 10 ** rng.uniform(-1, 1, truth.shape)
    completion = lambda Z, weights, seen: jnp.sum(weights * (Z - seen) ** 2) / 2
    args = weights, truth + 0.1 * rng.normal(size=truth.shape)
    yield "matrix completion", completion, 0 * truth, args, fo.prox.nuclear_norm(1.0)


def against_fista():
    print(f"\n### Evaluations to a relative gap of {GAP:g}\n")
    print("| Problem | `minimize(prox=)` | FISTA with restart | Ratio |\n|---|--:|--:|--:|")
    ratios = []
    for name, fun, x0, args, prox in problems():
        options, counts = {"args": args, "prox": prox}, []
        least = float(fo.minimize(fun, x0, **options).value)
        for method in (None, fo.nesterov(restart="gradient")):
            result = fo.minimize(fun, x0, method, target=least + GAP * abs(least), **options)
            assert result.success
            counts.append(int(result.evaluations))
        ratios.append(counts[0] / counts[1])
        print(f"| {name} | {counts[0]} | {counts[1]} | {ratios[-1]:.2f} |", flush=True)
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.2f}")


def others():
    print(
        "\n### Evaluations to the default tolerance\n\n"
        "| Problem | Status | Evaluations |\n|---|---|--:|"
    )
    rng = np.random.default_rng(0)
    X, y = load_diabetes(return_X_y=True, scaled=False)
    ones = np.column_stack([X, np.ones(len(y))])
    signal = np.repeat(rng.normal(size=8), 25) + 0.3 * rng.normal(size=200)
    image = np.kron(rng.normal(size=(4, 4)), np.ones((8, 8))) + 0.3 * rng.normal(size=(32, 32))
    near = lambda x, y: jnp.sum((x - y) ** 2) / 2
    edges = lambda x, y: (jnp.diff(x, axis=0), jnp.diff(x, axis=1))
    jumps, errors = (lambda x, y: jnp.diff(x)), (lambda w: ones @ w - y)
    solves = {
        "lasso with an intercept, unscaled diabetes": lambda: fo.minimize(
            squares, np.zeros(11), args=(ones, y), prox=fo.prox.l1(np.r_[np.full(10, 10.0), 0])
        ),
        "total variation, 200 points": lambda: fo.minimize(
            near, 0 * signal, args=(signal,), penalties=fo.Penalty(jumps, fo.prox.l1(1.0))
        ),
        "total variation, 32 × 32": lambda: fo.minimize(
            near, 0 * image, args=(image,), penalties=fo.Penalty(edges, fo.prox.l1(0.3))
        ),
        "median regression, unscaled diabetes": lambda: fo.minimize(
            lambda w: 0.0, np.zeros(11), penalties=fo.Penalty(errors, fo.prox.l1(1.0))
        ),
    }
    for name, solve in solves.items():
        result = solve()
        print(
            f"| {name} | {fo.Status(int(result.status)).name} | {result.evaluations} |", flush=True
        )


def network(layers, t):
    h = jnp.atleast_1d(t)
    for W, b in layers[:-1]:
        h = jnp.tanh(W @ h + b)
    return (layers[-1][0] @ h + layers[-1][1])[0]


def poisson(layers):
    """u″ = −π² sin πt on [0, 1], with u = 0 at both ends."""
    t = jnp.linspace(0, 1, 64)
    bend = jax.vmap(jax.grad(jax.grad(network, 1), 1), (None, 0))(layers, t)
    ends = network(layers, 0.0) ** 2 + network(layers, 1.0) ** 2
    return jnp.mean((bend + jnp.pi**2 * jnp.sin(jnp.pi * t)) ** 2) + ends


def first_layers(seed):
    rng, shapes = np.random.default_rng(seed), ((16, 1), (16, 16), (1, 16))
    return [(rng.normal(size=s) * (2 / sum(s)) ** 0.5, np.zeros(s[0])) for s in shapes]


def physics():
    print("\n### A 1-16-16-1 network on a Poisson problem: largest error after 2,000 steps\n")
    print("| Seed | default | `bfgs(self_scaled=False)` | `bfgs()` |\n|---|--:|--:|--:|")
    t = jnp.linspace(0, 1, 501)
    for seed in range(3):
        errors = []
        for method in (None, fo.bfgs(self_scaled=False), fo.bfgs()):
            layers = fo.minimize(poisson, first_layers(seed), method, tol=0, max_steps=2000).x
            errors.append(
                jnp.max(abs(jax.vmap(network, (None, 0))(layers, t) - jnp.sin(jnp.pi * t)))
            )
        print(f"| {seed} | {' | '.join(f'{error:.1e}' for error in errors)} |", flush=True)


def main():
    against_fista()
    others()
    physics()
