"""Makes the plan of a named method: its mesh, and the rule of its steps. `planner` is the way in.

- `problem` inspects the SDE, `scanning` reads its signal, and `meshing` fits the mesh to that.
- A method that integrates at frozen states gets a `quadrature`. `choosing` picks it: the `regular` Gauss or Fourier
  rule, with as many terms as `series` counts, or else one from `interpolation`.
- A method that follows the state gets `panels`. `levels` and `noise_stages` refine them on a few steps.
- `blocks` turns a plan into the tensors of its steps, and `schedule` keeps those.
"""
