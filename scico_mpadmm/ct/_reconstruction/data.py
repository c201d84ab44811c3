"""The sinograms that are fitted, and their typical size and noise."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from .misfit import noise_in

_MEDIAN_WINDOW = 7  # bins of a view, so it removes runs of up to three outliers
_TYPICAL_QUANTILE = 0.7  # above the air, and below the outliers


class Data(NamedTuple):
    """A binned sinogram, or a stack of them, and what is measured of it, all in its own unit."""

    values: NDArray  # with NaN for those that are left out
    known: NDArray  # where they are not
    smooth: NDArray  # the values without their outliers
    scale: float  # a typical line integral
    noise: float


def measure(values: NDArray) -> Data:
    """Return one sinogram with its own scale and noise."""
    data = with_measures(values, 1.0, 0.0)
    # The median leaves nothing of an object that is only a few bins wide.
    scale = _magnitude(data.smooth if data.smooth.any() else values[data.known])
    return data._replace(scale=scale, noise=noise_in(values, scale))


def with_measures(values: NDArray, scale: float, noise: float) -> Data:
    """Return sinograms with a `scale` and a `noise` that are known."""
    known = np.isfinite(values)
    window = (1,) * (values.ndim - 1) + (_MEDIAN_WINDOW,)
    return Data(values, known, median_filter(np.where(known, values, 0), window), scale, noise)


def _magnitude(values: NDArray) -> float:
    """Return a typical size of the object's line integrals."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return 1.0
    return float(np.quantile(sizes, _TYPICAL_QUANTILE))
