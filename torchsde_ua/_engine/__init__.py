"""Runs one solve: the Brownian increments, the time loop and its back ends, and gradients by replay."""
