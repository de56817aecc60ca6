"""Probes the equation, and returns an immutable plan."""
