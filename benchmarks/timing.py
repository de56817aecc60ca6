"""Clocks for the benchmark."""

import contextlib
import time

import torch


@contextlib.contextmanager
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def timed(function, *args, **named):
    """The result and the seconds."""
    start = time.perf_counter()
    return function(*args, **named), time.perf_counter() - start


def fastest(*runs, budget=2.0, most=15, least=2):
    """The least time of each function, taking turns so that a busy moment of the machine hits all alike.

    A turn lasts at least 20 ms, so that a short run is also timed with warm caches.
    """
    best, start = [float("inf")] * len(runs), time.perf_counter()
    for turn in range(most):
        if turn >= least and time.perf_counter() - start > budget:
            break
        for i, run in enumerate(runs):
            now = begin = time.perf_counter()
            while now - begin < max(0.02, budget / (5 * len(runs))):
                before = now
                run()
                now = time.perf_counter()
                best[i] = min(best[i], now - before)
    return best
