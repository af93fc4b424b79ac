"""One differential test that crosses every feature with every other.

A seed picks one row of each table in `cases.AXES`. `trial.run` lays the data out, makes the call
and applies the call's checks. A feature joins by a new row:

| For | In |
|---|---|
| A policy option, a dtype or a size | `cases.AXES` |
| A kind of data, a structure or a layout | the tables of `data` and `memory` |
| A function that multiplies | `calls.CALLS` |
| A factorisation or a solve | `solve_calls.CALLS`, which `solves` crosses with axes of its own |
| A route that must be reached | `internals.ROUTES`, and one of `cases.THEMES` |
"""
