"""The algorithm, as pure JAX functions of explicit state.

`problem` holds the records. `scale` and `start` derive what the first iteration needs. `iteration`
is one iteration in stages, with `acceleration`, `rows` and `stopping` as its helpers. `loop`
repeats it, and `implicit` differentiates the result from outside, to `first_order`.
"""
