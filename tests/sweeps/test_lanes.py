"""Lanes hold up no others and copy nothing that they share, as counted in whole calls."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import close, compilations, identical

import jaxopt_fo as fo
from benchmarks.counts import count
from jaxopt_fo.backend.platforms import as_on_accelerator

MUS = 1 / np.geomspace(10, 1e4, 16)
CURVATURES = np.geomspace(MUS, 1, 4).T
STARTS = np.random.default_rng(0).normal(size=(8, 4))


def diagonal(x, d):
    return jnp.sum(d * x**2) / 2


def tuned(d):
    return fo.nesterov(L=1.0, mu=d[0])


def steps_of(x, d):
    return fo.minimize(diagonal, x, tuned(d), args=(d,), tol=1e-4).steps


def test_the_counter_counts_each_test_and_branch_of_a_loop_of_unknown_length():
    def collatz(k):
        step = lambda k: jax.lax.cond(k % 2 == 0, lambda: k // 2, lambda: 3 * k + 1)
        return jax.lax.while_loop(lambda k: k > 1, step, k)

    thrice = lambda k: jax.lax.scan(lambda total, _: (total + collatz(k), k), 0 * k, length=3)[0]
    counts, total = count(thrice, jnp.int32(27), is_traced=True)
    assert (counts.loop_tests, counts.branches, total) == (3 * 112, 3 * 111, 3)


def test_a_sweep_asks_the_host_once_in_eight_steps_and_keeps_its_data_on_the_device():
    starts, cases = jax.device_put((STARTS, CURVATURES))
    counts, result = count(lambda: fo.sweep(diagonal, starts, tuned, cases, tol=1e-4))
    assert result.success.all() and len(np.unique(result.steps)) > 50
    assert counts.loop_tests + counts.branches <= result.steps.max() / 8
    assert (counts.calls, counts.downloads) == (2, 1)


@pytest.mark.slow
@pytest.mark.parametrize("is_batch", [False, True])
def test_so_does_minimize_with_the_steps_that_it_takes_on_a_cpu(is_batch):
    if is_batch:
        call = lambda: jax.vmap(steps_of, (None, 0))(STARTS[0], CURVATURES)
    else:
        call = lambda: steps_of(STARTS[0], CURVATURES[-1])
    counts, steps = count(call, is_traced=is_batch)
    assert counts.loop_tests + counts.branches <= steps.max() / 8
    assert np.max(abs(steps - call())) <= 1  # which rounding may move


@pytest.mark.slow
def test_a_callback_on_an_accelerator_comes_at_its_very_step(accelerator):
    seen = []
    watch = {"callback": lambda now: seen.append(int(now.steps)), "callback_every": 21}
    fo.minimize(jnp.square, 1.0, fo.gradient_descent(0.01), tol=0, max_steps=70, **watch)
    assert seen == [21, 42, 63]


TABLE = np.random.default_rng(0).normal(size=(4000, 100)).astype("float32")
ZERO, WEIGHTS = np.zeros(100, "float32"), np.linspace(0.1, 1, 64, dtype="float32")
LIMIT = fo.Constraint(lambda w, *_: TABLE @ w, upper=1)
FIT = fo.sum_of_squares(lambda p, weight: TABLE @ jnp.tile(p, 50) - weight)


def ridge(w, weight):
    return jnp.mean((TABLE @ w - 1) ** 2) + weight * w @ w


def bilevel(root, weight):
    return (fo.minimize(ridge, ZERO, args=(root**2 + weight,), tol=1e-3).x[0] - 1) ** 2


SOLVES = {
    "descent": lambda a: fo.minimize(ridge, ZERO, fo.nesterov(L=9.0), args=(a,), tol=1e-3),
    "default": lambda a: fo.minimize(ridge, ZERO, args=(a,)),
    "fit": lambda a: fo.minimize(FIT, ZERO[:2], args=(a,)),
    "rounds": lambda a: fo.minimize(ridge, ZERO, fo.lbfgs(), args=(a,), constraints=LIMIT, tol=0.1),
    "nested": lambda a: fo.minimize(bilevel, 1.0, args=(a,), tol=1e-2),
    "run": lambda a: fo.run(ridge, ZERO, fo.nesterov(L=9.0), 5, args=(a,)),
    "run a search": lambda a: fo.run(ridge, ZERO, fo.lbfgs(), 5, args=(a,)),
    "run a fit": lambda a: fo.run(FIT, ZERO[:2], fo.levenberg_marquardt(), 5, args=(a,)),
    "run with terms": lambda a: fo.run(
        ridge, ZERO, fo.primal_dual(constraints=LIMIT), 5, args=(a,)
    ),
    "linear_cg": lambda a: fo.linear_cg(lambda v: TABLE.T @ (TABLE @ v) + a * v, ZERO + 1),
}


@pytest.mark.slow_cases
@pytest.mark.parametrize("name", SOLVES)
def test_under_vmap_no_lane_has_a_copy_of_shared_data(name, single):
    program = jax.jit(jax.vmap(SOLVES[name])).lower(WEIGHTS).compile()
    assert program.memory_analysis().temp_size_in_bytes < len(WEIGHTS) / 2 * TABLE.nbytes


def scratch_of(call):
    """The most bytes that any of its programs needs on an accelerator."""
    sizes = []

    def observer(program):
        def run(*arguments):
            analysis = program.lower(*arguments).compile().memory_analysis()
            sizes.append(analysis.temp_size_in_bytes)
            return program(*arguments)

        run.lower, run.trace = program.lower, program.trace
        return run

    with as_on_accelerator(observer=observer):
        call()
    return max(sizes)


@pytest.mark.slow
def test_nor_has_a_lane_of_a_sweep_of_minibatches(single):
    fun = fo.mean_loss(lambda w, rows: (rows @ w - 1) ** 2, TABLE)
    options = {"steps": 5, "batch_size": 32, "key": jax.random.key(0)}
    sweep = lambda: fo.sweep(fun, np.zeros((64, 100)), optax.sgd(0.01), **options)
    assert scratch_of(sweep) < 8 * TABLE.nbytes


@pytest.mark.parametrize("platform", [None, 2**33], indirect=True)
def test_a_chunk_is_sized_by_what_the_loss_makes_of_it(platform, single):
    loss = lambda w, rows: jnp.mean(jnp.tanh(rows @ w), axis=1)
    gradient = lambda w, rows: jax.grad(fo.mean_loss(loss, rows))(w)
    shapes = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((8, 10**5), (10**6, 8)))
    assert jax.jit(gradient).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 2**31


@pytest.mark.slow
def test_the_checkpoint_of_a_mean_over_rows_goes_from_an_accelerator_to_a_cpu(tmp_path):
    rows = np.random.default_rng(0).normal(size=20_000)
    fun, descent = fo.mean_loss(lambda m, y: (y - m) ** 2, rows), fo.gradient_descent(0.25)
    sweep = lambda: fo.sweep(fun, [1.0, 2.0], descent, tol=1e-4, checkpoint=tmp_path)
    with as_on_accelerator():
        stored = sweep()
    with compilations() as names:
        identical(sweep(), stored)
    assert not {"work", "revisit"} & set(names)
    close(stored.x, np.full(2, rows.mean()), 1e-3)


@pytest.mark.slow
def test_lanes_that_share_a_table_are_saved_in_several_waves(tmp_path, single):
    descent = fo.gradient_descent(0.1)
    fo.sweep(ridge, ZERO[None], descent, WEIGHTS, tol=1e-2, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) >= 8


@pytest.mark.slow
def test_variables_that_have_underflowed_on_their_way_to_zero_cost_no_more_probes(single):
    weights = np.geomspace(1e-3, 1, 40)
    fun = lambda x: jnp.sum(weights * (x**2 / 4 + jnp.sqrt(1 + x**2) / 2))
    starts = np.random.default_rng(0).normal(size=(16, 40))
    lanes = fo.sweep(fun, starts, fo.nesterov(L=1.0, mu=5e-4))
    assert lanes.success.all() and np.mean(lanes.evaluations - lanes.steps) < 50
