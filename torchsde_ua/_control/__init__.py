"""The controller of `ua_auto`. In the order of their work:

- `case` reads the SDE and its signal, and `schemes` says which short steps suit it.
- `pilot` solves a few paths. `mesh` and `shaping` lay its steps, by the signal and by their embedded error.
- `twins` measures an error by solving twice, with `goal` for its scale and `chaos` for its meaning.
- `short` refines the short steps until that error meets the tolerance, and `gradient` until the gradient does.
- `long` tries long steps where `cost` finds short ones dear. `long_pilot` solves them twice, and `windows` checks
  them against short ones.
- `choosing` decides between the two and makes a `choice`, which `memory` keeps.
- `running` takes all paths along the chosen route, and `verdict` says what fell short. `solve` puts it all together.
"""
