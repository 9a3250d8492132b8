"""Run benchmarks in float64, and print their tables as Markdown."""

import argparse
import importlib
import os
import platform

import jax

SPEED = [
    "fresh",
    "first_calls",
    "loops",
    "solvers",
    "sweeps",
    "shapes",
    "scaling",
    "fits",
    "lasso",
    "proximal",
    "worst_case",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(SPEED)}; by default all")
names = parser.parse_args().names or SPEED
if unknown := set(names) - set(SPEED):
    parser.error(f"no benchmark {unknown.pop()!r}; choose from {', '.join(SPEED)}")

jax.config.update("jax_enable_x64", True)
device = jax.devices()[0].device_kind
print(f"JAX {jax.__version__} on {device}, {os.cpu_count()} {platform.machine()} cores")
for name in names:
    importlib.import_module(f"benchmarks.{name}").main()
