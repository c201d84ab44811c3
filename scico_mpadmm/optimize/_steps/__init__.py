"""Solvers of the x- and z-subproblems that take the penalty parameters as an argument.

SCICO's subproblem solvers build their left-hand side once, for one penalty. ``_scico`` maps each
of them to a step here that solves the same system for any penalty, inside a compiled loop.
"""
