"""The algorithm as pure JAX functions, and the loop that runs it.

An iteration takes a `problem`, a `policy` and a `state`, whose memories `start` fills in.
`iteration` is one of them in stages, with `acceleration` and `in_place` as its helpers. Its
`review` puts the steps that the user wrote through the tests of the `audit`. It ends with the
`adaptation`, which uses `stopping`, `record` and `rows`. `loop` repeats it, `program` compiles the
loop, and `engine` runs that, or else the stages one by one.
`implicit` differentiates the result from outside, as a `fixed_point` and to `first_order`.
"""
