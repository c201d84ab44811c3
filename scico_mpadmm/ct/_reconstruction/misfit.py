"""Checking a result against its data."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

#: The `misfit` of a reconstruction above which it is likely to be wrong.
MOST_MISFIT = 3.0

_MODEL_ERROR = 0.003  # share of a typical line integral that pixels and the TV term cost anyway


def noise_in(values: NDArray, scale: float) -> float:
    """Estimate the noise from second differences, allowing at least for the model's error."""
    rough = np.abs(np.diff(values, 2, axis=1))
    rough = rough[np.isfinite(rough)]
    measured = float(np.median(rough)) / (0.6745 * 6**0.5) if rough.size else 0
    return max(measured, _MODEL_ERROR * scale)


def misfit_of(residual: NDArray, values: NDArray, scale: float) -> float:
    """Return the mean size of the residual over the noise, leaving out what is only outliers."""
    lasting = np.abs(median_filter(np.nan_to_num(residual), (1, 7), mode="mirror"))
    return float(lasting[np.isfinite(residual)].mean()) / noise_in(values, scale)


def warn_of_misfit(misfit: float, subject: str = "The image") -> None:
    """Warn if `misfit` is too large. The message holds the words "does not fit the data"."""
    if misfit > MOST_MISFIT:
        warnings.warn(
            f"{subject} does not fit the data: the misfit is {misfit:.0f} times the noise. Check "
            "the range and unit of the angles, the rotation axis, whether the values are counts or "
            "line integrals, and the geometry (parallel or fan, distances, direction). A very "
            "large tv_weight has this effect too.",
            stacklevel=3,
        )
