"""The controller of `ua_auto`. In the order of their work:

- `case` reads the SDE and its signal, and `schemes` says which short steps suit it.
- `mesh` and `shaping` lay short steps along the span, by the signal and by the embedded error of a pilot.
- `twins` measures an error by solving twice, with `goal` for its scale and `chaos` for its meaning.
- `short` refines the short steps until that error meets the tolerance.
- `long` tries long steps where `cost` finds short ones dear, and `windows` checks them against short ones.
- `choosing` decides between the two, `memory` keeps the choice, and `solve` solves all paths with it.
"""
