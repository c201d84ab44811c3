"""Sparse-view CT, with parallel, fan or cone beams.

:func:`reconstruct` solves one slice in memory. :func:`load_scan` opens a scan on disk, and
:func:`reconstruct_volume` takes it to a file. :class:`Radon`, :class:`FanRadon`,
:class:`ConeRadon` and :class:`PreconditionedCGSolver` serve in any SCICO script.

A sinogram is (views, bins), angles are in radians, and lengths are in detector bins.
"""

from ..optimize import PreconditionedCGSolver
from ._phantom import salt_and_pepper, siemens_star
from ._prepare.axis.center import find_center
from ._projectors.cone import ConeRadon
from ._projectors.fan import FanRadon
from ._projectors.parallel import Radon
from ._scans.load import load_scan
from ._scans.scan import Scan
from ._slice.reconstruct import reconstruct
from ._slice.result import Reconstruction
from ._volume.output.result import VolumeResult
from ._volume.reconstruct import reconstruct_volume

__all__ = [
    "ConeRadon",
    "FanRadon",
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
