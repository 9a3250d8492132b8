"""Many rows: `mean_loss` beside the same objective as a plain function, and scikit-learn."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.linear_model import LogisticRegression

import jaxopt_fo as fo
from benchmarks.measure import heading, race

GAP = 1e-8  # as a share of the first


def tables(rows):
    """Logistic regressions, each with a column of ones."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((rows, 59))
    drifting = np.cumsum(normal, axis=1) / np.sqrt(np.arange(1, 60))
    shares = 1 / np.arange(1, 41) ** 2
    dummies = np.eye(40)[rng.choice(40, rows, p=shares / shares.sum())]
    raw = np.c_[np.exp(drifting[:, :19]) * np.geomspace(0.1, 1e3, 19), dummies]
    for name, X in (("independent", normal), ("correlated", drifting), ("raw units, dummies", raw)):
        scores = (X - X.mean(0)) / X.std(0) @ rng.standard_normal(59) / 8
        yield name, np.c_[X, np.ones(rows)], 1.0 * (scores + rng.logistic(size=rows) > 0)


def loss(w, rows):
    return optax.sigmoid_binary_cross_entropy(rows[0] @ w, rows[1])


def contenders(X, y):
    data, start = jax.device_put((X, y)), jnp.zeros(X.shape[1])
    ridge = lambda w: w @ w / (2 * len(y))
    plain = lambda w, data: loss(w, data).mean() + ridge(w)

    def peer(tol):
        model = LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=tol)
        return model.fit(X, y).coef_[0]

    least = plain(peer(1e-11), data)
    target = float(least + GAP * (np.log(2) - least))
    tol = next(t for t in 10.0 ** -np.arange(2, 12) if plain(peer(t), data) <= target)
    goal = {"target": target, "max_steps": 500}

    def agree(ours, _):
        assert plain(ours, data) <= target * (1 + 1e-13)

    return {
        "`mean_loss`": lambda: (
            fo.minimize(fo.mean_loss(loss, data, regularizer=ridge), start, **goal).x
        ),
        "a plain function, 500 steps at most": lambda: (
            fo.minimize(plain, start, args=(data,), **goal).x
        ),
        "`newton-cholesky`": lambda: peer(tol),
    }, agree


def main():
    warnings.simplefilter("ignore")
    heading(f"Logistic regression in 60 variables, to {GAP:g} of the first gap")
    for name, X, y in tables(200_000):
        race(f"{name}, 200,000 rows", *contenders(X, y), 0)
    _, (name, X, y), _ = tables(2_000_000)
    racers, agree = contenders(X, y)
    race(f"{name}, 2,000,000 rows", {"`mean_loss`": racers["`mean_loss`"]}, agree, 0)
