"""The parallel-beam kernels, which serve ``ct.Radon`` and the solver alike."""
