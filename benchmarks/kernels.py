"""What a step costs on an H100, by XLA's compiler for one. These are counts, and no timings.

It needs no device, but an environment with `jax[cuda13-local]` and CUDA's `ptxas`:

    JAX_PLATFORMS=cpu python -m benchmarks kernels
"""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import topologies

import jaxopt_fo as fo
from benchmarks.hlo import KERNELS, Program
from benchmarks.timing import duration, timed
from jaxopt_fo.backend.platforms import as_on_accelerator
from jaxopt_fo.backend.store import Arguments
from jaxopt_fo.drivers.host import watched
from jaxopt_fo.solve.state import STEPPING
from jaxopt_fo.stopping.arrival import BLOCK
from jaxopt_fo.sweeps import devices

LANES, N, TOL = 4096, 100, 1e-4
MEMORY = 79 * 2**30
H100 = {  # the SXM5 card
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": 3352 * 10**9,
}


def objective(x, d):
    """Each gradient holds one sine, by which a loop of steps is known."""
    return jnp.sum(d * x**2 / 2 - jnp.cos(x) / 100)


def for_h100(function, *arguments):
    limits = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "H100" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 12 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {limits} }}"
    )
    card = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    place = jax.NamedSharding(jax.sharding.Mesh(card.devices[:1], "card"), jax.P())

    def shape(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=place)

    return Program(function.lower(*jax.tree.map(shape, arguments)).compile().as_text())


def of_plain_call(name, call):
    """The program of this name that a plain call would run on an H100."""

    class Found(Exception):
        pass

    original = Arguments.call

    def intercept(arguments, function, *more, spare=None, **options):
        takes_steps = "form" not in options or STEPPING in options["form"].stages[0].phases
        if function.__name__ != name or not takes_steps:
            return original(arguments, function, *more, spare=spare, **options)
        inputs = arguments._inputs(more, spare)
        raise Found(for_h100(arguments._program(function, inputs, options)[0], *inputs))

    with (
        mock.patch.object(Arguments, "call", intercept),
        mock.patch.object(watched, "_SMALL", 0),  # the loop that a long or large solve has
        mock.patch.object(devices, "working_bytes", lambda work: 0),  # or a CPU compiles it too
        as_on_accelerator(MEMORY),
    ):
        try:
            call()
        except Found as found:
            return found.args[0]
    raise LookupError(f"The call has run no program {name!r}.")


def step_cost(program, steps, scope=""):
    """By the loop of a named scope that holds the most gradients, and takes so many steps."""
    loops = [loop for loop in program.loops() if scope in loop.attributes]
    loop = max(loops, key=lambda loop: program.count("sine", *loop.called("body")))
    return program.turn(loop).per(steps)


def by_optax(x, d):
    tx = optax.sgd(1.0, 0.9, nesterov=True)

    def step(carry):
        x, state, count, _ = carry
        grad = jax.grad(objective)(x, d)
        updates, state = tx.update(grad, state)
        return optax.apply_updates(x, updates), state, count + 1, jnp.linalg.norm(grad)

    going = lambda carry: (carry[3] > TOL) & (carry[2] < 10_000)
    return jax.lax.while_loop(going, step, (x, tx.init(x), 0, jnp.inf))[0]


def costs():
    x, d = np.ones((LANES, N), "float32"), np.ones((LANES, N), "float32")
    nesterov = fo.nesterov(1.0, 0.9)

    def solve(method):
        return lambda x, d: fo.minimize(objective, x, method, args=(d,), tol=TOL).x

    def lanes(lane):
        return for_h100(jax.jit(jax.vmap(lane)), x, d)

    def sweep(method):
        return of_plain_call("work", lambda: fo.sweep(objective, x[:1], method, d, tol=TOL))

    def plain(method):
        return of_plain_call("_advance", lambda: solve(method)(x[0], d[0]))

    def run(method):
        return of_plain_call("advance", lambda: fo.run(objective, x[0], method, 99, args=(d[0],)))

    yield "4,096 lanes of Nesterov: optax under `vmap`", step_cost(lanes(by_optax), 1)
    yield "`minimize` under `vmap`", step_cost(lanes(solve(nesterov)), BLOCK, "steps")
    yield "`sweep`", step_cost(sweep(nesterov), BLOCK, "steps")
    yield "`sweep` of the default, an evaluation", step_cost(sweep(None), 1, "steps")
    yield "a plain `minimize`: Nesterov", step_cost(plain(nesterov), BLOCK, "steps")
    yield "the default, an evaluation", step_cost(plain(None), 1, "steps")
    yield "a plain `run`: Nesterov", step_cost(run(nesterov), 1)
    yield "L-BFGS, an evaluation", step_cost(run(fo.lbfgs()), 1)


def fits():
    t = np.linspace(0, 4, 40)
    fun = fo.sum_of_squares(lambda p, y: p[0] * jnp.exp(-p[1] * t) - y)
    return of_plain_call("work", lambda: fo.sweep(fun, np.ones((1, 2)), cases=np.ones((64, 40))))


def main():
    print(f"\n### A step on an H100, at n = {N}\n")
    print("| Work | Kernels | Copies among them | MB |\n|---|--:|--:|--:|")
    for work, cost in costs():
        print(f"| {work} |", *(f"{figure:.3g} |" for figure in cost), flush=True)
    seconds, program = timed(fits)
    kernels = sum(i.kind in KERNELS for part in program.computations.values() for i in part)
    print(f"\nA sweep of 64 fits compiles in {duration(seconds)}, to {kernels} kernels.")
