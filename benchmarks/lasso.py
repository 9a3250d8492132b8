"""Sparse regression: the time to the same objective gap, with no constants given."""

import warnings

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from sklearn.linear_model import Lasso, LogisticRegression

import jaxopt_fo as fo
from benchmarks.measure import heading, race

GAPS = 1e-4, 1e-6, 1e-8  # as shares of the gap at the start


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def logistic(w, X, y):
    return jnp.mean(jax.nn.softplus(-y * (X @ w)))


def data(m, n):
    """Neighbouring columns have correlation 0.9, and one coefficient in a hundred is not zero."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n))
    for j in range(1, n):
        X[:, j] = 0.9 * X[:, j - 1] + np.sqrt(1 - 0.9**2) * X[:, j]
    return X, X @ (rng.normal(size=n) * (rng.uniform(size=n) < 0.01)) + rng.normal(size=m)


def compare(name, loss, X, y, estimator):
    """Each peer is granted the stopping rule under which it just reaches the gap."""
    columns, (X, y, w0) = np.asfortranarray(X), jax.device_put((X, y, np.zeros(X.shape[1])))
    weight = 0.02 * float(jnp.max(jnp.abs(jax.grad(loss)(w0, X, y))))
    objective = lambda w: loss(w, X, y) + weight * jnp.sum(jnp.abs(w))
    by_sklearn = lambda tol: estimator(weight, tol).fit(columns, np.asarray(y)).coef_.ravel()
    least, tols = objective(by_sklearn(1e-10)), np.geomspace(1e-1, 1e-10, 19)
    peer = lambda steps: jaxopt.ProximalGradient(
        loss, jaxopt.prox.prox_lasso, maxiter=steps, tol=0, acceleration=True
    )
    update, w, state, steps = jax.jit(peer(1).update), w0, peer(1).init_state(w0, weight, X, y), 0
    penalty = fo.prox.l1(weight)
    for gap in GAPS:
        target = float(least + gap * (objective(w0) - least))
        while objective(by_sklearn(tols[0])) > target:
            tols = tols[1:]
        while objective(w) > target:
            (w, state), steps = update(w, state, weight, X, y), steps + 1
        by_jaxopt = jax.jit(peer(steps).run)

        def agree(ours, theirs):
            assert objective(theirs) <= target

        contenders = {
            "ours": lambda: fo.minimize(loss, w0, prox=penalty, args=(X, y), target=target).x,
            "jaxopt": lambda: by_jaxopt(w0, weight, X, y).params,
            "scikit-learn": lambda: by_sklearn(tols[0]),
        }
        race(f"{name}, {gap:.0e}", contenders, agree)


def main():
    warnings.simplefilter("ignore", FutureWarning)  # about `C` and liblinear, in every fit
    heading("Sparse regression, 1,000 × 5,000, to a share of the first gap")
    X, y = data(1000, 5000)
    lasso = lambda weight, tol: Lasso(weight, fit_intercept=False, tol=tol, max_iter=10**5)
    compare("lasso", squares, X, y, lasso)

    def classifier(weight, tol):
        options = {"fit_intercept": False, "tol": tol, "max_iter": 10**4, "random_state": 0}
        return LogisticRegression(C=1 / (1000 * weight), l1_ratio=1, solver="liblinear", **options)

    compare("l1 logistic", logistic, X, np.sign(y), classifier)
