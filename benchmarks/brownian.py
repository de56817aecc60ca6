"""Brownian objects for the benchmark."""

import math

import torch
import torchsde

FINEST = 2**-14


class _Cheap(torchsde.BaseBrownian):
    dtype, device, shape, levy_area_approximation = torch.float64, torch.device("cpu"), None, "space-time"

    def __repr__(self):
        return type(self).__name__


class Table(_Cheap):
    """One channel on a fine grid of [0, 1], with its time integral. Paths come in opposite pairs."""

    def __init__(self, pairs):
        generator, steps = torch.Generator().manual_seed(0), round(1 / FINEST)
        dw, area = torch.randn(2, steps, pairs, generator=generator) * math.sqrt(FINEST)
        self.path = torch.nn.functional.pad(dw.cumsum(0), (0, 0, 1, 0))
        pieces = FINEST * (self.path[:-1] + dw / 2 + area / math.sqrt(12))
        self.integral = torch.nn.functional.pad(pieces.cumsum(0), (0, 0, 1, 0))
        self.shape = (2 * pairs, 1)

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        a, b = round(float(ta) / FINEST), round(float(tb) / FINEST)
        w = self.path[b] - self.path[a]
        u = self.integral[b] - self.integral[a] - (b - a) * FINEST * self.path[a]
        w, u = (torch.cat((x, -x))[:, None] for x in (w, u))
        return (w, u) if return_U else w
