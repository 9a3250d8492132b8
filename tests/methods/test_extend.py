"""A user's own method has all that ours have."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import bowl, close, no_compilation, optax_step

import jaxopt_fo as fo
from jaxopt_fo.extend import Descent, method, static, tree

X0 = np.array([3.0, -2.0, 0.5])


class Fista(Descent):
    beta: float

    def init(self, x):
        return x

    def advance(self, last, y, g, step):
        return tree.add_scaled(step.x, self.beta, tree.sub(step.x, last)), step.x

    def solution(self, last, y):
        return last


class Ball(Descent):
    """It names no solution, and minds no prox."""

    beta: float

    def init(self, x):
        return {"secants": x, "memory": 0}

    def advance(self, state, x, g, step):
        return step.x + self.beta * (x - state["secants"]), {"secants": x, "memory": 0}


def by_hand(steps, beta=0.5, size=0.2, weight=0.5):
    x = y = X0
    for _ in range(steps):
        v = y - size * np.linspace(1, 4, 3) * (y - 1)
        x, last = np.sign(v) * np.maximum(abs(v) - size * weight, 0), x
        y = x + beta * (x - last)
    return x


LASSO = method(Fista(0.5), 0.2, prox=fo.prox.l1(0.5))


def in_a_loop(tx):
    params, step = jnp.asarray(X0), jax.jit(optax_step(tx, bowl))
    state = tx.init(params)
    for _ in range(6):
        params, state = step(params, state)
    return fo.solution(state, params)


DRIVERS = {
    "run": lambda: fo.run(bowl, X0, LASSO, 6).x,
    "minimize": lambda: fo.minimize(bowl, X0, LASSO, tol=0, max_steps=6, record="x").history.x[-1],
    "a driver's prox": lambda: fo.run(bowl, X0, method(Fista(0.5), 0.2), 6, prox=LASSO.rule.prox).x,
    "jit": lambda: jax.jit(lambda tx: fo.run(bowl, X0, tx, 6).x)(LASSO),
    "sweep": lambda: fo.sweep(bowl, X0[None], LASSO, steps=6).x[0],
    "loop": lambda: in_a_loop(LASSO),
    "chain": lambda: in_a_loop(optax.chain(optax.clip(99.0), LASSO)),
    "a chain in a driver": lambda: fo.run(bowl, X0, optax.chain(optax.clip(99.0), LASSO), 6).x,
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_every_driver_gives_the_iterates_of_its_formula(driver):
    close(DRIVERS[driver](), by_hand(6), 1e-5)


@pytest.mark.slow_cases
@pytest.mark.parametrize("step", [fo.backtracking(), fo.wolfe(), optax.constant_schedule(0.2)])
@pytest.mark.parametrize("descent", [Fista(0.5), Ball(0.2)])
def test_it_takes_any_step(descent, step):
    result = fo.minimize(bowl, X0, method(descent, step), tol=1e-4)
    assert result.success
    close(result.x, np.ones(3), 1e-3)


@pytest.mark.slow
def test_a_leap_keeps_within_bounds_and_comes_back_from_outside_the_domain():
    path = fo.run(bowl, X0, method(Ball(0.9), 0.2), 20, bounds=(-3, 0.9), record="x").history.x
    assert path.max() <= 0.9 + 1e-7
    barrier = fo.minimize(lambda x: x - jnp.log(x) / 10, 5.0, method(Fista(0.95)), tol=1e-4)
    assert barrier.success
    close(barrier.x, 0.1, 1e-3)


@pytest.mark.slow
def test_the_theory_reads_it_as_it_reads_ours():
    constants = fo.theory.Constants(4, 1, distance=1)
    for prox in None, fo.prox.l1(1.0):
        pair = method(Fista(1 / 3), 0.25, prox=prox), fo.nesterov(0.25, 1 / 3, prox=prox)
        close(*(fo.theory.worst_case(tx, constants, 3).value for tx in pair), 1e-5)
    rate = fo.theory.rate(method(Fista(1 / 3), 0.25), constants)
    close(rate.on_quadratics, 0.5, 1e-3)  # 1 − 1/√κ
    close(rate.value, fo.theory.rate(fo.nesterov(0.25, 1 / 3), constants).value, 1e-3)


def test_other_numbers_compile_nothing_and_other_code_gets_no_old_answer():
    settings = {"factor": 1.0}

    class Scaled(Descent):
        own: float

        def direction(self, state, x, g):
            return -self.own * settings["factor"] * g, state

    step = lambda own: fo.run(jnp.square, 1.0, method(Scaled(own), 0.125), 1).x
    assert step(1.0) == 0.75
    with no_compilation():
        assert step(2.0) == 0.5
    settings["factor"] = 2.0
    assert step(2.0) == 0


def having(**members):
    return lambda: fo.run(bowl, X0, method(type("Mine", (Descent,), members)(), 0.1), 1)


class Worded(Descent):
    variant: str


class Marked(Descent):
    variant: str = static(default="plain")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (having(direction=lambda self, state, x, g: -g), "`direction` must return a pair"),
        (having(direction=lambda self, state, x, g: (g[:2], state)), r"`direction`.*\(3,\)"),
        (having(advance=lambda self, state, x, g, step: (step.x, x)), "`advance`.*the state"),
        (having(solution=lambda self, state, x: state), "`solution`"),
        (having(init=lambda self, x: "word"), "`init`"),
        (having(init=lambda self, x: 1, direction=lambda self, k, x, g: (g, k / 2)), "Write 1.0"),
        (having(step=lambda self: None), r"`Mine.step`"),
        (having(__annotations__={"prox": float}), r"`Mine.prox`"),
        (lambda: method(Fista), r"Fista\(\.\.\.\)"),
        (lambda: method(Worded("plain")), r"`Worded.variant`.*static"),
        (lambda: method(Marked(), fo.wolfe(), prox=fo.prox.l1()), "`step` must be"),
        (lambda: method(Marked(), 0.1).update(X0, method(Marked(), 0.1).init(X0)), "`params`"),
    ],
)
def test_misuse_names_the_member_at_fault(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
