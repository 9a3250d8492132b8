"""What users stored with a release still opens, and goes on."""

import gzip
import operator
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from battery import METHODS, bowl, close, optax_step

import jaxopt_fo as fo
from jaxopt_fo.backend.versions import equations
from jaxopt_fo.core import migrations
from jaxopt_fo.methods import lbfgs

STORED = pathlib.Path(__file__).parent / "stored"
X0 = np.array([3.0, -2.0, 0.5])
pytestmark = pytest.mark.x64
each_format = pytest.mark.parametrize("version", [1, 2])
FIT = fo.sum_of_squares(lambda x: jnp.sinh(x - 1))
OPTIMIZERS = METHODS | {
    "levenberg_marquardt": lambda L, mu: fo.levenberg_marquardt(),
    "primal_dual": lambda L, mu: fo.primal_dual(constraints=fo.Constraint(operator.neg, lower=0)),
    "preconditioned": lambda L, mu: fo.lbfgs(preconditioner=np.eye(3) / L),
    "silver": lambda L, mu: fo.gradient_descent(fo.silver_schedule(L=L)),
}


def stored(name, version):
    (path,) = STORED.glob(f"{name}-{version}.pickle*")
    return pickle.loads(
        gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    )


@pytest.mark.slow_cases
@pytest.mark.parametrize("version", [4, 3, 2, 1])
def test_each_pickled_method_and_its_state_take_the_same_next_step(version):
    for name, (method, params, state, following) in stored("optimizers", version).items():
        today = OPTIMIZERS[name](4.0, 1.0)
        assert jax.eval_shape(lambda: state) == jax.eval_shape(today.init, params), name
        assert jax.tree.structure(method) == jax.tree.structure(today), name
        close(method, today)
        fun = FIT if name == "levenberg_marquardt" else bowl
        close(jax.jit(optax_step(method, fun))(params, state)[0], following, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fista", "fista in bfloat16", "descent", "heavy ball in float16"])
def test_a_training_loop_in_format_3_has_its_solution_and_goes_on(name):
    method, params, state, solution, paused = stored("loops", 3)[name]
    rounding = 4 * float(jnp.finfo(params.dtype).eps)
    wide = lambda x: np.asarray(x, float)
    close(wide(fo.solution(state, params)), wide(solution), rounding)

    x0, step = jnp.asarray(X0, params.dtype), jax.jit(optax_step(method, bowl))
    resumed = fo.run(bowl, x0, method, 3, state=paused)
    close(wide(resumed.x), wide(fo.run(bowl, x0, method, 5).x), 4 * rounding)
    for _ in range(100):
        params, state = step(params, state)
    close(wide(fo.solution(state, params)), wide(fo.run(bowl, x0, method, 200).x), 0.05)


def test_pickled_sets_and_penalties_in_format_3_still_work():
    simplex, l1_ball, l2_ball, l1, groups = stored("objects", 3).values()
    x = jnp.array([3.0, -4.0, 0.0])
    close(simplex(x), [2, 0, 0])
    close(l1_ball(x), [0.5, -1.5, 0])
    close(l2_ball(x), [1.2, -1.6, 0])
    close(l1(x), [2.5, -3.5, 0])
    close(groups(x), [1.5, -2, 0])


def test_a_state_of_lbfgs_in_format_3_goes_on():
    method, params, state, following = stored("lbfgs", 3)
    close(jax.jit(optax_step(method, bowl))(params, state)[0], following)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3])
def test_pickled_results_are_whole_and_go_on(version):
    results = stored("results", version)
    for name, result in results.items():
        assert result.status == fo.Status.MAX_STEPS
        assert ("steps were taken" if name == "run" else "step limit") in result.message
    plain, constrained, trace = (results[name] for name in ("plain", "constrained", "run"))
    close(plain.value, bowl(plain.x))
    close(trace.history.value[0], bowl(X0))

    close(fo.minimize(bowl, X0, state=plain.state).x, np.ones(3), 1e-7)
    method = fo.nesterov(L=4.0, mu=1.0)
    close(fo.run(bowl, X0, method, 3, state=trace.state).x, fo.run(bowl, X0, method, 6).x)
    plane = fo.Constraint(jnp.sum, upper=0.0)
    solved = fo.minimize(bowl, X0, constraints=plane, state=constrained.state)
    multiplier = 3 / (1 + 1 / 2.5 + 1 / 4)
    assert solved.success
    close(
        (solved.x, solved.multipliers), (1 - multiplier / np.array([1, 2.5, 4]), multiplier), 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "solution"),
    [
        ("bounded", {"bounds": (-3, [0.5, 4, 4])}, [0.5, 1, 1]),
        ("lasso", {"prox": fo.prox.l1(0.5)}, [0.5, 0.8, 0.875]),
        ("nesterov", {"method": fo.nesterov(L=4.0, mu=1.0)}, [1, 1, 1]),
        ("optax", {"method": optax.sgd(0.2, momentum=0.3)}, [1, 1, 1]),
    ],
)
def test_pickled_solves_of_each_kind_go_on(name, options, solution):
    for version in (2, 3):
        result = fo.minimize(bowl, X0, state=stored("results", version)[name].state, **options)
        assert result.success
        close(result.x, solution, 1e-7)


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("name", "n", "method", "steps"),
    [
        ("long", 20, None, 12),
        ("wrapped", 20, fo.lbfgs(memory=3), 7),
        ("factored", 40, fo.lbfgs(memory=3), 7),
    ],
)
def test_each_form_of_a_memory_in_format_3_goes_on_as_if_it_had_not_paused(name, n, method, steps):
    fun = lambda x: jnp.sum(np.linspace(1, 20, n) * (x - 1) ** 2)
    run = lambda steps, **more: fo.minimize(
        fun, np.zeros(n), method, tol=0, max_steps=steps, **more
    )
    close(run(5, state=stored("results", 3)[name].state).x, run(steps + 5).x, 1e-9)


def test_a_pickled_fit_and_a_pickled_history_are_whole():
    fit, recorded = (stored("results", 3)[name] for name in ("fit", "recorded"))
    valley = fo.sum_of_squares(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]))
    close(fo.minimize(valley, np.zeros(2), state=fit.state, tol=1e-10).x, [1, 1], 1e-9)
    close(recorded.history.value, jax.vmap(bowl)(recorded.history.x))


def test_the_migration_of_a_state_has_no_branch_and_passes_over_a_large_one():
    small, large = (fo.lbfgs().init(jnp.ones(n)).carried for n in (5, 500))
    program = jax.make_jaxpr(migrations.rule_state)(small).jaxpr
    assert not any(e.primitive.name == "cond" for e in equations(program))
    assert migrations.rule_state(large) is large


def test_a_pickled_solve_with_a_long_memory_goes_on():
    fun = lambda x: jnp.sum(np.arange(1, 21) * (x - 1) ** 2)
    state = stored("results", 2)["long"].state  # after 12 steps
    result = fo.minimize(fun, np.zeros(20), state=state)
    assert result.success
    close(result.x, np.ones(20), 1e-7)
    later = fo.minimize(fun, np.zeros(20), state=state, max_steps=3)
    close(later.x, fo.minimize(fun, np.zeros(20), max_steps=15).x, 1e-7)


def test_pickled_objects_that_hold_functions_still_work():
    things = stored("objects", 2)
    close(things["projection"](-3.0), 3.0)
    assert things["penalty"].function is max and things["term"].c is abs
    close(fo.run(lambda x: x, 0.0, things["schedule"], 4).x, -6.0)


@each_format
def test_pickled_proxes_and_problems_still_work(version):
    things = stored("objects", version)
    close(things["l1"]([3.0, -0.5]), [2, 0])
    close(things["box"]([3.0, -0.5]), [1, 0])
    close(things["simplex"]([3.0, -0.5]), [1, 0])
    close(things["problem"](jnp.array([-1.0, 1.0])), 4.0)


@pytest.mark.slow_cases
@pytest.mark.parametrize("few", [0, 99])
def test_no_tuning_decides_whether_a_memory_can_be_read(few, monkeypatch):
    fun = lambda x: jnp.sum(np.linspace(1, 20, 40) * (x - 1) ** 2)
    run = lambda steps, **more: fo.run(fun, np.zeros(40), fo.lbfgs(0.5, memory=3), steps, **more)
    monkeypatch.setattr(lbfgs, "_FEW", few)
    state, whole = run(5).state, run(9).x
    monkeypatch.setattr(lbfgs, "_FEW", 99 - few)
    close(run(4, state=state).x, whole, 1e-9)


WAVE = np.sin(np.arange(4097.0) ** 2)
ROWS = np.sin(np.arange(8000.0) ** 2).reshape(2000, 4)
LOSS = fo.mean_loss(lambda w, rows: jnp.cosh(rows[:, :3] @ w - rows[:, 3] - 1), ROWS)
PLANE = fo.Constraint(lambda x: x.sum(), upper=0.0)
JUMPS = fo.Penalty(jnp.diff, fo.prox.l1(0.5))


def solve(fun, x0, *method, **options):
    return lambda steps, **state: fo.minimize(fun, x0, *method, max_steps=steps, **options, **state)


def run(fun, method, **options):
    return lambda steps, **state: fo.run(fun, X0, method, steps, **options, **state)


def noisy(x, key):
    return bowl(x + jax.random.normal(key, (3,)))


SOLVES = {
    "default": solve(lambda x: jnp.sum(jnp.cosh(x - 1)), X0),
    "fit": solve(FIT, X0),
    "constrained": solve(bowl, X0, constraints=PLANE),
    "primal_dual": solve(bowl, X0, fo.primal_dual(), constraints=PLANE),
    "large variation": solve(lambda x: jnp.sum((x - WAVE) ** 2) / 2, WAVE, penalties=JUMPS),
    "large variation, not quadratic": solve(
        lambda x: jnp.sum(jnp.cosh(x - WAVE)), WAVE, penalties=JUMPS
    ),
    "mean_loss": solve(LOSS, X0),
    "mean_loss with a prox": solve(LOSS, X0, prox=fo.prox.l1(0.01)),
    "chain": solve(bowl, X0, optax.chain(optax.clip(1.0), fo.nesterov(L=4.0))),
    "noisy": run(noisy, fo.heavy_ball(0.1, 0.5), key=jax.random.key(0)),
    "batches": run(LOSS, fo.proximal_adam(0.1), key=jax.random.key(0), batch_size=32),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", SOLVES)
def test_each_kind_of_solve_in_format_4_takes_the_same_next_step(name, tmp_path):
    """As it was pickled, and as orbax restores it into the shapes of today's state."""
    paused, following = stored("solves", 4)[name]
    resumed = SOLVES[name](1, state=paused.state)
    close(resumed.state.params, following, 1e-8)
    with ocp.StandardCheckpointer() as saver:
        saver.save(tmp_path / "state", paused.state)
        saver.wait_until_finished()
        restored = saver.restore(tmp_path / "state", optax.tree.zeros_like(resumed.state))
    close(SOLVES[name](1, state=restored).state.params, following, 1e-8)


@pytest.mark.slow
def test_each_set_penalty_and_objective_in_format_4_gives_what_it_gave():
    for thing, x, output in stored("objects", 4).values():
        close(thing(x), output)


@pytest.mark.slow
def test_terms_and_an_experiment_in_format_4_are_whole():
    constraint, penalty, grid, steps = stored("experiment", 4)
    result = fo.minimize(bowl, X0, constraints=constraint, penalties=penalty, tol=1e-9)
    close(result.x, [0.5, 0.75, 0.75], 1e-7)
    assert grid.table()["steps"].tolist() == steps
