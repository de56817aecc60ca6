"""`expectation`, by multilevel quasi-Monte Carlo. From the outside in:

- `call` reads the arguments, `contract` checks the user's functions, and `result` holds the answer.
- `search` adds `levels` and paths, by the rule of `allotting`, until the error bar of the `estimate` is small enough.
  `tally` holds a level's sums, `averaging` is the error that no level shows, and `shortcomings` words what failed.
- `problem` solves any range of paths by one of the `routes`: the controller's short steps, or a named method.
- A path's random input is one of the `points`. It gives the `initial` state, the Brownian `bridge`, and the `numbers`
  of short steps.
- `gradient` solves the paths again in the backward pass, and `ranks` shares the work among processes.
"""
