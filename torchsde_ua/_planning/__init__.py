"""Looks at the SDE before a solve, to choose how each step samples it."""
