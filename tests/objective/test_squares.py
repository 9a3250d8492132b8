"""Sums of squares, Levenberg and Marquardt's method, and standard errors."""

import functools
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from battery import Spy, close, identical, no_compilation, optax_step
from jax import export

import jaxopt_fo as fo
from jaxopt_fo import Status
from jaxopt_fo.backend.versions import enable_x64

pytestmark = pytest.mark.x64
LM, T, X0 = fo.levenberg_marquardt(), np.linspace(0, 4, 30), np.array([1.0, 1.0, 0.0])
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2]


Y = decay([3, 1.5, 0.5], np) + np.random.default_rng(0).normal(size=30) / 20
FIT = fo.sum_of_squares(lambda p, y=Y: decay(p) - y)
BEST, COVARIANCE = scipy.optimize.curve_fit(lambda _, *p: decay(p, np), T, Y, X0, **TIGHT)


@pytest.mark.slow_cases
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
@pytest.mark.parametrize("upper", [np.inf, 1.2])
def test_losses_and_bounds_agree_with_scipy(loss, upper):
    y, bounds = Y + (np.arange(30) % 9 == 4), ([0, 0, 0.3], [9, upper, 9])
    x0, errors = np.array([2.9, 1.1, 0.45]), lambda p, xp=np: decay(p, xp) - y
    peer = scipy.optimize.least_squares(errors, x0, "cs", bounds, loss=loss, f_scale=0.2, **TIGHT)
    fun = fo.sum_of_squares(lambda p: errors(p, jnp), loss=loss, scale=0.2)
    result = fo.minimize(fun, x0, bounds=bounds)
    assert result.success and result.steps < 30
    close((result.x, result.value), (peer.x, 2 * peer.cost), 1e-6)


def test_it_counts_its_evaluations_resumes_records_and_compiles_once():
    options, seen = {"tol": 1e-7, "record": "value"}, []
    whole = fo.minimize(FIT, X0, callback=seen.append, **options)
    assert (
        whole.success and len(seen) == whole.steps and np.all(np.diff(whole.history.value) < 1e-15)
    )
    close(whole.x, BEST, 1e-6)
    with no_compilation():
        part = fo.minimize(fo.sum_of_squares(lambda p: decay(p) - Y), X0, max_steps=2, **options)
    assert fo.minimize(FIT, X0, state=part.state, **options).steps == whole.steps - 2


@pytest.mark.slow
def test_the_last_steps_need_no_new_jacobian():
    spy = Spy(FIT.residuals)
    result = fo.minimize(fo.sum_of_squares(spy), X0)
    assert result.success and 0 < len(spy.points) - result.evaluations <= result.steps - 2
    close(result.x, BEST, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_an_evident_success_costs_no_probe_in_a_plain_call_or_under_jit(x64):
    with enable_x64(x64):
        t, y = jnp.array(T.tolist()), jnp.array(Y.tolist())  # JAX may hold a float64 copy of those
        fun = fo.sum_of_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y)
        plain, traced = fo.minimize(fun, X0), jax.jit(lambda x: fo.minimize(fun, x))(jnp.array(X0))
        bare = fo.minimize(fun, X0, tol=0.0, max_steps=int(plain.steps))
    assert plain.success and traced.success and plain.residual <= plain.tol
    assert plain.evaluations == bare.evaluations
    close((plain.x, traced.x), (BEST, BEST), 1e-7 if x64 else 1e-5)


@pytest.mark.slow
def test_a_plateau_a_saddle_and_a_start_at_the_end_are_left_to_the_probes():
    saturation = fo.sum_of_squares(lambda b: jnp.exp(-b[0] * T[5:]) - np.exp(-0.5 * T[5:]))
    twins = fo.sum_of_squares(lambda b: jnp.exp(-jnp.outer(T, b)).sum(1) - decay([1, 3, 1], np))
    ridge = fo.sum_of_squares(lambda b: jnp.array([b[0] - 1, b[1], b[1] ** 2 - 1]))
    close(fo.minimize(saturation, [-2.0]).x, np.array([0.5]), 1e-6)
    close(np.sort(fo.minimize(twins, [1.0, 1.0]).x), np.array([0.0, 3]), 1e-6)
    close(abs(fo.minimize(ridge, [3.0, 0.0]).x), np.array([1, 0.5**0.5]), 1e-6)
    again = fo.minimize(ridge, [1, 0.5**0.5])
    assert again.success and again.evaluations > again.steps + 1


@pytest.mark.slow
def test_it_finds_the_residuals_in_a_chain_a_partial_and_the_extras():
    trace = fo.run(FIT, X0, LM, 3, record="x")
    close(fo.run(FIT, X0, optax.chain(optax.identity(), LM), 3).x, trace.x)
    given = fo.sum_of_squares(lambda p, y: decay(p) - y)
    first = optax_step(LM, functools.partial(given, y=Y))(X0, LM.init(X0))[0]
    value, grad = jax.value_and_grad(given)(X0, Y)
    updates, _ = LM.update(grad, LM.init(X0), X0, value=value, value_fn=given, y=Y)
    close((first, X0 + updates), (trace.history.x[1],) * 2)


def test_a_stored_state_goes_on():
    path = pathlib.Path(__file__).parents[1] / "stored" / "levenberg-marquardt-4.pickle"
    method, params, state, following = pickle.loads(path.read_bytes())
    close(jax.jit(optax_step(method, FIT))(params, state)[0], following)


def test_it_lowers_for_accelerators():
    solve = jax.jit(lambda x: fo.minimize(FIT, x, bounds=(0, 9)).x)
    text = export.export(solve, platforms=["cuda", "tpu"])(X0.astype("float32")).mlir_module()
    assert "custom_call" not in text and "dot_general" in text


@pytest.mark.slow
def test_it_stays_in_its_box_and_backs_off_from_nan():
    spy = Spy(lambda x: jnp.log(x) - np.log([1e-3, 5]))
    boxed = fo.minimize(fo.sum_of_squares(spy), [1.0, 1.0], bounds=(1e-4, 2))
    assert np.min(spy.points) >= 1e-4 and np.max(spy.points) <= 2
    free = fo.minimize(fo.sum_of_squares(spy.fun), [1.0, 1.0])
    assert boxed.success and free.success
    close((boxed.x, free.x), (np.array([1e-3, 2]), np.array([1e-3, 5])), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("residuals", "x0", "least"),
    [
        (lambda p: p[0] * p[1] + p[2] * T - Y, X0, np.polyfit(T, Y, 1, full=True)[1][0]),
        (lambda p: jnp.array([p @ p - 9, p[0] - 2 * p[1]]), X0, 0),
        (lambda p: decay(p) - decay([3, 1.5, 0.5], np), X0, 0),
        (lambda p: p**2 - 1, 0 * X0, 0),
    ],
)
def test_redundant_underdetermined_and_exact_fits_succeed_and_a_saddle_is_left(
    residuals, x0, least, x64
):
    with enable_x64(x64):
        result = fo.minimize(fo.sum_of_squares(residuals), x0)
        assert result.success and np.abs(result.x).max() < 10
        assert abs(result.value - least) <= 1e-5 * least + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_no_units_or_origin_change_the_outcome(x64):
    rng = np.random.default_rng(0)
    for _ in range(20):
        scale, units = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-6, 6, 3)
        origin = units * rng.choice([0, 30, -30], 3)
        fun = fo.sum_of_squares(lambda x: scale * (decay((x - origin) / units) - Y))
        with enable_x64(x64):
            result = fo.minimize(fun, origin + units * X0)
        assert result.success
        close((np.asarray(result.x, float) - origin) / units, BEST, 1e-6 if x64 else 5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_an_amplitude_of_one_does_no_harm_to_a_fit_of_picoamperes(x64):
    line = fo.sum_of_squares(lambda p, y: p[0] * T + p[1] - y)
    for unit in 1e-3, 1e-6, 1e-9, 1e-12:
        with enable_x64(x64):
            bent = fo.minimize(FIT, np.ones(3), args=(unit * Y,))
            straight = fo.minimize(line, np.ones(2), args=(unit * Y,))
        assert bent.success and straight.success and bent.steps < 30
        np.testing.assert_allclose(np.asarray(bent.x) / [unit, 1, unit], BEST, 1e-3)
        np.testing.assert_allclose(straight.x, unit * np.polyfit(T, Y, 1), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("power", [1, 2])
def test_a_fit_whose_terms_all_vanish_succeeds_in_any_units(power, x64):
    for unit in 1e6, 1.0, 1e-9:
        with enable_x64(x64):
            result = fo.minimize(fo.sum_of_squares(lambda x: unit * x**power), [1.0, 2.0])
        assert result.success and result.steps < 60 and np.abs(result.x).max() < 2e-3


@pytest.mark.slow
def test_large_residuals_do_not_make_it_crawl():
    """Brown and Dennis's function, on which plain Levenberg-Marquardt takes hundreds of steps."""
    t = np.arange(1, 21) / 5
    terms = lambda x: (
        (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2
    )
    result = fo.minimize(fo.sum_of_squares(terms), [25.0, 5, -5, -1])
    assert result.success and result.steps < 60
    close(result.value, 85822.2, 1e-6)


@pytest.mark.slow
def test_a_close_fit_in_float32_goes_on_while_its_steps_still_gain():
    """Lanczos's three decays, which fit to a millionth with parameters that are 1 % off."""
    t, truth = np.arange(24) / 20, np.array([0.0951, 1, 0.8607, 3, 1.5576, 5])
    model = lambda b, xp=jnp: xp.exp(-t[:, None] * b[None, 1::2]) @ b[::2]
    starts = [0.5, 0.7, 3.6, 4.2, 4, 6.3] * np.random.default_rng(0).uniform(0.95, 1.05, (8, 6))
    with enable_x64(False):
        fits = fo.sweep(fo.sum_of_squares(lambda b: model(b) - model(truth, np)), starts)
    assert fits.success.all() and np.abs(np.asarray(fits.x) / truth - 1).max() < 2e-3


@pytest.mark.slow
def test_two_decays_from_far_starts_seldom_crawl_or_end_where_they_cancel():
    t, rng = np.arange(0, 330, 10), np.random.default_rng(0)
    model = lambda b, xp=jnp: b[0] + b[1] * xp.exp(-t * b[3]) + b[2] * xp.exp(-t * b[4])
    truth = np.array([0.4, 2, -1.5, 0.013, 0.022])
    y = model(truth, np) + rng.normal(0, 1e-3, 33)
    starts = [50, 150, -100, 1, 2] * rng.uniform(0.9, 1.1, (400, 5))
    with enable_x64(False):
        fits = fo.sweep(fo.sum_of_squares(lambda b: model(b) - y), starts)
    least = 2 * scipy.optimize.least_squares(lambda b: model(b, np) - y, truth).cost
    found = np.asarray(fits.success) & np.isclose(fits.value, least, 1e-2, 0)
    assert found.mean() > 0.98 and np.median(fits.steps) < 200


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_long_bent_valley_is_mostly_avoided_and_never_taken_for_its_end(x64):
    """Meyer's thermistor, from about his own far start. Uncurbed, half take 9,000 steps."""
    t, truth = np.arange(50, 130, 5), np.array([0.0056, 6181, 345])
    model = lambda b, xp=jnp: b[0] * xp.exp(b[1] / (t + b[2]))
    starts = [2, 4e5, 2.5e4] * np.random.default_rng(0).uniform(0.8, 1.2, (500, 3))
    with enable_x64(x64):
        fits = fo.sweep(fo.sum_of_squares(lambda b: model(b) - model(truth, np)), starts)
    x, success, steps = map(np.asarray, (fits.x, fits.success, fits.steps))
    assert success.mean() > 0.9 and np.median(steps) < 3000
    np.testing.assert_allclose(x[success] / truth, 1, 0.02)


@pytest.mark.slow
def test_large_residuals_with_a_singular_jacobian_succeed_in_float32():
    """Jennrich and Sampson's function, whose two rates are equal at its minimum."""
    k, starts = np.arange(1, 11), np.random.default_rng(0).uniform(0.2, 0.5, (200, 2))
    fun = fo.sum_of_squares(lambda x: 2 + 2 * k - jnp.exp(k * x[0]) - jnp.exp(k * x[1]))
    with enable_x64(False):
        fits = fo.sweep(fun, starts)
    assert np.mean(np.asarray(fits.success)) > 0.95
    np.testing.assert_allclose(fits.value, 124.362, 1e-5)


@jax.custom_vjp
def backwards(p):
    return decay(p)


backwards.defvjp(lambda p: (decay(p), p), lambda p, dy: jax.vjp(decay, p)[1](dy))


@pytest.mark.slow
def test_the_default_is_chosen_by_the_jacobian():
    def method_of(fun, x0, **options):
        state = jax.eval_shape(lambda: fo.minimize(fun, x0, **options).state)
        return type(state.carried).__name__.removesuffix("State")

    shifted = fo.sum_of_squares(lambda x: x - 1)
    assert method_of(FIT, X0) == method_of(FIT, X0, bounds=(0, 9)) == "LevenbergMarquardt"
    assert method_of(shifted, np.zeros(10**5)) == "Lbfgs"
    assert method_of(fo.sum_of_squares(lambda x: jnp.tile(x, 10**7)), X0) == "Lbfgs"
    assert method_of(FIT, X0, prox=fo.prox.l1(1.0)) == "ProximalLbfgs"


def looped(value):
    """The identity, in a form that has no reverse mode."""
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, -c[1]), (0, value))[1]


@pytest.mark.slow
def test_few_variables_need_no_reverse_mode_even_if_they_are_complex():
    fun = lambda x: (jnp.sum(abs(looped(x["z"]) - (1 + 2j)) ** 2) + (x["a"] - 3) ** 2, 2 * x["a"])
    result = fo.minimize(fun, {"a": 0.0, "z": np.zeros(2, complex)}, has_aux=True, tol=1e-9)
    close((result.x, result.aux), ({"a": 3.0, "z": np.full(2, 1 + 2j)}, 6.0), 1e-8)
    with pytest.raises(ValueError, match="while_loop"):
        fo.minimize(lambda x: looped(x) @ x, np.ones(65))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "method"), [(backwards, None), (backwards, LM), (lambda p: looped(decay(p)), None)]
)
def test_residuals_with_only_one_mode(model, method):
    fun = fo.sum_of_squares(lambda p: model(p) - Y)
    result = fo.minimize(fun, X0, method)
    assert result.success
    close(result.x, BEST, 1e-6)
    close(fo.covariance(fun, result.x), COVARIANCE, 1e-6)


@pytest.mark.slow
def test_many_variables_and_a_constraint():
    A = np.random.default_rng(0).normal(size=(50, 20))
    fun = fo.sum_of_squares(lambda x: A @ x - 1)
    result = fo.minimize(fun, np.zeros(20), LM, constraints=fo.Constraint(jnp.sum, 5, 5), tol=1e-9)
    system = np.block([[2 * A.T @ A, np.ones((20, 1))], [np.ones(20), 0]])
    assert result.success
    close(result.x, np.linalg.solve(system, np.append(2 * A.sum(0), 5))[:20], 1e-7)


@pytest.mark.slow
def test_a_sweep_with_a_checkpoint_and_its_errors_under_vmap(tmp_path):
    data = np.array([Y, 2 * Y])
    first, second = (fo.sweep(FIT, X0[None], None, data, checkpoint=tmp_path) for _ in range(2))
    identical(first, second)
    errors = jax.vmap(lambda x, y: fo.standard_errors(FIT, x, args=(y,)))(first.x[:, 0], data)
    factors = np.array([[1, 1, 1], [2, 1, 2]])
    close((first.x[:, 0], errors), (factors * BEST, factors * np.diag(COVARIANCE) ** 0.5), 1e-6)


@pytest.mark.slow
def test_the_derivative_of_a_fitted_line():
    A = np.column_stack([T, np.ones(30)])
    line = fo.sum_of_squares(lambda p, y: A @ p - y)
    slope = lambda y: fo.minimize(line, np.zeros(2), args=(y,)).x[0]
    close(jax.jit(jax.grad(slope))(Y), np.linalg.pinv(A)[0], 1e-7)


@pytest.mark.slow
def test_standard_errors_have_the_certified_digits():
    """NIST's data set DanWood, from Daniel and Wood (1980)."""
    x = np.array([1.309, 1.471, 1.490, 1.565, 1.611, 1.680])
    y = np.array([2.138, 3.421, 3.597, 4.340, 4.882, 5.660])
    fun = fo.sum_of_squares(lambda b: b["size"] * x ** b["power"] - y)
    errors = fo.standard_errors(fun, fo.minimize(fun, {"size": 1.0, "power": 5.0}).x)
    close(errors, {"size": 1.8281973860e-2, "power": 5.1726610913e-2}, 1e-8)


@pytest.mark.parametrize("x64", [True, False])
def test_undetermined_parameters_get_infinity_and_the_others_keep_their_errors(x64):
    t, y = T.copy(), Y.copy()  # JAX reuses an array that it still holds, in any precision
    fun = fo.sum_of_squares(lambda p: p[0] * p[1] + p[2] * t - y)
    (slope, level), known = np.polyfit(T, Y, 1, cov=True)
    with enable_x64(x64):
        errors = fo.standard_errors(fun, [3.0, level / 3, slope, 1.0])
    close(errors, [np.inf, np.inf, known[0, 0] ** 0.5, np.inf], 1e-5)


def test_the_errors_of_a_likelihood_and_of_known_noise():
    normal = lambda p: 30 * jnp.log(p[1]) + jnp.sum((Y - p[0]) ** 2) / p[1] ** 2 / 2
    close(fo.standard_errors(normal, [Y.mean(), Y.std()]), Y.std() / np.sqrt([30, 60]))
    mean = fo.sum_of_squares(lambda m: (Y - m) / 0.3)
    close(fo.standard_errors(mean, Y.mean(), scaled=False), 0.3 / 30**0.5)


def test_a_covariance_has_a_derivative_where_its_columns_are_orthogonal():
    """JᵀJ is [[1, t], [t, 1 + t²]], whose inverse has −t off its diagonal."""
    fun = fo.sum_of_squares(lambda x, t: x + t * x[1] * np.array([1, 0]))
    slope = jax.jacrev(lambda t: fo.covariance(fun, np.ones(2), args=(t,), scaled=False))
    close(slope(0.0), np.array([[0, -1], [-1, 0]]))


@pytest.mark.slow
def test_misuse_is_named():
    with pytest.warns(UserWarning, match="one number"):
        fo.sum_of_squares(lambda x: jnp.sum(x**2))(X0)
    with pytest.raises(ValueError, match="linear, huber, soft_l1, cauchy, arctan"):
        fo.sum_of_squares(decay, loss="tukey")
    with pytest.raises(TypeError, match="sum_of_squares"):
        fo.minimize(jnp.sum, X0, LM)
    with pytest.raises(ValueError, match="must be a box"):
        fo.minimize(FIT, X0, LM, prox=fo.prox.l1())
    result = fo.minimize(FIT, X0, args=(np.where(T > 3, np.nan, Y),))
    assert result.status == Status.NONFINITE and "data for NaN" in result.message
