"""What all the slabs of a volume must agree on, or their seams would show."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .._prepare.extent import Shadow
from .._prepare.preprocess import bin_detector
from .data import measure
from .settings import Settings

_NEIGHBOURS = 3  # rows that must agree, so that one that is faulty decides nothing
_AIR = 0.05  # share of the scale below which a row shows no object, and so no width


class Overview(NamedTuple):
    """Measures of the binned rows. The names of the fields are those of the stored files."""

    scale: float = 1.0  # a typical line integral of the object
    noise: float = 0.0
    width: float = 0.0  # side of the least square about the axis that holds the object, in bins


def look_over(
    sinograms: Iterable[NDArray], centers: list[float], angles: NDArray, settings: Settings
) -> Overview:
    """Measure each of the `sinograms`, whose axes are at `centers`, and sum them up."""
    turned = settings.turned(angles)
    distance = settings.distance_in_bins / settings.binning
    measures = []
    for sinogram, center in zip(sinograms, centers, strict=True):
        values = bin_detector(sinogram, settings.binning).astype(float)
        if np.any(np.nan_to_num(values)):
            data = measure(values)
            shadow = Shadow(values, turned, settings.after_binning(center), distance)
            measures.append((data.scale if data.smooth.any() else 0, data.noise, shadow.needed))
    if not measures:
        return Overview()
    scales, noises, widths = median_filter(np.array(measures), (_NEIGHBOURS, 1), mode="mirror").T
    solid = scales >= _AIR * scales.max()
    scale = float(scales.max()) or 1.0
    return Overview(scale, float(np.median(noises[solid])), float(widths[solid].max()))
