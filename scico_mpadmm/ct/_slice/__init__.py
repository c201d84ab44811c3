"""One solve, of a slice or of a slab of them.

`reconstruct` goes through the other modules in this order. `settings` checks what was given, and
`inference` settles from the data what that leaves open. `data` measures the sinogram, and `grid`
makes the projector, if there is the `memory` for it. `solve` gives ADMM those and the `data_term`,
runs its `course` to the default `stop` or to a tolerance, and returns a `result` for each slice.
"""
