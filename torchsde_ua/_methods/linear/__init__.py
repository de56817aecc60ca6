"""The route that `ua_collocation` takes if the drift is A(t) y + b(t). A step is then one affine map for all paths.

- `maps` holds such maps, with the covariance that additive noise adds, and composes them.
- `flow` computes the map of any interval, from samples of A, b and g, with the `stages` of collocation.
- `constant` does so by a matrix exponential, if they do not depend on t.
- `cells` spares it most of that work where short intervals have maps that change slowly.
- `weights` turns the maps into the tensors of a step, and `scheme` applies them.
"""
