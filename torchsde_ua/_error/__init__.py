"""The one measurement of a solve's error, and the one rule by which it becomes a warning.

- `local` takes steps of the method again without noise, beside a reference, from states that the solve visited.
- `propagation` carries those local errors along the span by the linearised flow.
- `estimate` chooses the steps and the paths within a budget, and gives the error at the outputs.
- `verdict` decides whether to measure and to warn, and `advice` finds the cause and a remedy.
"""
