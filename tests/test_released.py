"""What was released still works: its names, and what users stored with it."""

import json
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import METHODS, bowl, close, optax_step
from surface import surface

import jaxopt_fo as fo

STORED = pathlib.Path(__file__).parent / "stored"
X0 = np.array([3.0, -2.0, 0.5])
pytestmark = pytest.mark.x64
each_format = pytest.mark.parametrize("version", [1, 2])


def stored(name, version):
    return pickle.loads((STORED / f"{name}-{version}.pickle").read_bytes())


@each_format
def test_every_released_call_is_still_valid(version):
    current = surface()
    for name, old in json.loads((STORED / f"signatures-{version}.json").read_text()).items():
        new = current[name]
        if old is None:
            continue
        by_name = {parameter[0]: parameter for parameter in new}
        for place, (parameter, kind, default) in enumerate(old):
            assert by_name[parameter][1] in (kind, "POSITIONAL_OR_KEYWORD"), name
            assert default is None or by_name.pop(parameter)[2] == default, name
            assert kind == "KEYWORD_ONLY" or new[place][0] == parameter, name
            by_name.pop(parameter, None)
        assert all(default or "VAR" in kind for _, kind, default in by_name.values()), name


@each_format
@pytest.mark.parametrize("name", ["nesterov", "fista", "nesterov_backtracking", "lbfgs_diagonal"])
def test_a_pickled_method_and_its_state_go_on(name, version):
    method, params, state, following = stored("optimizers", version)[name]
    assert repr(method) == repr(METHODS[name](4.0, 1.0))
    close(jax.jit(optax_step(method, bowl))(params, state)[0], following)


def test_a_state_of_lbfgs_in_format_3_goes_on():
    method, params, state, following = stored("lbfgs", 3)
    close(jax.jit(optax_step(method, bowl))(params, state)[0], following)


@each_format
def test_every_pickled_optimizer_state_has_the_present_form(version):
    for name, (_, params, state, _) in stored("optimizers", version).items():
        fresh = jax.eval_shape(METHODS[name](4.0, 1.0).init, params)
        assert jax.eval_shape(lambda: state) == fresh, name


@each_format
def test_pickled_results_are_whole_and_go_on(version):
    results = stored("results", version)
    for result in results.values():
        assert result.status == fo.Status.MAX_STEPS and "step limit" in repr(result)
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
    result = fo.minimize(bowl, X0, state=stored("results", 2)[name].state, **options)
    assert result.success
    close(result.x, solution, 1e-7)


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
