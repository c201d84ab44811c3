"""Reconstruction of slices and volumes, and their files."""
