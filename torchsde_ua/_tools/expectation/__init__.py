"""Computes a mean to a stated tolerance, by multilevel randomised quasi-Monte Carlo. The entry point is in `call`."""
