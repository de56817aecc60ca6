"""The back end that runs a block of steps as one loop of machine code. In the order of their work:

- `graph` records a step in the form of `_trace`, with `rewrites`.
- `division` says which of them run before the loop, inside it, and after it.
- `arrays` runs those inside on symbols, with `places`, `moves`, `pointwise`, `loops` and `symbols`.
- `emitting` writes the symbols' formulas as vector code, with `interpreting`, `elementary` and `vectors`.
- `machine` compiles that code and numba's `driver`, and keeps both in the `store`.
- `scan` runs a compiled step over many steps, with torch's `tables` and a job of `fields`.
- `building` makes the scans of a `program`'s step and of its `gradient`, and tries them.
- `stepping` is the back end itself.
"""
