"""Averages, binning and noise of values with gaps, which are NaN wherever nothing was measured."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._shapes import AnyShape, Sinogram

# Of Gaussian noise of size 1: its median size, times the norm of the stencil (1, -2, 1).
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * 6**0.5


def finite_mean(values: AnyShape, axis: int) -> NDArray:
    """Average the finite entries along `axis`, giving NaN where there is none."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0).sum(axis, dtype=np.float64) / finite.sum(axis)


def bin_detector(sinogram: ArrayLike, factor: int) -> NDArray:
    """Average each run of `factor` neighbouring detector bins.

    Values that are not finite are left out of the average, and a run that has no other gives NaN.
    Bins left over at the high end are dropped.

    Args:
        sinogram: Line integrals, with the detector bins on the last axis.
        factor: Number of bins that become one.

    Returns:
        Floating point array whose last axis has length ``bins // factor``.
    """
    sinogram = np.asarray(sinogram)
    bins = sinogram.shape[-1]
    if not isinstance(factor, int | np.integer) or not 1 <= factor <= bins:
        raise ValueError(f"binning must be a whole number from 1 to {bins}, not {factor!r}.")
    runs = sinogram[..., : bins - bins % factor].reshape(*sinogram.shape[:-1], -1, factor)
    means = finite_mean(runs, -1)
    # Single-precision data give the same averages whatever type they are held in.
    with np.errstate(over="ignore"):
        if np.array_equal(sinogram.astype(np.float32), sinogram, equal_nan=True):
            means = means.astype(np.float32)
    return means.astype(np.result_type(sinogram.dtype, np.float32))


def with_gaps(sinogram: ArrayLike) -> NDArray:
    """Return the values as floats, with NaN for those that are masked or infinite."""
    return np.ma.masked_invalid(np.ma.asarray(sinogram).astype(float)).filled(np.nan)


def noise_level(values: AnyShape, axis: int = -1) -> float:
    """Estimate the standard deviation of the noise from second differences along `axis`."""
    sizes = np.abs(np.diff(values, 2, axis=axis))
    sizes = sizes[np.isfinite(sizes)]
    return float(np.median(sizes)) / _MEDIAN_SECOND_DIFFERENCE if sizes.size else 0.0


def filled(sinogram: Sinogram) -> NDArray:
    """Interpolate each view across its gaps."""
    bins = np.arange(sinogram.shape[1])
    known = np.isfinite(sinogram)
    return np.array([np.interp(bins, bins[k], v[k]) for v, k in zip(sinogram, known, strict=True)])
