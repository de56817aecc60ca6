"""Finds a fast linear part of the drift, and removes it by Lawson's transformation."""
