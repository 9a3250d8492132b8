"""The peers' solvers, each to a max-norm of the gradient and set up as its own docs advise."""

import jax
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
