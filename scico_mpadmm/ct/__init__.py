"""Sparse-view parallel-beam CT.

A sinogram is (views, bins), angles are in radians, and lengths are in detector bins.
"""

from ._center import find_center
from ._io.scan import Scan, load_scan

__all__ = ["Scan", "find_center", "load_scan"]
