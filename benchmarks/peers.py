"""The peers' solvers, each set up as its own docs advise. Most go to a max-norm of the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize


def optax_lbfgs(fun, max_steps=10_000, memory=10):
    """A compiled function of (x0, tol, *args) that returns the last point, and the evaluations."""

    @jax.jit
    def solve(x0, tol, *args):
        tx, objective = optax.lbfgs(memory_size=memory), lambda x: fun(x, *args)
        value_and_grad = optax.value_and_grad_from_state(objective)

        def step(carry):
            x, state, evaluations = carry
            value, grad = value_and_grad(x, state=state)
            updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=objective)
            evaluations += optax.tree.get(state, "num_linesearch_steps")
            return optax.apply_updates(x, updates), state, evaluations

        def going(carry):
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | (count < max_steps) & (optax.tree.norm(grad, "inf") > tol)

        return jax.lax.while_loop(going, step, (x0, tx.init(x0), 1))[::2]

    return solve


def optax_nesterov(fun, tol, max_steps):
    """For L = 1 and the case's mu, to a 2-norm. It returns the last point and the steps."""

    def solve(x, case):
        root = jnp.sqrt(case["mu"])
        tx = optax.sgd(1.0, (1 - root) / (1 + root), nesterov=True)

        def step(carry):
            """It carries only the gradient's norm, which is the fastest plain form."""
            x, _, state, count = carry
            grad = jax.grad(fun)(x, case)
            updates, state = tx.update(grad, state)
            return optax.apply_updates(x, updates), jnp.linalg.norm(grad), state, count + 1

        going = lambda carry: (carry[1] > tol) & (carry[3] < max_steps)
        x, *_, count = jax.lax.while_loop(going, step, (x, jnp.inf, tx.init(x), -1))
        return x, count

    return solve


def scipy_solver(fun, method="L-BFGS-B", max_steps=10_000, memory=10):
    """A function of (x0, tol, *args) that returns SciPy's result. The gradient is compiled."""
    value_and_grad = jax.jit(jax.value_and_grad(fun))

    def solve(x0, tol, *args, **keywords):
        options = {"maxiter": max_steps} | {
            # Let only the gradient stop it.
            "L-BFGS-B": {"gtol": tol, "ftol": 0, "maxfun": 10**8, "maxcor": memory},
            "CG": {"gtol": tol},
            "SLSQP": {"ftol": tol},
        }[method]
        objective = lambda x: tuple(map(np.array, value_and_grad(x, *args)))
        return scipy.optimize.minimize(
            objective, np.array(x0), jac=True, method=method, options=options, **keywords
        )

    return solve
