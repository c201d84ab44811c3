"""Every decision about how a problem is solved.

`plan` makes them all, in one function of the problem and the `options`. It takes each step from the
ordered `table`, whose entries are built in `exact`, `factors`, `iterative`, `proximal` and `given`
from a `case`, with the transforms that `symbols` chooses. `rows` decides on the rows' weights, and
`tuning` on relaxation and acceleration. `trust` says which steps the run must check.

They go by a `survey` of the operators, made with `probes` and `responses`, and by the problem's
`scale`. A `fingerprint`, or in a file its `sketches`, tells whether a problem has changed.
"""
