"""`first_passage`. From the outside in:

- `call` reads the arguments, `event` checks the event, and `result` holds the answer.
- `stretches` works through the span. It has a route fitted to the living paths, checks it by the twins of `law`, and
  collects its `stops`.
- `short` is the route of short steps. Its `walker` takes them with the test of the `bridge`, and `departure` is the
  error of that test.
- `long` is the route of steps over many periods. Each `leg` of those is searched by `bisection`, down to single
  periods, which are `cells` of short steps.
- `batch` calls the user's functions on any choice of the paths.
"""
