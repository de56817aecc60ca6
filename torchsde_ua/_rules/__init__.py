"""Times and weights. A rule never sees the state."""
