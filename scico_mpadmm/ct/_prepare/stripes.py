"""Recognising stripes: errors of single detector bins that are the same in every view."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

_MOST_VIEWS, _FEWEST_VIEWS = 360, 8
_FAINTEST = 0.002  # share of a typical line integral; a fainter stripe leaves no visible ring


class Stripes(NamedTuple):
    """What a sinogram shows of its detector's stripes."""

    present: bool
    size: NDArray  # of each bin's offset, roughly


def find_stripes(sinogram: NDArray, center: float) -> Stripes:
    """Look for bins that stand out from their neighbours, the same way all through the scan.

    A tube or a wire on the rotation axis does so too, but on both sides of the axis alike.

    Args:
        sinogram: Line integrals of the order of 1, with NaN for gaps, in the order of their angles.
        center: The rotation axis as a bin index.
    """
    views = sinogram[:: -(-len(sinogram) // _MOST_VIEWS)]
    bins = views.shape[1]
    if len(views) < _FEWEST_VIEWS or bins < 8:
        return Stripes(False, np.full(bins, _FAINTEST))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a dead bin has no median
        steps = np.diff(views, axis=1)
        thirds = np.nan_to_num([np.nanmedian(z, axis=0) for z in np.array_split(steps, 3)])
        step = np.nan_to_num(np.nanmedian(steps, axis=0))
        scatter = np.nan_to_num(1.5 * np.nanmedian(np.abs(np.diff(steps, axis=0)), axis=0))
    error = ndimage.maximum_filter1d(scatter, 3) / np.sqrt(len(views))
    error = np.r_[error[0], error]
    height = _peaks(step)
    lasting = (np.array([_peaks(part) for part in thirds]) * np.sign(height)).min(axis=0)
    mirror = np.rint(2 * center - np.arange(bins)).astype(int)
    own = np.zeros(bins, bool)
    for sign in (1, -1):
        nearby = ndimage.maximum_filter1d(sign * height, 5)[np.clip(mirror, 0, bins - 1)]
        own |= (sign * height > 0) & (nearby > sign * height / 3) & (mirror >= 0) & (mirror < bins)
    size = np.where(own, 0, np.abs(height))
    clear = (size > np.maximum(5 * error, _FAINTEST)) & (lasting > size / 2)
    # Third differences of independent offsets have 20 times their variance.
    usual = np.sqrt(max((1.48 * np.median(np.abs(np.diff(step, 2)))) ** 2 / 20, 0))
    common = usual > max(1.5 * np.median(error), _FAINTEST)
    return Stripes(bool(clear.any() or common), np.maximum(size, max(usual, _FAINTEST)))


def _peaks(steps: NDArray) -> NDArray:
    """Return how far each bin of a profile stands out, given the `steps` between the bins."""
    profile = np.r_[0, np.cumsum(steps - ndimage.median_filter(steps, 9, mode="nearest"))]
    return profile - ndimage.median_filter(profile, 7, mode="nearest")
