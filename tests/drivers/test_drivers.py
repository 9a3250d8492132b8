"""`run`, `minimize` and `linear_cg`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from battery import Spy, bowl, close, identical, rosenbrock, train
from jax.experimental import sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxopt_fo as fo
from jaxopt_fo import Status

X0 = np.array([3.0, -2.0, 0.5])


def test_history_is_of_the_solution_points():
    fields = "value", "residual", "x", "params", "aux", "evaluations"
    fun = lambda x: (bowl(x), x[0])
    trace = fo.run(fun, X0, fo.nesterov(L=4, mu=1), 6, record=fields, has_aux=True)
    history = trace.history
    assert history.value.shape == history.residual.shape == (7,)
    close(history.value, jax.vmap(bowl)(history.x))
    close(history.residual, np.linalg.norm(jax.vmap(jax.grad(bowl))(history.x), axis=1))
    close(history.params[1:], history.x[1:] + np.diff(history.x, axis=0) / 3)
    identical(history.aux, history.x[:, 0])
    identical((history.x[-1], history.evaluations[-1]), (trace.x, trace.evaluations))
    assert history.evaluations.tolist() == [1, 3, 5, 7, 9, 11, 13]
    assert trace.status == Status.MAX_STEPS


def test_recording_nothing_costs_one_evaluation_a_step():
    trace = fo.run(bowl, X0, fo.nesterov(L=4, mu=1), 20, record=())
    assert trace.history == fo.History() and trace.evaluations == 22


@pytest.mark.parametrize("method", [fo.nesterov(L=4, mu=1), fo.heavy_ball(fo.backtracking(), 0.1)])
def test_run_counts_the_calls_that_it_makes(method):
    spy = Spy(bowl)
    assert fo.run(spy, X0, method, 5).evaluations == len(spy.points) == len(set(spy.points))


@pytest.mark.slow_cases
@pytest.mark.parametrize("method", [fo.nesterov(L=4), fo.nesterov(), optax.adam(0.1)])
def test_a_run_goes_on_from_its_state(method):
    first = fo.run(bowl, X0, method, 4)
    close(fo.run(bowl, X0, method, 4, state=first.state).x, fo.run(bowl, X0, method, 8).x)
    with pytest.raises(ValueError, match="another method"):
        fo.run(bowl, X0, fo.lbfgs(), 4, state=first.state)


def test_optax_optimizers_take_their_own_steps():
    close(fo.run(bowl, X0, optax.adam(0.1), 9).x, train(optax.adam(0.1), bowl, X0, 9)[0])


@pytest.mark.slow_cases
@pytest.mark.x64
@pytest.mark.parametrize("method", [optax.lbfgs(), optax.lbfgs(linesearch=fo.wolfe())])
def test_a_search_in_a_chain_is_counted_and_its_gradient_reused(method):
    spy = Spy(rosenbrock)
    result = fo.minimize(spy, [-1.2, 1], method, tol=1e-8)
    assert result.success
    assert result.evaluations == len(spy.points) == len(set(spy.points))
    close(result.x, [1, 1], 1e-7)


def test_a_driver_finds_the_prox_and_the_solution_in_a_chain():
    method = optax.chain(optax.clip(100.0), fo.nesterov(L=4, prox=fo.prox.l1(2.0)))
    result = fo.minimize(bowl, X0, method, tol=1e-5)
    assert result.success and result.x[0] == 0
    close(result.x, [0, 0.2, 0.5], 1e-4)
    close(result.value, bowl(result.x) + 2 * result.x.sum())


def test_target_and_norm():
    method = fo.gradient_descent(0.25)
    assert fo.minimize(jnp.square, 1.0, method, target=1e-3).steps == 5
    fun = lambda x: jnp.sum(x**2)
    steps = [fo.minimize(fun, np.ones(16), method, tol=0.01, norm=p).steps for p in (np.inf, 2, 1)]
    assert steps == [8, 10, 12]


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("method", [None, fo.nesterov(restart="gradient", prox=fo.prox.l1(0.1))])
def test_sharded_parameters_stay_sharded(axis_type, method):
    mesh = jax.make_mesh((4,), ("rows",), (axis_type,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    x0, centre = jax.device_put((np.zeros((8, 3)), np.arange(24.0).reshape(8, 3)), sharding)
    fun = lambda x, centre: jnp.sum((1 + centre) * (x - centre) ** 2)
    with jax.set_mesh(mesh):
        solved = fo.minimize(fun, x0, method, args=(centre,), tol=method and 1e-3)
        ran = fo.run(fun, x0, method or fo.nesterov(L=50), 5, args=(centre,))
    assert solved.success
    close(solved.x, np.asarray(centre), 0.03)
    for leaf in jax.tree.leaves((solved, ran)):
        if leaf.shape[-2:] == (8, 3):
            assert leaf.addressable_shards[0].data.shape[-2:] == (2, 3)


@pytest.mark.slow
def test_a_matrix_may_be_split_by_columns():
    mesh = jax.make_mesh((4,), ("columns",), (AxisType.Explicit,))
    x0 = jax.device_put(np.zeros((3, 8)), NamedSharding(mesh, PartitionSpec(None, "columns")))
    with jax.set_mesh(mesh):
        result = fo.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), x0)
    assert result.success and result.x.addressable_shards[0].data.shape == (3, 2)
    close(result.x, np.ones((3, 8)), 1e-4)


def test_results_read_well():
    one = lambda x0: fo.minimize(jnp.square, x0, fo.gradient_descent(0.25), tol=0.1, max_steps=6)
    assert repr(one(1.0)).startswith("Result: CONVERGED\n  The tolerance")
    batch = jax.vmap(one)(jnp.array([1.0, 2.0, 99.0]))
    assert "2 of 3 CONVERGED" in repr(batch) and "1 of 3 MAX_STEPS" in repr(batch)
    frame = pd.DataFrame(batch.table())
    assert frame.status.tolist() == ["CONVERGED", "CONVERGED", "MAX_STEPS"]
    assert frame.steps.tolist() == [5, 6, 6]


@pytest.mark.slow_cases
@pytest.mark.parametrize(
    ("drive", "shown"),
    [
        (lambda m, **o: fo.run(jnp.square, 1.0, m, 3000, **o), "3000/3000"),
        (lambda m, **o: fo.minimize(jnp.square, 1.0, m, max_steps=3000, **o), "3000/3000"),
        (lambda m, **o: fo.sweep(jnp.multiply, [1.0], m, [1.0, 2.0], max_steps=9, **o), "2/2"),
    ],
)
def test_progress_is_shown_throttled_on_each_call(drive, shown, capsys):
    for _ in range(2):
        drive(fo.gradient_descent(1e-5), progress=True)
        printed = capsys.readouterr().err
        assert shown in printed and printed.count("\r") < 100


@pytest.mark.slow_cases
@pytest.mark.parametrize("drive", [fo.minimize, lambda *args, **o: fo.run(*args, 40, **o)])
def test_a_batch_has_one_bar(drive, capsys):
    one = lambda x: drive(jnp.square, x, fo.gradient_descent(0.3), progress=True).x
    close(jax.vmap(one)(jnp.array([1.0, 5, 90])), [0, 0, 0], 1e-4)
    jax.effects_barrier()
    assert capsys.readouterr().err.count("\n") == 1


def test_a_linear_system_at_the_end_of_the_range():
    result = fo.linear_cg(4 * np.eye(2), np.array([2e38, 0], "float32"))
    assert result.success
    close(result.x / 1e37, [5, 0], 1e-6)


def test_linear_cg_by_hand():
    result = fo.linear_cg(np.diag([1.0, 2, 3]), np.ones(3), max_steps=1)
    assert result.status == Status.MAX_STEPS
    close((result.x, result.residual, result.value), (np.full(3, 0.5), 0.707107, -0.75), 1e-6)
    assert fo.linear_cg(np.diag([1.0, 2, 3]), np.ones(3), max_steps=9).steps == 3
    zero = fo.linear_cg(np.diag([1.0, 2, 3]), np.zeros(3), max_steps=9)
    assert zero.success and zero.steps == 0 and not zero.x.any()
    for bad, status in ((-3.0, Status.STALLED), (np.nan, Status.NONFINITE)):
        failed = fo.linear_cg(np.diag([1.0, 2, bad]), np.ones(3), max_steps=9)
        assert failed.status == status and np.isfinite(failed.x).all()


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_linear_cg_matches_a_direct_solve(scale):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(40, 30)) + 1j * rng.normal(size=(40, 30))
    A, b = root.conj().T @ root, rng.normal(size=30)
    result = fo.linear_cg(A, scale * b)
    assert result.success
    close(result.x / scale, np.linalg.solve(A, b), 1e-5)


def test_linear_cg_is_matrix_free_and_preconditioned():
    d = {"a": np.geomspace(1, 1e4, 50), "b": np.array(7.0)}
    apply, b = (lambda v: jax.tree.map(jnp.multiply, d, v)), optax.tree.ones_like(d)
    result = fo.linear_cg(apply, b, b, preconditioner=lambda v: jax.tree.map(jnp.divide, v, d))
    allowed = 2 if jax.config.jax_enable_x64 else 3  # one, and the rest for rounding
    assert result.success and result.steps <= allowed
    close(result.x, jax.tree.map(np.reciprocal, d))


def test_linear_cg_does_not_believe_its_updated_residual():
    A = 1 / (np.arange(1.0, 9)[:, None] + np.arange(8.0)) + 1e-3 * np.eye(8)
    result = fo.linear_cg(A, np.cos(np.arange(8.0)), tol=1e-25, max_steps=10_000)
    assert result.status == Status.STALLED and result.residual < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse.BCOO.fromdense], ids=["dense", "sparse"])
def test_linear_cg_judges_each_column_in_the_units_of_the_diagonal(form, single):
    soft = fo.linear_cg(form(np.diag([1, 1e-6])), [1, 1e-6])
    columns = fo.linear_cg(form(np.diag([1.0, 2])), [[1e6, 0], [0, 1]])
    assert soft.success and columns.success and columns.residual <= columns.tol
    close(soft.x, [1, 1], 1e-5)
    close(columns.x, [[1e6, 0], [0, 0.5]], 1e-5)


def test_linear_cg_returns_its_best_iterate_on_a_singular_system(single):
    def laplacian(u):
        return 4 * u - sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))

    b = np.random.default_rng(0).normal(size=(128, 128))
    b = (b - b.mean()).astype("float32")
    on_the_way = [fo.linear_cg(laplacian, b, tol=0, max_steps=n).residual for n in (200, 250, 300)]
    assert fo.linear_cg(laplacian, b, tol=0, max_steps=3000).residual <= 2 * min(on_the_way)
