"""From the settings of a reconstruction to its projector."""

from functools import lru_cache

import numpy as np

from .radon import Radon


@lru_cache(maxsize=2)
def projector_for(
    size: int, angles: tuple[float, ...], pixel_size: float, center: float, bins: int
) -> Radon:
    """Return the projector of a geometry, which the slices of a volume share."""
    return Radon((size, size), np.array(angles), dx=pixel_size, y0=-(center + 0.5), det_count=bins)
