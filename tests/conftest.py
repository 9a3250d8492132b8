"""The suite runs with strict rank promotion, in float64 unless JAX_ENABLE_X64=0."""

import gc
import os
import pathlib
import zlib

os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones would spin
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")

import jax
import pytest

from jaxopt_fo.backend.versions import enable_x64

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # these two save a tenth of the time
gc.set_threshold(200_000, 50, 1000)
COMPILED = {f"test_{name}" for name in ("cache", "checkpoint", "loops", "sweep", "sweep_jobs")}


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every case of the tests in slow.txt")


def pytest_collection_modifyitems(config, items):
    """Nearly all the time is the compiler's, so the quick suite compiles fewer programs."""
    if config.getoption("--all") or config.option.keyword or "::" in "".join(config.args):
        return
    slow, cases = (pathlib.Path(__file__).parent / "slow.txt").read_text().splitlines(), {}
    for item in items:
        cases.setdefault(f"{item.path.name}::{item.originalname}", []).append(item)
    items.clear()
    for name, group in cases.items():
        # Each test takes another case, so that together they cover the methods.
        items += [group[zlib.crc32(name.encode()) % len(group)]] if name in slow else group
        config.hook.pytest_deselected(items=[item for item in group if item not in items])


def pytest_configure(config):
    config.addinivalue_line("markers", "x64: needs float64, and turns it on")


@pytest.fixture(autouse=True)
def precision(request):
    marked = request.node.get_closest_marker("x64")
    with enable_x64(bool(marked) or jax.config.jax_enable_x64):
        yield


@pytest.fixture(autouse=True, scope="module")
def compiler(request):
    """The quick suite turns LLVM's optimisation off, but not for the tests of what is compiled."""
    everything = request.config.getoption("--all")
    quick = not everything and request.path.stem not in COMPILED
    if everything or quick != jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()  # which bounds the memory, and leaves no code of the other setting
    jax.config.update("jax_disable_most_optimizations", quick)
