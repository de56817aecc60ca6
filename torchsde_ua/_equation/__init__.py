"""Evaluates the user's drift and diffusion at many times in one call, and records which operations they perform."""
