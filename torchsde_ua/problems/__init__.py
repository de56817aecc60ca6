"""The test problems of the examples, tests and benchmarks. Each is an ordinary torchsde SDE."""

from ._driven import Duffing, HenonHeiles, Kapitza, Logistic, NeuralDrift
from ._oscillators import FermiPastaUlam, HamiltonianHenonHeiles, Schrodinger

__all__ = [
    "Duffing",
    "FermiPastaUlam",
    "HamiltonianHenonHeiles",
    "HenonHeiles",
    "Kapitza",
    "Logistic",
    "NeuralDrift",
    "Schrodinger",
]
