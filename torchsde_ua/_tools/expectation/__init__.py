"""`expectation`: a mean to a stated tolerance. Start at `call.py`."""
