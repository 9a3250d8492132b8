"""What whole calls would ask of an accelerator's host, counted by running their programs on a CPU.

On an accelerator each test of a loop of unknown length is a round trip to the host. So is each
branch, unless XLA holds it in a command buffer.
"""

import collections
import functools
import pathlib
import tempfile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fo as fo
from benchmarks.accelerator import MAX_STEPS, TOL, diagonal, over_grid, quadratics, tuned
from benchmarks.peers import optax_nesterov
from benchmarks.timing import duration, timed
from jaxopt_fo.backend.keys import unpack
from jaxopt_fo.backend.platforms import as_on_accelerator
from jaxopt_fo.backend.versions import bind

_TEST, _BRANCH = np.eye(2, dtype="int32")
# As JAX's profiler names them.
_UPLOADS, _DOWNLOAD = ("DevicePut", "DevicePutWithSharding"), "np.asarray(jax.Array)"


def _run(closed, tally, *operands):
    """The results of a jaxpr, and the tally with its loop tests and branches added."""
    jaxpr, consts = unpack(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))

    def read(atoms):
        return [a.val if isinstance(a, jax.extend.core.Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        rule, inputs = _RULES.get(equation.primitive.name), read(equation.invars)
        if rule is None:
            results = bind(equation.primitive, equation.params, *inputs)
        else:
            tally, results = rule(equation, tally, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return tally, read(jaxpr.outvars)


def _while(equation, tally, inputs):
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]

    def tested(tally, carry):
        tally, (going,) = _run(test, tally + _TEST, *inputs[:first], *carry)
        return tally, going, carry

    def turn(state):
        tally, going, carry = state
        tally, new = _run(body, tally, *inputs[first:second], *carry)
        # Under `vmap` the test has a flag for each lane.
        kept = lambda a, b: jnp.where(jnp.expand_dims(going, range(going.ndim, jnp.ndim(b))), a, b)
        return tested(tally, list(map(kept, new, carry)))

    start = tested(tally, inputs[second:])
    tally, _, carry = jax.lax.while_loop(lambda state: jnp.any(state[1]), turn, start)
    return tally, carry


def _cond(equation, tally, inputs):
    is_settled = equation.params.get("branches_platforms") is not None  # by the compiler
    branches = [lambda *a, b=b: _run(b, *a) for b in equation.params["branches"]]
    return jax.lax.switch(inputs[0], branches, tally + _BRANCH * (not is_settled), *inputs[1:])


def _scan(equation, tally, inputs):
    """Its length is known, so it has no test of its own."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    ranks = [len(v.aval.shape) for v in unpack(body)[0].invars]
    rows = sum(jnp.ndim(a) > rank for a, rank in zip(inputs, ranks, strict=True))
    pairs = zip(equation.outvars, unpack(body)[0].outvars, strict=True)
    carried = sum(outer.aval.shape == inner.aval.shape for outer, inner in pairs)
    first, second = len(inputs) - rows - carried, len(inputs) - rows

    def step(state, row):
        tally, results = _run(body, state[0], *inputs[:first], *state[1], *row)
        return (tally, results[:carried]), results[carried:]

    (tally, carry), stacked = jax.lax.scan(
        step, (tally, inputs[first:second]), inputs[second:], length, equation.params["reverse"]
    )
    return tally, [*carry, *stacked]


def _call(name):
    return lambda equation, tally, inputs: _run(equation.params[name], tally, *inputs)


_RULES = {"while": _while, "cond": _cond, "scan": _scan, "jit": _call("jaxpr")}
_RULES |= {"closed_call": _call("call_jaxpr"), "custom_vmap_call": _call("call")}


class Counts(NamedTuple):
    loop_tests: int
    branches: int
    calls: int  # of compiled programs
    uploads: int  # arrays
    downloads: int


class _Observer:
    """Makes programs that add to its tally."""

    def __init__(self):
        self.tallies = []

    def __call__(self, program):
        @jax.jit
        def counting(*arguments):
            closed, shapes = jax.make_jaxpr(program, return_shape=True)(*arguments)
            tally, results = _run(closed, 0 * _TEST, *jax.tree.leaves(arguments))
            return tally, jax.tree.unflatten(jax.tree.structure(shapes), results)

        def run(*arguments):
            tally, results = counting(*arguments)
            self.tallies.append(tally)
            return results

        run.lower, run.trace = program.lower, program.trace
        return run


def count(function, *arguments, is_traced=False):
    """The `Counts` of a warm call, and its result. If it `is_traced`, it stands under `jit`."""
    observer = _Observer()
    call = observer(jax.jit(function)) if is_traced else function
    with as_on_accelerator(observer=observer), tempfile.TemporaryDirectory() as folder:
        for _ in range(2):  # one compiles, and one finds the pace
            call(*arguments)
        observer.tallies.clear()
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(folder, profiler_options=options):
            result = jax.block_until_ready(call(*arguments))
        profile = jax.profiler.ProfileData.from_file(str(*pathlib.Path(folder).rglob("*.pb")))
    lines = (line for plane in profile.planes for line in plane.lines)
    events = collections.Counter(event.name for line in lines for event in line.events)
    loop_tests, branches = np.sum(observer.tallies, axis=0).tolist()
    calls, uploads = len(observer.tallies), sum(events[name] for name in _UPLOADS)
    return Counts(loop_tests, branches, calls, uploads, events[_DOWNLOAD]), result


def host_seconds(function):
    """What a warm call spends outside its compiled programs."""
    inside = []

    def timing(program):
        def run(*arguments):
            seconds, results = timed(lambda: program(*arguments))
            inside.append(seconds)
            return results

        run.lower = program.lower
        return run

    def outside():
        inside.clear()
        return timed(function)[0] - sum(inside)

    with as_on_accelerator(2**36, observer=timing):
        return min(outside() for _ in range(5))


def races():
    """Calls that return their steps; and whether each stands under `jit`."""
    starts, cases = quadratics(1024, 100)
    x0, case = starts[0], jax.tree.map(lambda leaf: leaf[-1], cases)
    theirs = lambda x, case: optax_nesterov(diagonal, TOL, MAX_STEPS)(x, case)[1]
    ours = lambda x, case: fo.minimize(diagonal, x, tuned(case), args=(case,), tol=TOL).steps
    sweep = functools.partial(fo.sweep, diagonal, starts, cases=cases)
    run = lambda: fo.run(diagonal, x0, tuned(case), 250, args=(case,)).steps
    yield "Nesterov: optax under `vmap`", lambda: over_grid(theirs)(starts, cases), True
    yield "`minimize` under `vmap`", lambda: over_grid(ours)(starts, cases), True
    yield "`sweep`", lambda: sweep(method=tuned, tol=TOL).steps, False
    yield "`sweep` with no `tol`", lambda: sweep(method=tuned).steps, False
    yield "`sweep` with `steps`", lambda: sweep(method=tuned, steps=250).steps, False
    yield "the default method by `sweep`", lambda: sweep(tol=TOL).steps, False
    yield "one plain `minimize` of Nesterov", lambda: ours(x0, case), False
    yield "one plain `run`", run, False


def main():
    print("\n### Round trips of whole calls, of 1,024 lanes at n = 100\n")
    print("| Work | Steps | Loop tests | Branches | Calls | Uploads | Downloads | Tests a step |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for work, call, is_traced in races():
        counts, steps = count(call, is_traced=is_traced)
        cells = int(steps.max()), *counts, f"{counts.loop_tests / steps.max():.3f}"
        print(f"| {work} |", *(f"{cell} |" for cell in cells), flush=True)
    starts, cases = quadratics(65_536, 100)
    seconds = host_seconds(lambda: fo.sweep(diagonal, starts, tuned, cases, tol=TOL, max_steps=1))
    print(f"\nA warm sweep of 65,536 lanes spends {duration(seconds)} on the host.")
