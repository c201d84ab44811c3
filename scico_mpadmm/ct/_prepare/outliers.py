"""Removing outliers from the views of a sinogram, for estimates that cannot bear them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._shapes import PerView, Sinogram
from .gaps import filled


def despeckled(sinogram: Sinogram) -> Iterator[NDArray]:
    """Yield gap-free copies of `sinogram`, cleaned in several ways, the hardest last.

    No one way suits every scan: what removes a run of outliers also removes a thin wire.

    Args:
        sinogram: Array of (views, bins), with NaN for gaps and a finite value in every view.
    """
    # Blanking what recurs is exact for salt and pepper, but would join other outliers in the air.
    for start in (sinogram, _without_clipped(sinogram)):
        yield filled(start)
        for width in (3, 5, 9):
            yield (version := _smoothed(start, width))
            if width == 5:
                yield _under_envelope(version)


def cleaned(sinogram: Sinogram) -> NDArray:
    """Return the one of the :func:`despeckled` copies that suits most scans."""
    return _smoothed(_without_clipped(sinogram), 5)


def sample_views(sinogram: Sinogram, angles: PerView, most: int) -> tuple[NDArray, NDArray]:
    """Return at most `most` views spread over the scan, with their angles in ascending order.

    Views that are mostly NaN are passed over.
    """
    keep = np.flatnonzero(np.isfinite(sinogram).sum(axis=1) >= max(8, sinogram.shape[1] // 4))
    keep = keep[np.argsort(angles[keep], kind="stable")]
    keep = keep[np.linspace(0, len(keep) - 1, min(len(keep), most)).round().astype(int)]
    return sinogram[keep], angles[keep]


def _smoothed(sinogram: Sinogram, width: int) -> NDArray:
    for window in (width, min(width, 5), min(width, 5)):
        sinogram = _without_spikes(sinogram, window)
    return filled(sinogram)


def _under_envelope(sinogram: Sinogram) -> NDArray:
    """Flatten the runs of outliers that are left far out in the air, where they do most harm."""
    envelope = ndimage.grey_dilation(ndimage.grey_opening(sinogram, (1, 7)), (1, 11))
    return np.minimum(sinogram, 2 * envelope - envelope.min(axis=1, keepdims=True))


def _without_clipped(sinogram: Sinogram) -> NDArray:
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


def _without_spikes(sinogram: Sinogram, width: int) -> NDArray:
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
