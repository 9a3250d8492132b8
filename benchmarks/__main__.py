"""Run benchmarks, and print their tables as Markdown.

By default it runs all but `accelerator`, `counts` and `kernels`. Those, `session`, `training` and
`images` are in float32.
"""

import argparse
import importlib
import os
import platform

import jax

NAMES = [
    "session",
    "loops",
    "solvers",
    "sweeps",
    "shapes",
    "scaling",
    "fits",
    "lasso",
    "proximal",
    "training",
    "large",
    "images",
    "worst_case",
    "verdicts",
    "minima",
    "constraints",
]
FOR_ACCELERATORS = ["accelerator", "counts", "kernels"]
CHOICES = ", ".join(NAMES + FOR_ACCELERATORS)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {CHOICES}")
names = parser.parse_args().names or NAMES
if unknown := set(names) - {*NAMES, *FOR_ACCELERATORS}:
    parser.error(f"no benchmark {unknown.pop()!r}; choose from {CHOICES}")

device = jax.devices()[0].device_kind
print(f"JAX {jax.__version__} on {device}, {os.cpu_count()} {platform.machine()} cores")
for name in names:
    jax.config.update("jax_enable_x64", name not in [*FOR_ACCELERATORS, "training", "images"])
    importlib.import_module(f"benchmarks.{name}").main()
