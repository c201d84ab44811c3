"""SCICO's objects to our records: the one place that knows SCICO's classes in detail.

`internals` alone uses names that SCICO does not publish, and `columns` its statistics' expressions.
A `reader` turns `operators` and `functionals` into the records of `_steps`, with `adjoints` and
`projectors` as its helpers. `solvers` reads what a subproblem solver would do, and `attached` keeps
one up to date. A `variable` joins all these for x or a z. `data` finds the user's arrays.
"""
