"""Samples of the drift and the diffusion, at many times in one call."""
