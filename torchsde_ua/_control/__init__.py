"""The controller. `solve` is the way in, for every method.

- `setups` settles the steps, afresh or from `memory`, the one cache. `case` holds what was read from the SDE.
- `running` takes all paths along them. `marching` does that for long steps, and refines a plan by its defects.
- `twins` measures an error by solving twice, with `goal` for its scale and `chaos` for its meaning.

For `ua_auto`, `choosing` makes a `choice`:

- `short` refines short steps until the `pilot` meets the tolerance, and `gradient` until its gradient does. `schemes`
  says which suit the SDE, and `mesh` and `shaping` lay them.
- `long` tries long steps where `cost` finds short ones dear. `long_pilot` solves them twice within the budget of
  `long_cost`, and `windows` checks them against short ones.
- `shortcomings` says what fell short.

For a named method, `adaptive` shapes the mesh if that is asked for. `fixed` solves a few paths twice, `advice` words
the warning, and `remarks` adds those that need no twin.
"""
