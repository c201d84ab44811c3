"""Python functions to traces.

Each `part` of a problem (an operator, its adjoint, a prox, a value, a rule) is traced by JAX on its
own. `split` divides a trace into a `template`, which identifies the compiled program, and its
constants, which are that program's arguments. `vetting` decides whether a trace can stand for the
function: `reach` finds what its code could do besides, and `trial` looks at whether it does.
`parts` keeps the traces, and makes one anew whenever it may have changed. `domain` and
`elementwise` prove facts about a function from its template.
"""
