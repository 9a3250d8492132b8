"""How the time and the memory of a sweep grow with its lanes and with n."""

import jax
import numpy as np

import jaxopt_fo as fo
from benchmarks.measure import peak_memory
from benchmarks.sweeps import TOL, diagonal, grid, tuned
from benchmarks.timing import duration, timed


def main():
    print("\n### Scaling\n\n| Lanes | n | Warm | Per lane, step and variable | Memory | Result |")
    print("|--:|--:|--:|--:|--:|--:|")
    for rows, width, n in [
        (10, 1000, 10),
        (100, 1000, 10),
        (1000, 1000, 10),
        (32, 32, 100),
        (32, 32, 1000),
        (32, 32, 10_000),
    ]:
        starts, cases = grid(np.geomspace(10, 100, rows), width, n)
        sweep = lambda: fo.sweep(diagonal, starts, tuned, cases, tol=TOL)
        result = sweep()
        assert result.success.all()
        seconds = min(timed(sweep)[0] for _ in range(2))
        unit = seconds / (float(result.steps.sum()) * n)
        held = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
        sizes = f"{peak_memory(sweep) / 1e6:.0f} MB | {held / 1e6:.0f} MB"
        print(f"| {rows * width:,} | {n:,} | {duration(seconds)} | {unit * 1e9:.1f} ns | {sizes} |")
