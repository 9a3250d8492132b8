"""Dependability on CUTEst, by the problems of cutest.toml. Run `python -m benchmarks.cutest`.

The returned point is judged here, whatever a solver says of it.

- Without general constraints: within 5,000 steps it is inside the bounds, is no worse than the
  start, and has a projected gradient of max-norm at most max(1e-6, 1e-12 × that of the first
  gradient).
- With them: within 50,000 steps they hold to 1e-6, and the value is at most the problem's
  expected one plus 1e-4 × max(1, |expected|).
- At the default tolerance, "solved" is the status. A success is false if SciPy, going on from it in
  float64, removes a share of the value that rounding does not explain: 1e-6, or in float32 a tenth.
"""

import argparse
import pathlib
import statistics
import tomllib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import jaxopt_fo as fo
from benchmarks.peers import optax_lbfgs, scipy_solver
from jaxopt_fo.backend.versions import enable_x64

HERE = pathlib.Path(__file__).parent
LISTS = tomllib.loads((HERE / "cutest.toml").read_text())
STEPS, MEMORY = 5000, 30  # the peers get the longest memory that our default has


class Outcome(NamedTuple):
    solved: bool
    evaluations: int
    false_success: bool = False


class Case:
    def __init__(self, name, bounded):
        import sif2jax  # takes a minute

        self.name, self.problem = name, getattr(sif2jax.cutest, name)()
        self.fun = lambda x, args=self.problem.args: self.problem.objective(x, args)
        self.bounds = getattr(self.problem, "bounds", None) if bounded else None
        self.box = [np.asarray(limit, float) for limit in self.bounds or (-np.inf, np.inf)]
        self.x0 = np.clip(np.asarray(self.problem.y0, float), *self.box)
        self.value_and_grad = jax.jit(jax.value_and_grad(self.fun))
        self.first_value, grad = self.value_and_grad(self.x0)
        self.tol = max(1e-6, 1e-12 * float(jnp.max(jnp.abs(grad))))
        self.scipy_bounds = self.bounds and scipy.optimize.Bounds(*self.box)

    def inside(self, x):
        return bool(np.all((self.box[0] <= x) & (x <= self.box[1])))

    def projected(self, x, grad):
        return np.clip(grad, x - self.box[1], x - self.box[0])

    def judge(self, x, evaluations, claimed=False):
        value, grad = self.value_and_grad(x)
        small = np.max(np.abs(self.projected(x, grad))) <= self.tol
        solved = bool(self.inside(x) and value <= self.first_value and small)
        return Outcome(solved, int(evaluations), bool(claimed) and not solved)

    def ours(self, method=None):
        options = {"tol": self.tol, "norm": np.inf, "max_steps": STEPS, "bounds": self.bounds}
        result = fo.minimize(self.fun, self.x0, method, **options)
        return self.judge(result.x, result.evaluations, result.success)

    def scipy(self, method):
        solve = scipy_solver(self.fun, method, STEPS, MEMORY)
        result = solve(self.x0, self.tol, bounds=self.scipy_bounds)
        return self.judge(result.x, result.nfev)

    def verdict(self):
        result = fo.minimize(self.fun, self.x0, max_steps=STEPS, bounds=self.bounds)
        if not result.success:
            return Outcome(False, int(result.evaluations))
        share, eps = (0.1, 1.2e-7) if result.x.dtype == "float32" else (1e-6, 1e-14)
        with enable_x64(True):
            case, x = Case(self.name, bool(self.bounds)), np.asarray(result.x, float)
            further = scipy_solver(case.fun, "L-BFGS-B", 1000, MEMORY)
            least = further(x, 0.0, bounds=case.scipy_bounds).fun
            moved = x * (1 + np.random.default_rng(0).choice([-4 * eps, 4 * eps], x.shape))
            value, nearby = (float(case.value_and_grad(at)[0]) for at in (x, moved))
        rounding = abs(nearby - value) + eps * min(abs(float(self.first_value)), 1)
        false = value - least > max(share * abs(value), rounding)
        return Outcome(True, int(result.evaluations), bool(false))


def unconstrained(case):
    outcomes = {"default": case.ours()}
    if not case.bounds:
        outcomes["optax.lbfgs"] = case.judge(
            *optax_lbfgs(case.fun, STEPS, MEMORY)(case.x0, case.tol)
        )
    return outcomes | {"SciPy L-BFGS-B": case.scipy("L-BFGS-B")}


def verdicts(case):
    return {"default, with no `tol`": case.verdict()}


def conjugate(case):
    return {"conjugate_gradient": case.ours(fo.conjugate_gradient()), "SciPy CG": case.scipy("CG")}


def constrained(case):
    def c(x):
        return ravel_pytree(case.problem.constraint(x))[0]

    equations = ravel_pytree(case.problem.constraint(case.x0)[0])[0].size
    upper = np.where(np.arange(len(c(case.x0))) < equations, 0, np.inf)
    expected = float(case.problem.expected_objective_value)
    values, jacobian = jax.jit(c), jax.jit(jax.jacrev(c))

    def holds(x):
        return case.inside(x) and np.max(np.abs(values(x) - np.clip(values(x), 0, upper))) <= 1e-6

    def solved(x):
        return bool(
            holds(x) and case.value_and_grad(x)[0] <= expected + 1e-4 * max(1, abs(expected))
        )

    ours = fo.minimize(
        case.fun,
        case.x0,
        bounds=case.bounds,
        constraints=fo.Constraint(c, 0, upper),
        max_steps=50_000,
    )
    # A KKT point with a worse value is a miss, but the claim of success is true.
    grad = case.value_and_grad(ours.x)[1] + ours.multipliers @ jacobian(ours.x)
    slack = np.max(np.abs(values(ours.x)) * (ours.multipliers != 0))
    kkt = (
        holds(ours.x)
        and slack <= 1e-6
        and np.linalg.norm(case.projected(ours.x, grad)) <= max(1e-6, 2 * ours.tol)
    )

    rows = scipy.optimize.NonlinearConstraint(values, 0, upper, jac=jacobian)
    peer = scipy_solver(case.fun, "SLSQP", STEPS)(
        case.x0, 1e-10, bounds=case.scipy_bounds, constraints=rows
    )
    return {
        "default": Outcome(solved(ours.x), int(ours.evaluations), bool(ours.success) and not kkt),
        "SciPy SLSQP": Outcome(solved(peer.x), peer.nfev),
    }


SETS = {
    "unconstrained": ("unconstrained", unconstrained),
    "cg": ("unconstrained", conjugate),
    "bounded": ("bounded", unconstrained),
    "constrained": ("constrained", constrained),
    "verdicts": ("unconstrained", verdicts),
    "bounded-verdicts": ("bounded", verdicts),
    "float32": ("unconstrained", verdicts),
}


def report(title, rows):
    print(f"\n### {title}\n")
    print("| Solver | Solved | Evaluations ÷ SciPy's | Not solved |\n|---|--:|--:|---|")
    solvers = list(next(iter(rows.values())))
    for solver in solvers:
        pairs = [(row[solver], row[solvers[-1]]) for row in rows.values()]
        ratio = statistics.geometric_mean(
            a.evaluations / b.evaluations for a, b in pairs if a.solved and b.solved
        )
        missed = [name for name, row in rows.items() if not row[solver].solved]
        print(f"| {solver} | {len(rows) - len(missed)} | {ratio:.2f} | {' '.join(missed)} |")
    print(
        "\nFalse successes:", [name for name, row in rows.items() if row[solvers[0]].false_success]
    )


def draw_profile(ax, title, rows):
    """Dolan and Moré's profile: the share solved within a factor of the fewest evaluations."""
    costs = np.array(
        [[o.evaluations if o.solved else np.inf for o in row.values()] for row in rows.values()]
    )
    ratios, factors = (
        costs / np.minimum(costs.min(1, keepdims=True), 1e12),
        np.geomspace(1, 64, 400),
    )
    for solver, column, style in zip(
        next(iter(rows.values())), ratios.T, ("-", "--", ":"), strict=False
    ):
        ax.step(factors, np.mean(column <= factors[:, None], 1), style, where="post", label=solver)
    ax.set(
        title=title, xlabel="factor of the fewest evaluations", ylabel="share solved", ylim=(0, 1)
    )
    ax.set_xscale("log", base=2)
    ax.legend(loc="lower right")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", default=list(SETS)[:-1], help=", ".join(SETS))
    parser.add_argument("--profile", type=pathlib.Path, help="a file for the performance profiles")
    options = parser.parse_args()
    if not set(options.sets) <= set(SETS) or ("float32" in options.sets and len(options.sets) > 1):
        parser.error(f"choose from {', '.join(SETS)}; float32 must run alone")
    import sif2jax  # noqa: F401 (it turns x64 on as it loads, so it must come first)

    jax.config.update("jax_enable_x64", options.sets != ["float32"])
    figure = Figure(figsize=(3.6 * len(options.sets), 3.4), layout="constrained")
    for title, ax in zip(
        options.sets, figure.subplots(1, len(options.sets), squeeze=False)[0], strict=True
    ):
        kind, solve = SETS[title]
        rows = {}
        for name in LISTS[kind]:
            rows[name] = solve(Case(name, bounded=kind != "unconstrained"))
            print(
                name,
                *(
                    f"{s}: {o.evaluations}{'' if o.solved else ' (not solved)'}"
                    for s, o in rows[name].items()
                ),
                sep="  ",
                flush=True,
            )
            jax.clear_caches()
        report(title, rows)
        draw_profile(ax, title, rows)
    if options.profile:
        figure.savefig(options.profile, dpi=110)


if __name__ == "__main__":
    main()
