"""Solvers of the x- and z-subproblems. They decide nothing: `_planning` builds the one that fits.

`terms` and `invariant` hold operators and functionals as records that can be passed to a compiled
program. `base` is the interface of a step, and `accuracy` says when an iterative one may stop. Each
other module is one family of steps, or a helper of one, as `exchange` is for sharded arrays.
"""
