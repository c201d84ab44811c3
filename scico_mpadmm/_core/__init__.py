"""The algorithm as pure JAX functions, and the loop that runs it.

An iteration takes a `problem`, a `policy` and a `state`, whose memories `start` fills in.
`iteration` is one of them in stages, with `acceleration`, `record`, `rows` and `stopping` as its
helpers. Its `review` puts the steps that the user wrote through the tests of the `audit`.
`loop` repeats it in one program, and `engine` runs that, or else the stages one by one.
`implicit` differentiates the result from outside, as a `fixed_point` and to `first_order`.
"""
