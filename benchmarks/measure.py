"""Timing of contenders side by side."""

import ctypes
import statistics
import sys
import threading
import time

import numpy as np
import psutil

from benchmarks.timing import duration, timed


def peak_memory(call):
    """By how many bytes the process grows at most during a call."""
    if sys.platform == "linux":  # else the call would reuse, unseen, what the last one has freed
        ctypes.CDLL(None).malloc_trim(0)
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.001):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    timed(call)
    finished.set()
    watcher.join()
    return max(sizes) - sizes[0]


def heading(title):
    print(f"\n### {title}\n\n| Work | Solver | First call | Warm | Memory | Time ÷ ours |")
    print("|---|---|--:|--:|--:|--:|")


def race(work, contenders, agree, seconds=3.0):
    """Time calls, of which ours is the first, and return each one's (first, warm) time.

    The warm time is a median over rounds in which they take turns, so that a slow spell of the
    machine falls on all. `agree(ours, theirs)` raises unless two outputs are the same answer.
    """
    firsts = {name: timed(call) for name, call in contenders.items()}
    ours = next(iter(firsts))
    for _, output in firsts.values():
        agree(firsts[ours][1], output)
    times, start = {name: [] for name in contenders}, time.perf_counter()
    while len(times[ours]) < 3 or time.perf_counter() - start < seconds:
        for name, call in contenders.items():
            times[name].append(timed(call)[0])
            if times[name][-1] < 0.01:  # its predecessor has emptied the caches
                times[name][-1] = min(timed(call)[0] for _ in range(3))
    warm = {name: statistics.median(samples) for name, samples in times.items()}
    for name, call in contenders.items():
        cells = [
            work if name == ours else "",
            name,
            duration(firsts[name][0]),
            duration(warm[name]),
        ]
        cells += [f"{peak_memory(call) / 1e6:.0f} MB", f"{warm[name] / warm[ours]:.2f}"]
        print(f"| {' | '.join(cells)} |", flush=True)
    return {name: (firsts[name][0], warm[name]) for name in contenders}


def same_point(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)
