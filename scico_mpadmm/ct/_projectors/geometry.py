"""From the settings of a reconstruction to its projector."""

from functools import lru_cache

import numpy as np

from .base import Projector
from .fan import FanRadon
from .radon import Radon


@lru_cache(maxsize=2)
def projector_for(
    size: int,
    angles: tuple[float, ...],
    pixel_size: float,
    center: float,
    bins: int,
    distance: float = np.inf,
    centered: bool = False,
) -> Projector:
    """Return the projector of a geometry, which the slices of a volume share.

    The `distance` from the source to the detector is in bins, and infinite for parallel beams.
    """
    shape, views, y0 = (size, size), np.array(angles), -(center + 0.5)
    if np.isinf(distance):
        return Radon(shape, views, dx=pixel_size, y0=y0, det_count=bins, centered=centered)
    return FanRadon(shape, views, distance, distance, dx=pixel_size, y0=y0, det_count=bins)
