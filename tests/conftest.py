"""The suite runs with strict rank promotion, in float64 unless JAX_ENABLE_X64=0.

Nearly all its time is the compiler's, so it is divided by how many programs a test compiles.
"""

import collections
import contextlib
import gc
import os
import pathlib
import sys

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones would spin
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")

import jax
import pytest

from jaxopt_fo.backend import store
from jaxopt_fo.backend.platforms import as_on_accelerator
from jaxopt_fo.backend.versions import enable_x64

TESTS = pathlib.Path(__file__).parent
MARKERS = {
    "slow": "it takes some seconds a case, and `make test` leaves it out",
    "slow_cases": "each case compiles a program, and `make test` runs only one",
    "default_method": "a case of the default method, which `make test` runs however slow",
    "old_cpu": "it is about verdicts, and `make test-rounding` runs it as an old CPU rounds",
    "x64": "needs float64, and turns it on",
    "own_precision": "it is the same whatever JAX_ENABLE_X64 is",
}
# These are about rounding or about compiled code, and keep LLVM's optimisation as users have it.
OPTIMISED = {"sharing", "squares", "sweep", "verdicts"}

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # these two save a tenth of the time
gc.set_threshold(200_000, 50, 1000)
# Workers and suites share their compiled code, and a second run takes a third of the time.
jax.config.update("jax_compilation_cache_dir", str(TESTS.parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_configure(config):
    for name, meaning in MARKERS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")


def pytest_sessionstart(session):
    """XLA makes a new, costly context for each kernel that the caller queues while its threads are
    busy. A caller that gives way to them saves a sixth. On Linux `nice` acts on one thread."""
    if sys.platform == "linux" and hasattr(session.config, "workerinput"):
        # A program that no cache has, to start those threads before they could inherit this.
        jax.jit(lambda x: x * x.sum() + os.getpid())(jax.numpy.ones(3))
        os.nice(19)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    sampled = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("x64") or {"single", "x64"} & set(item.fixturenames):
            item.add_marker("own_precision")
        if hasattr(item, "callspec") and item.callspec.params.get("method", "") is None:
            item.add_marker("default_method")
        if item.get_closest_marker("slow_cases"):
            sampled[item.function].append(item)

    for cases in sampled.values():
        has_default = any(case.get_closest_marker("default_method") for case in cases)
        for case in cases if has_default else cases[1:]:
            case.add_marker("slow")


@pytest.fixture(autouse=True)
def precision(request):
    if request.node.get_closest_marker("own_precision"):
        gc.collect()  # while garbage holds JAX's copy of an array, it is reused in any precision
    marked = request.node.get_closest_marker("x64")
    with enable_x64(bool(marked) or jax.config.jax_enable_x64):
        yield


@pytest.fixture
def single():
    with enable_x64(False):
        yield


@pytest.fixture
def accelerator():
    with as_on_accelerator():
        yield


@pytest.fixture
def platform(request):
    """Its parameter is None for a CPU, or the free bytes of an accelerator."""
    with as_on_accelerator(request.param) if request.param else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True, scope="module")
def compiler(request):
    jax.clear_caches()  # which bounds the memory, and leaves no code of the other setting
    store._programs.clear()  # and no count of how much a formula has been used
    gc.unfreeze()
    gc.collect()
    gc.freeze()  # so that later collections are quick
    optimised = request.path.stem.removeprefix("test_") in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", not optimised)
