"""The sinograms that are fitted, with their typical size and their noise."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from .._prepare.gaps import noise_level
from .._shapes import Sinogram, SinogramOrStack

_MEDIAN_WINDOW = 7  # bins of a view, so it removes runs of up to three outliers
_TYPICAL_QUANTILE = 0.7  # above the air, and below the outliers
_MODEL_ERROR = 0.003  # share of a typical line integral that pixels and the TV term cost anyway


class Data(NamedTuple):
    """A binned sinogram, or a stack of them, and what is measured of it, all in its own unit."""

    values: SinogramOrStack  # with NaN for those that are left out
    known: SinogramOrStack  # where they are not
    smooth: SinogramOrStack  # the values without their outliers
    scale: float  # a typical line integral
    noise: float


def measure(values: Sinogram) -> Data:
    """Return one sinogram with its own scale and noise."""
    data = with_measures(values, 1.0, 0.0)
    # The median leaves nothing of an object that is only a few bins wide.
    scale = _magnitude(data.smooth if data.smooth.any() else values[data.known])
    return data._replace(scale=scale, noise=noise_in(values, scale))


def with_measures(values: SinogramOrStack, scale: float, noise: float) -> Data:
    """Return sinograms with a `scale` and a `noise` that are known."""
    known = np.isfinite(values)
    window = (1,) * (values.ndim - 1) + (_MEDIAN_WINDOW,)
    return Data(values, known, median_filter(np.where(known, values, 0), window), scale, noise)


def _magnitude(values: SinogramOrStack) -> float:
    """Return a typical size of the object's line integrals."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return 1.0
    return float(np.quantile(sizes, _TYPICAL_QUANTILE))


def noise_in(values: Sinogram, scale: float) -> float:
    """Estimate the noise, allowing at least for the model's error."""
    return max(noise_level(values), _MODEL_ERROR * scale)
