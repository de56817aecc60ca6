"""The method `ua_collocation`. In the order of their work:

- `layout` covers each step with Gauss panels that resolve the signal: all of it, or a few of its periods.
- `tableaux` holds the weights within a panel, and those that leap over the other periods.
- `plan` turns both into the tensors of a step.
- `scheme` takes the step by Picard sweeps, with the `integrator` and the `forcing` of the noise.
- `trials` measures a few steps, and `resolution` refines them until they meet the tolerance.
- `planner` starts that search, and `monitor` takes it up again if the defects of the solve call for it.
- `dense` gives the outputs inside a step.
"""
