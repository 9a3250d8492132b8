"""The suite runs with strict rank promotion, in float64 unless JAX_ENABLE_X64=0.

Nearly all its time is the compiler's, so it is divided by how many programs a test compiles.
"""

import gc
import os
import pathlib
import sys
import zlib

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones would spin
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")

import jax
import pytest

from jaxopt_fo.backend.versions import enable_x64

TESTS = pathlib.Path(__file__).parent
SUITES = {
    "quick": "one case of each function in slow.txt, none of those in slowest.txt, and all others",
    "rest": "what the quick suite leaves out",
    "slowest": "one case of each function in slowest.txt",
    "sample": "one case of each function in slow.txt or slowest.txt, and all others",
    "all": "everything",
}
# These are about rounding or about compiled code, and keep LLVM's optimisation as users have it.
OPTIMISED = {"squares", "sweep", "verdicts"}

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # these two save a tenth of the time
gc.set_threshold(200_000, 50, 1000)
# Workers and suites share their compiled code, and a second run takes a third of the time.
jax.config.update("jax_compilation_cache_dir", str(TESTS.parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_addoption(parser):
    described = "; ".join(f"{name}: {words}" for name, words in SUITES.items())
    parser.addoption("--suite", choices=SUITES, default="all", help=described)


def pytest_configure(config):
    config.addinivalue_line("markers", "x64: needs float64, and turns it on")
    config.addinivalue_line("markers", "own_precision: it is the same whatever JAX_ENABLE_X64 is")


def pytest_sessionstart(session):
    """XLA makes a new, costly context for each kernel that the caller queues while its threads are
    busy. A caller that gives way to them saves a sixth. On Linux `nice` acts on one thread."""
    if sys.platform == "linux" and hasattr(session.config, "workerinput"):
        # A program that no cache has, to start those threads before they could inherit this.
        jax.jit(lambda x: x * x.sum() + os.getpid())(jax.numpy.ones(3))
        os.nice(19)


def listed(name):
    lines = (TESTS / name).read_text().splitlines()
    return {line for line in lines if line and not line.startswith("#")}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    slow, slowest, functions = listed("slow.txt"), listed("slowest.txt"), {}
    for item in items:
        functions.setdefault(f"{item.path.name}::{item.originalname}", []).append(item)
        if item.get_closest_marker("x64") or {"single", "x64"} & set(item.fixturenames):
            item.add_marker("own_precision")

    sample, quick = set(), set()
    for name, cases in functions.items():
        # Each function takes another case, so that together they cover the methods.
        one = cases[zlib.crc32(name.encode()) % len(cases)]
        some = [one] if name in slow | slowest else cases
        sample.update(some)
        quick.update([] if name in slowest else some)
    suites = {"quick": quick, "rest": set(items) - quick, "slowest": sample - quick}
    suites |= {"sample": sample, "all": set(items)}
    chosen = suites[config.getoption("--suite")]
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = [item for item in items if item in chosen]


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


@pytest.fixture(autouse=True, scope="module")
def compiler(request):
    jax.clear_caches()  # which bounds the memory, and leaves no code of the other setting
    gc.unfreeze()
    gc.collect()
    gc.freeze()  # so that later collections are quick
    optimised = request.path.stem.removeprefix("test_") in OPTIMISED
    jax.config.update("jax_disable_most_optimizations", not optimised)
