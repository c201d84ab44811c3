"""Sparse-view parallel-beam CT.

:func:`reconstruct` solves one slice in memory. :func:`load_scan` opens a scan on disk, and
:func:`reconstruct_volume` takes it to a file. :class:`Radon` and :class:`PreconditionedCGSolver`
serve in any SCICO script.

A sinogram is (views, bins), angles are in radians, and lengths are in detector bins.
"""

from ._center import find_center
from ._io.scan import Scan, load_scan
from ._phantom import salt_and_pepper, siemens_star
from ._radon import Radon
from ._reconstruct import Reconstruction, reconstruct
from ._solver import PreconditionedCGSolver
from ._volume import VolumeResult, reconstruct_volume

__all__ = [
    "PreconditionedCGSolver",
    "Radon",
    "Reconstruction",
    "Scan",
    "VolumeResult",
    "find_center",
    "load_scan",
    "reconstruct",
    "reconstruct_volume",
    "salt_and_pepper",
    "siemens_star",
]
