"""Simulated problems that the tests and the benchmarks share. They are not part of the package.

`ellipsoids` have exact line integrals in a cone, `scan_draws` are seeded scans with the faults of
measured ones, and `sharded` has problems for several devices.
"""
