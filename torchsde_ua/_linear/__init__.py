"""Finds a fast linear part, and moves the equation into its frame."""
