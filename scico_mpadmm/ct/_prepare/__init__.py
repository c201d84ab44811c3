"""Preparing a sinogram: counts, the beam and the rotation axis."""
