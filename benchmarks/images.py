"""Total variation in float32: the default beside a primal-dual loop, tuned in hindsight."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

import jaxopt_fo as fo
from benchmarks.measure import heading, race
from benchmarks.timing import duration, timed

GAP, MOST, EVERY = 2e-4, 3000, 20
STEPS = 10.0 ** np.arange(-3, 0.3, 0.5)  # the peer's τ


def differences(u):
    return jnp.stack([jnp.roll(u, -1, 0) - u, jnp.roll(u, -1, 1) - u])  # of norm √8


def problems(side):
    """Each has the weight of each pixel's error, the data, and the weight of the variation."""
    rng = np.random.default_rng(0)
    photo = load_sample_image("flower.jpg")[80 : 80 + side, 200 : 200 + side, 1] / 255
    seen = rng.random(photo.shape) < 0.5
    yield "denoising", 1.0, jnp.asarray(photo + rng.normal(size=photo.shape) / 10), 0.1
    yield "inpainting", jnp.asarray(1.0 * seen), jnp.asarray(seen * photo), 0.02


def ours(trust, data, weight, method=None, **options):
    groups = np.arange(data.size).reshape(data.shape)
    variation = fo.Penalty(differences, fo.prox.group_lasso(weight, groups))
    misfit = lambda u: jnp.sum(trust * (u - data) ** 2) / 2
    return fo.minimize(misfit, data, method, penalties=variation, **options)


def compare(name, trust, data, weight):
    lengths = lambda c: jnp.sqrt(jnp.sum(c**2, 0))
    value = jax.jit(
        lambda u: jnp.sum(trust * (u - data) ** 2 / 2 + weight * lengths(differences(u)))
    )
    transposed = jax.linear_transpose(differences, data)

    @jax.jit
    def advance(pair, tau, count):
        def step(_, pair):
            u = (pair[0] - tau * (transposed(pair[1])[0] - trust * data)) / (1 + tau * trust)
            s = pair[1] + differences(2 * u - pair[0]) / (8 * tau)
            return u, s / jnp.maximum(lengths(s) / weight, 1)

        return jax.lax.fori_loop(0, count, step, pair)

    first, curves = (data, jnp.zeros((2, *data.shape))), {}
    for tau in STEPS:
        pair = first
        curves[tau] = np.array(
            [value((pair := advance(pair, tau, EVERY))[0]) for _ in range(MOST // EVERY)]
        )
    target = (1 + GAP) * min(curve.min() for curve in curves.values())
    reaching = {tau: np.flatnonzero(curve <= target) for tau, curve in curves.items()}
    count, tau = min((EVERY * (1 + int(k[0])), tau) for tau, k in reaching.items() if k.size)
    problem = trust, data, weight
    budgets = np.geomspace(40, MOST, 25).astype(int)
    most = next(int(k) for k in budgets if value(ours(*problem, max_steps=k).x) <= target)

    def agree(_, u):
        assert value(u) <= target

    contenders = {
        f"ours, {most} steps": lambda: ours(*problem, max_steps=most).x,
        f"the best of {len(STEPS)} tunings, {count} steps": lambda: advance(first, tau, count)[0],
    }
    race(name, contenders, agree, 1)


def line():
    print("\n### Denoising to the default tolerance, warm\n")
    print("| Entries of c | `primal_dual` | The Lagrangian method |\n|--:|--:|--:|")
    for side in (12, 24, 48, 96):
        _, *problem = next(problems(side))
        cells = []
        for method in (fo.primal_dual(), fo.lbfgs(scaling="diagonal")):
            calls = [timed(lambda: ours(*problem, method)) for _ in range(4)]
            seconds, result = min(calls, key=lambda call: call[0])
            cells.append(duration(seconds) + ("" if result.success else ", failed"))
        print(f"| {2 * side**2:,} | {' | '.join(cells)} |", flush=True)


def main():
    heading(f"A photograph of 256 × 256, to a gap of {GAP:g}")
    for problem in problems(256):
        compare(*problem)
    line()
