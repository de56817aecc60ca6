import time


def fastest(*runs, budget=2.0, most=15):
    """The least time of each function, taking turns so that a busy moment of the machine hits all alike."""
    best, start = [float("inf")] * len(runs), time.perf_counter()
    for _ in range(most):
        for i, run in enumerate(runs):
            begin = time.perf_counter()
            run()
            best[i] = min(best[i], time.perf_counter() - begin)
        if time.perf_counter() - start > budget:
            break
    return best
