"""The time that an exact worst case takes, from the method to the checked problem."""

import jaxopt_fo as fo
from benchmarks.timing import duration, timed


def main():
    print("\n### The worst gap of Nesterov's method\n\n| Steps | Gap | Time |\n|--:|--:|--:|")
    method, constants = fo.nesterov(L=1), fo.theory.Constants(1, distance=1)
    for steps in (20, 40):
        seconds, gap = timed(lambda: fo.theory.worst_case(method, constants, steps).value)
        print(f"| {steps} | {gap:.6f} | {duration(seconds)} |", flush=True)
