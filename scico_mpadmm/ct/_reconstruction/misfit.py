"""Checking a result against its data."""

import warnings

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.special import bdtrc

MOST_MISFIT = 3.0  # above this a reconstruction is likely to be wrong
SETTLED = 100  # iterations after which a misfit is no longer that of an unfinished run

_MODEL_ERROR = 0.003  # share of a typical line integral that pixels and the TV term cost anyway
_PHYSICS = 0.025  # share of the change between views that a linear model does not explain
_MISPLACEMENT = 0.08  # of an edge by the projector, in pixels
_MEDIAN_OF_NOISE = 0.36  # mean size of the median of 7 values of unit noise
_OUTLYING = 0.1  # share of a typical line integral by which an outlier stands out, beyond the noise


def noise_in(values: NDArray, scale: float) -> float:
    """Estimate the noise from second differences, allowing at least for the model's error."""
    rough = np.abs(np.diff(values, 2, axis=1))
    rough = rough[np.isfinite(rough)]
    measured = float(np.median(rough)) / (0.6745 * 6**0.5) if rough.size else 0
    return max(measured, _MODEL_ERROR * scale)


def misfit_of(
    residual: NDArray, values: NDArray, scale: float, pixel: float, across: float = 0.0
) -> float:
    """Return the mean size of the residual, without its outliers, over what noise would leave.

    Beam hardening and the pixels' coarseness count as noise, up to a small share of what changes
    between views and between bins. A wrong geometry leaves much more of that unexplained. Where
    slices are coupled, `across` is the mean change from this row to the next, which counts too.

    Counts are fitted well, by a hole in a wide block. So where the views dip below a level that
    they hold at the detector's end, as no object's shadow does, the dip counts as unexplained.
    """
    known = np.isfinite(residual)
    lasting, smooth = (
        median_filter(np.nan_to_num(z), (1, 7), mode="mirror") for z in (residual, values)
    )
    noise = noise_in(values, scale)
    # Some outliers come in runs that outlast the median. The share that chance gives is clipped.
    outliers = np.mean(np.abs(residual - lasting)[known] > _OUTLYING * scale + 3 * noise)
    sizes = np.abs(lasting[known])
    sizes = np.minimum(sizes, np.quantile(sizes, 1 - bdtrc(3, 7, min(outliers, 0.35))))
    expected = max(
        _MEDIAN_OF_NOISE * noise,
        _PHYSICS * np.abs(smooth - np.median(smooth, axis=0))[known].mean(),
        _MISPLACEMENT * max(pixel, 1) * np.abs(np.diff(smooth, prepend=smooth[:, :1])).mean(),
        _MISPLACEMENT * across,
    )
    return float(max(sizes.mean(), _dip(smooth, known)) / expected)


def _dip(smooth: NDArray, known: NDArray) -> float:
    """Return how far the values lie below a level end of the detector, if that is their top."""
    live = smooth[known.any(axis=1)][:, known.any(axis=0)]
    width = max(1, live.shape[1] // 40)
    top, inner = max(
        (np.median(side[:, :width]), np.median(side[:, : 2 * width][:, -width:]))
        for side in (live, live[:, ::-1])
    )
    low, high = np.quantile(smooth[known], [0.02, 0.98])
    level = max(3 * abs(top - inner), high - top) < 0.1 * (top - low)
    return float(np.mean(top - smooth[known])) if level else 0.0


def warn_of_misfit(misfit: float, subject: str = "The image") -> None:
    """Warn if `misfit` is too large, and name the likely causes."""
    if misfit > MOST_MISFIT:
        warnings.warn(
            f"{subject} does not fit the data: the misfit is {misfit:.0f} times the noise. Check "
            "the range and unit of the angles, the rotation axis, whether the values are counts or "
            "line integrals, and the geometry (beam, distances, direction). A very "
            "large tv_weight has this effect too.",
            stacklevel=3,
        )
