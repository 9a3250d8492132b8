"""Small inputs that trip up optimizers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import METHODS, SEARCHING, bowl, close, each, no_compilation, rosenbrock

import jaxopt_fo as fo
from jaxopt_fo import Status

DEFAULT = {"default": lambda L, mu: None}


@jax.custom_jvp
def misleading(x):
    return x**2


misleading.defjvp(lambda x, dx: (x[0] ** 2, -2 * x[0] * dx[0]))
SCALARS = {
    "nan": lambda x, a: jnp.nan + 0 * jax.lax.stop_gradient(x),
    "square": lambda x, a: a * (x - 1) ** 2,
    "tilted": lambda x, a: a * x**2 - 2 * x,
    "barrier": lambda x, a: 10 * x - jnp.log(x),
    "exp": lambda x, a: x**2 + jnp.exp(x),
    "abs": lambda x, a: jnp.abs(x),
    "misleading": lambda x, a: misleading(x),
}


def scalar(x, which, a):
    """All the small functions as one, so that each method compiles once."""
    return jax.lax.switch(which, list(SCALARS.values()), x, jnp.asarray(a, x.dtype))


def solve(method, name, x0, a=1.0, dtype=float, **options):
    args = (list(SCALARS).index(name), a)
    return fo.minimize(scalar, np.array(x0, dtype), method, args=args, **options)


@pytest.mark.slow_cases
@each(METHODS)
def test_statuses(make):
    for name, x0 in (("nan", 1), ("square", np.inf)):
        result = solve(make(2.0, 2.0), name, x0)
        assert (result.status, result.steps) == (Status.NONFINITE, 0)
    optimal = solve(make(2.0, 2.0), "square", 1)
    assert optimal.success and optimal.steps == 0

    kink = solve(make(4.0, 1.0), "abs", 1.1, max_steps=500)
    assert abs(kink.x) < 0.2 and kink.value == abs(kink.x)
    assert not kink.success
    close(solve(make(4.0, 2.0), "exp", 0).x, -0.351734, 1e-5)


@pytest.mark.slow_cases
@each(METHODS)
@pytest.mark.parametrize("dtype", ["float32", float])
def test_the_default_tolerance_suits_every_scale(make, dtype):
    for scale in (1e-12, 1e-8, 1.0, 1e8, 1e12):
        result = solve(make(3 * scale, scale), "square", 0, scale, dtype)
        assert result.success and result.residual <= result.tol
        close(result.x, 1.0, 2e-5)


@pytest.mark.slow_cases
@each(SEARCHING)
def test_searches_recover_from_nan_and_distrust_a_wrong_gradient(make):
    barrier = solve(make(0, 0), "barrier", 1)
    assert barrier.success and barrier.steps < 60
    close(barrier.x, 0.1, 1e-5)

    wrong = solve(make(0, 0), "misleading", 1)
    assert (wrong.status, wrong.x) == (Status.STALLED, 1)
    assert "Check the gradient" in wrong.message


@pytest.mark.slow_cases
@pytest.mark.x64
@each(SEARCHING)
def test_slopes_take_over_where_values_cancel(make):
    result = solve(make(0, 0), "exp", 0, tol=1e-10)
    assert result.success and abs(2 * result.x + np.exp(result.x)) <= 1e-10


@pytest.mark.slow_cases
@each(METHODS)
def test_only_the_unbounded_lane_fails(make, capfd):
    one = lambda a: fo.minimize(
        SCALARS["tilted"], 0.0, make(4.0, 2.0), args=(a,), tol=1e-5, max_steps=300
    )
    result = jax.vmap(one)(jnp.array([1.0, 0.0, 2.0]))
    assert result.success.tolist() == [True, False, True]
    assert np.isfinite(result.x).all()
    close(result.x[::2], [1, 0.5], 2e-5)
    close(result.steps[0], one(1.0).steps)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow_cases
@each({name: SEARCHING[name] for name in ("nesterov_backtracking", "conjugate_gradient")} | DEFAULT)
@pytest.mark.parametrize("dtype", ["float32", float])
def test_rosenbrock(make, dtype):
    for x0 in ([0, 0], [-1.2, 1], *np.random.default_rng(0).normal(size=(10, 2))):
        result = fo.minimize(rosenbrock, np.array(x0, dtype), make(0, 0))
        assert result.success
        close(result.x, [1, 1], 2e-3 if result.x.dtype == "float32" else 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed"),  # each method in both precisions; the seed is also the rank of a leaf
    [(name, 0) for name in ("nesterov", "nesterov_backtracking", "default")]
    + [("nesterov", 2), ("nesterov_backtracking", 1), ("default", 2)],
)
def test_success_is_true_at_any_scale_and_offset(name, seed):
    make = (METHODS | DEFAULT)[name]
    rng = np.random.default_rng(seed)
    dtype = jnp.result_type(["float32", float, float][seed])
    shapes = {"a": tuple(rng.integers(1, 4, seed)), "b": (int(rng.integers(2, 9)),)}
    scales = (10 ** rng.uniform(-12, 12, 24)).astype(dtype)
    offsets = (rng.choice([0, 1e3, -1e6], 24) * scales).astype(dtype)
    starts = {name: rng.normal(size=(24, *shape)).astype(dtype) for name, shape in shapes.items()}
    fun = lambda x, scale, offset: bowl(x, scale).astype(dtype) + offset

    @jax.jit
    def one(x0, scale, offset):
        return fo.minimize(fun, x0, make(4 * scale, scale), args=(scale, offset))

    batch = jax.vmap(one)(starts, scales, offsets)
    assert batch.success.all()
    errors = [np.asarray(leaf, float).reshape(24, -1) - 1 for leaf in batch.x.values()]
    slopes = np.hstack([np.linspace(1, 4, error.shape[1]) * error for error in errors])
    assert np.all(scales * np.linalg.norm(slopes, axis=1) <= 1.001 * np.asarray(batch.tol))
    assert np.abs(slopes).max() < 1e-3
    for i in range(0, 24, 6):
        lane = jax.tree.map(lambda leaf: leaf[i], (starts, scales, offsets, batch.x))
        close(one(*lane[:3]).x, lane[3], 1e-4)


def test_the_rounding_of_a_stiff_variable_does_not_excuse_the_slope_of_another():
    t = np.linspace(75, 760, 14, dtype="float32")
    curve = lambda b: b[0] * (1 - jnp.exp(-b[1] * t))
    truth = np.array([240, 5.5e-4], "float32")
    fun = lambda b: jnp.sum((curve(b) - curve(truth)) ** 2)
    result = fo.minimize(fun, np.array([500, 1e-4], "float32"))
    assert result.success and np.allclose(result.x, truth, rtol=0.01)


def test_tiny_moves_are_no_convergence():
    result = fo.minimize(jnp.square, 1.0, fo.gradient_descent(1e-9), max_steps=10)
    assert (result.status, result.steps) == (Status.MAX_STEPS, 10)


def test_a_diverged_solve_returns_its_best_point():
    result = fo.minimize(jnp.square, 1.0, fo.gradient_descent(100.0))
    assert (result.status, result.x, result.value) == (Status.NONFINITE, 1, 1)


@pytest.mark.slow_cases
@each(
    {name: METHODS[name] for name in ("nesterov", "backtracking", "conjugate_gradient")} | DEFAULT
)
def test_bfloat16_parameters_with_a_float32_loss(make):
    result = fo.minimize(bowl, jnp.zeros(3, "bfloat16"), make(4.0, 1.0))
    assert result.success and result.x.dtype == "bfloat16"
    close(result.x.astype(float), [1, 1, 1], 0.03)


@pytest.mark.slow_cases
@pytest.mark.parametrize("x0", [[0, 0], [0, 0.0], np.zeros(2, int), (0, 0), 0])
def test_integer_starts(x0):
    close(
        jax.tree.leaves(fo.minimize(bowl, x0, fo.gradient_descent(L=4), tol=1e-5).x)[0].ravel()[0],
        1.0,
        1e-4,
    )


def test_complex_gradients_are_conjugated():
    fun = lambda z: jnp.abs(z - (1 + 2j)) ** 2
    for method in (fo.gradient_descent(0.5), optax.sgd(0.5)):
        close(fo.run(fun, 0j, method, 1).x, 1 + 2j)


@pytest.mark.slow_cases
@pytest.mark.parametrize("method", [fo.gradient_descent(0.25), fo.nesterov(0.25), optax.sgd(0.25)])
def test_value_and_aux_belong_to_the_returned_point(method):
    fun = lambda x: ((x - 3) ** 2, x)
    stopped = fo.minimize(fun, 0.0, method, tol=0, max_steps=1, has_aux=True)
    for result in (stopped, fo.run(fun, 0.0, method, 1, has_aux=True)):
        assert (result.x, result.value, result.aux, result.residual) == (1.5, 2.25, 1.5, 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fo.minimize(bowl, {"w": 1.0, "count": 2}), r"x0\['count'\]"),
        (lambda: fo.minimize(bowl, None), "`x0` holds no arrays"),
        (lambda: fo.minimize(jnp.square, [1.0, 2.0]), "`fun` must return a real scalar"),
        (lambda: fo.minimize(lambda x: (x, x), 1.0), "has_aux"),
        (lambda: fo.minimize(jnp.square, 1.0, has_aux=True), "has_aux"),
        (lambda: fo.minimize(bowl, 1.0, args=2.0), "`args` must be a tuple"),
        (lambda: fo.minimize(bowl, 1.0, args=({1},)), "holds a set"),
        (lambda: fo.minimize(bowl, 1.0, fo.lbfgs), "Call it"),
        (lambda: fo.minimize(bowl, 1.0, "BFGS"), "`method`"),
        (lambda: fo.minimize(bowl, 1.0, fo.wolfe()), "no direction"),
        (lambda: fo.minimize(bowl, 1.0, tol=-1), "`tol`"),
        (lambda: fo.minimize(bowl, 1.0, norm=0.5), "`norm`"),
        (lambda: fo.minimize(bowl, 1.0, max_steps=2.5), "`max_steps`"),
        (lambda: fo.minimize(bowl, 1.0, state=()), "`state`"),
        (lambda: fo.minimize(bowl, 1.0, fo.bfgs(), bounds=(0, 1)), "takes no prox"),
        (lambda: fo.minimize(bowl, 1.0, optax.sgd(1.0), bounds=(0, 1)), "proximal_adam"),
        (lambda: fo.minimize(bowl, 1.0, bounds=(0, 1), prox=fo.prox.l2_ball()), "`bounds`"),
        (lambda: fo.minimize(bowl, 1.0, penalties=fo.prox.l1()), "fo.Penalty"),
        (lambda: fo.minimize(bowl, np.ones(10**6), fo.bfgs()), "GB.*lbfgs"),
        (lambda: fo.minimize(bowl, [1.0, 1.0], bounds=[(0, 1)] * 3), "one pair"),
        (lambda: fo.minimize(bowl, [1.0, 1.0], bounds=(0, [1, 2, 3])), "`upper`"),
        (lambda: fo.minimize(bowl, 1.0, constraints={"type": "eq"}), "fo.Constraint"),
        (lambda: fo.run(bowl, 1.0, fo.lbfgs(), 3, record="values"), "Did you mean 'value'"),
        (lambda: fo.run(bowl, np.ones(10**6), fo.nesterov(1), 10**9, record="x"), "GB"),
        (lambda: fo.nesterov(L=0), "`L`"),
        (lambda: fo.nesterov(learning_rate=0.1), "mean `step`"),
        (lambda: fo.lbfgs(memory_size=5), "mean `memory`"),
        (lambda: fo.chebyshev(learning_rate=0.1), "takes L, mu"),
        (lambda: fo.minimize(bowl, 1.0, maxiter=5), "mean `max_steps`"),
        (lambda: fo.nesterov(L=1, mu=2), "`mu`"),
        (lambda: fo.nesterov(restart="always"), "`restart`"),
        (lambda: fo.nesterov(fo.wolfe(), prox=fo.prox.l1()), "`prox`"),
        (lambda: fo.nesterov(prox=jnp.abs), "fo.prox.projection"),
        (lambda: fo.gradient_descent(float("nan")), "`step`"),
        (lambda: fo.gradient_descent(np.ones(3)), "`step` must be one number"),
        (lambda: fo.gradient_descent(fo.backtracking), "Call it"),
        (lambda: fo.heavy_ball(0.1), "`momentum`"),
        (lambda: fo.triple_momentum(L=1, mu=0), "`mu`"),
        (lambda: fo.conjugate_gradient(rule="pr"), "polak_ribiere"),
        (lambda: fo.lbfgs(0.1, prox=fo.prox.l1()), "`step`"),
        (lambda: fo.wolfe(0.5, 0.1), "`curvature`"),
        (lambda: fo.linear_cg(np.eye(3), np.ones(2)), "`A`"),
    ],
)
def test_misuse_names_the_argument(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.slow
def test_other_data_and_bounds_compile_nothing():
    class Model:
        def loss(self, x, scale):
            return bowl(x, scale)

    model, x0 = Model(), jnp.zeros(3)
    fo.minimize(model.loss, x0, args=(1.0,), bounds=(0, 2))
    with no_compilation():
        result = fo.minimize(model.loss, x0, args=(5.0,), bounds=(-1.5, 0.5))
    assert result.x.tolist() == [0.5] * 3
