"""`expectation` against random paths: of `ua_rk2` for Hénon-Heiles, and of `ua_auto` for three hard cases."""

import math
import statistics
import time

import torch
import torchsde

from tests.tools.expectation.exact_means import CASES
from torchsde_ua import expectation
from torchsde_ua.problems import HenonHeiles

from .page import publish, ratio, table
from .timing import fastest

TOLERANCE, SEEDS, BATCH, FINEST = 1e-4, 3, 2**15, 256
SDE, START = HenonHeiles(2**-10), [0.7] * 4


class Mirrored:
    """Paths in opposite pairs, which leave a difference between two steps almost without sampling error."""

    levy_area_approximation, shape = "none", (4096, 1)

    def __init__(self):
        self.path = torch.randn(FINEST + 1, self.shape[0] // 2, 1).cumsum(0) / math.sqrt(FINEST)

    def __call__(self, t0, t1):
        increment = self.path[round(t1 * FINEST)] - self.path[round(t0 * FINEST)]
        return torch.cat((increment, -increment))


def solve(paths, steps, bm=None, **options):
    y0 = torch.tensor(START).repeat(paths, 1)
    return torchsde.sdeint(SDE, y0, [0, 1], bm, "ua_rk2", 1 / steps, options=options)[-1]


def random_paths_needed():
    """For each number of steps. The peer is told its step's error, and spends the rest of the tolerance on sampling."""
    torch.manual_seed(0)
    bm = Mirrored()
    reference, needed = solve(bm.shape[0], FINEST, bm), {}
    for steps in (8, 16, 32, 64):
        left = TOLERANCE - (solve(bm.shape[0], steps, bm) - reference).mean(0).abs()
        if (left > 0).all():
            needed[steps] = (1.96 * reference.std(0) / left).square().max().item()
    return needed


def ours(seed, **options):
    torch.manual_seed(seed)
    start = time.perf_counter()
    result = expectation(SDE, torch.tensor(START), [0, 1], atol=TOLERANCE, options=options)
    assert result.converged
    return result.paths, time.perf_counter() - start


def beside_random_paths(name, tolerance):
    """In CPU seconds. The peer is a repeated solve of `ua_auto`, which does not bound the error of its step."""
    sde, y0, ts, fn = CASES[name]().arguments
    for _ in range(2):
        start = time.process_time()
        ends = torchsde.sdeint(sde, y0.repeat(BATCH, 1), ts, method="ua_auto")[-1]
        batch = time.process_time() - start
    needed = float(1.96 * (fn(ends) if fn else ends).std() / tolerance) ** 2
    torch.manual_seed(0)
    start = time.process_time()
    result = expectation(sde, y0, ts, fn, atol=tolerance)
    seconds, peer = time.process_time() - start, batch * needed / BATCH
    assert result.converged
    return [
        name,
        tolerance,
        f"{result.paths:,}",
        f"{seconds:.2g}",
        f"{needed:.1e}",
        f"{peer:.2g}",
        ratio(peer / seconds),
    ]


def run():
    rows = [beside_random_paths(*case) for case in (("heston", 0.02), ("ratchet", 0.01), ("chaos", 1.5))]
    header = ["model", "`atol`", "our paths", "our seconds", "random paths", "their seconds", "gain"]
    publish("hard expectations", table(header, rows))

    needed, rows = random_paths_needed(), []
    for name, options in (("eager", {}), ("compiled", {"compile": True})):
        ours(0, **options)
        paths, seconds = map(statistics.median, zip(*(ours(seed, **options) for seed in range(SEEDS))))
        batches = fastest(*(lambda n=steps, o=options: solve(BATCH, n, **o) for steps in needed), budget=1.0)
        peer, steps = min((batch * needed[steps] / BATCH, steps) for batch, steps in zip(batches, needed))
        theirs = f"{needed[steps]:.1e}", f"1/{steps}", f"{peer:.3g}"
        rows.append([name, f"{paths:,}", f"{seconds:.2g}", *theirs, ratio(peer / seconds)])
    header = ["both", "our paths", "our seconds", "random paths", "their dt", "their seconds", "gain"]
    publish("expectation", table(header, rows))
