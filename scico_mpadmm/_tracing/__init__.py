"""Deciding whether and what to compile.

Each part of a problem (an operator, its adjoint, a prox, a value, a rule) is traced by JAX on its
own. `template` splits a trace into its instructions, which identify the compiled program, and its
constants, which are that program's arguments. `reach` finds what a part's Python code could do
that a trace cannot hold, and `trial` looks at whether it does. `parts` traces a part again whenever
it may have changed. `terms` turns SCICO's objects into parts, and `engine` compiles as much of an
iteration as they allow.
"""
