"""The path by which pickles from release 0.1 name these classes."""

from ._tools.study_table import ConvergenceStudy, Row

__all__ = ["ConvergenceStudy", "Row"]
