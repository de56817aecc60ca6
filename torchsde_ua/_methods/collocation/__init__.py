"""The method `ua_collocation`.

- `scheme` takes the step by Picard sweeps, with the `integrator` and the `forcing` of the noise.
- `damped` and `exponentials` do the same beside a fast decay.
- `weights` turns a grid of panels into the tensors of a step.
- `dense` gives the outputs inside a step.
"""
