"""Removing outliers from the views of a sinogram, for estimates that cannot bear them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


def despeckled(sinogram: NDArray) -> Iterator[NDArray]:
    """Yield gap-free copies of `sinogram`, each cleaned harder than the one before.

    No one strength suits every scan: what removes a run of outliers also removes a thin wire.

    Args:
        sinogram: Array of (views, bins), with NaN for gaps and a finite value in every view.
    """
    yield _filled(sinogram)
    unclipped = _without_clipped(sinogram)
    yield _filled(unclipped)
    for width in (3, 5, 9, 15):
        cleaned = unclipped
        for window in (width, width, min(width, 5)):
            cleaned = _without_spikes(cleaned, window)
        yield _filled(cleaned)
    # Many outliers of all sizes leave a few behind, which do most harm far out in the air.
    cleaned = _filled(_without_spikes(_without_spikes(unclipped, 7), 5))
    envelope = ndimage.median_filter(cleaned, (1, 15), mode="mirror")
    envelope = ndimage.grey_opening(envelope, (1, 9))
    envelope = ndimage.grey_dilation(envelope, (1, 15))
    yield np.minimum(cleaned, 2 * envelope - envelope.min(axis=1, keepdims=True))


def noise_level(sinogram: NDArray) -> float:
    """Estimate the standard deviation of the noise from second differences along the views."""
    return float(1.4826 / np.sqrt(6) * np.median(np.abs(np.diff(sinogram, 2))))


def _filled(sinogram: NDArray) -> NDArray:
    bins = np.arange(sinogram.shape[1])
    known = np.isfinite(sinogram)
    return np.array([np.interp(bins, bins[k], v[k]) for v, k in zip(sinogram, known, strict=True)])


def _without_clipped(sinogram: NDArray) -> NDArray:
    """Blank the short runs of any value that recurs exactly, as salt and pepper do."""
    values, counts = np.unique(sinogram[np.isfinite(sinogram)], return_counts=True)
    suspects = {values[0], values[-1], *values[np.argsort(counts)[-2:]]}
    blank = np.zeros(sinogram.shape, bool)
    # The highest goes first: once the salt is known, it no longer splits the air into short runs.
    for value in sorted(suspects, reverse=True):
        for view, gaps in zip(sinogram, blank, strict=True):
            known = np.flatnonzero(np.isfinite(view) & ~gaps)
            equal = view[known] == value
            short = equal & ~ndimage.binary_opening(equal, np.ones(5, bool))
            if not short.all():
                gaps[known[short]] = True
    return np.where(blank, np.nan, sinogram)


def _without_spikes(sinogram: NDArray, width: int) -> NDArray:
    """Blank what lies far from the median of the `width` nearest known values."""
    result = sinogram.copy()
    for view in result:
        known = np.flatnonzero(np.isfinite(view))
        values = view[known]
        median = ndimage.median_filter(values, width, mode="mirror")
        deviation = np.abs(values - median)
        step = ndimage.median_filter(np.abs(np.diff(values, append=values[-1])), 15, mode="mirror")
        spike = deviation > np.minimum(4 * step, 0.1 * np.ptp(median))
        if not spike.all():
            view[known[spike]] = np.nan
    return result
