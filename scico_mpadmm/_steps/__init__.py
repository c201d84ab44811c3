"""Solvers of the x- and z-subproblems that take the penalty parameters as an argument.

`terms` holds operators and functionals as records that can be passed to a compiled program, and
`base` the interface of a step. `survey` measures the operators' structure, from which `choose`
picks a step. `accuracy` says when an iterative one may stop.
"""
