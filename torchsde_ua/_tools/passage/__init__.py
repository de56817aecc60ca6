"""`first_passage`: the time at which each path first reaches a boundary."""
