"""The parallel-beam kernels, which serve ``ct.Radon`` and the solver alike.

`shear` holds them, and `response` their point response. `linear` makes a JAX primitive of any pair.
"""
