"""The test problems of the examples, tests and benchmarks. Each is an ordinary torchsde SDE."""

from ._driven import Duffing, HenonHeiles, Logistic, NeuralDrift
from ._oscillators import FermiPastaUlam, HamiltonianHenonHeiles, Schrodinger

__all__ = [
    "Duffing",
    "FermiPastaUlam",
    "HamiltonianHenonHeiles",
    "HenonHeiles",
    "Logistic",
    "NeuralDrift",
    "Schrodinger",
]
