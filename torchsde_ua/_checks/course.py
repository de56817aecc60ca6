"""The name under which the engine imports `SolveStats`."""

from .statistics import SolveStats

Course = SolveStats
