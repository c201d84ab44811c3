"""Recognising stripes: errors of single detector bins that are the same in every view.

A tube, a wire or a round sample on the rotation axis also looks the same in every view. It shows
on both sides of the axis alike, and its edges outlast a median filter.
"""

import warnings
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._projectors.arc import covered_arc
from .._shapes import PerBin, PerView, Sinogram

_MOST_VIEWS, _FEWEST_VIEWS = 360, 8
_PARTS = 3  # of the scan, which must agree on a stripe
_SHORTEST_ARC = np.deg2rad(120)  # on less, a wire can stay in one bin
_WIDTHS = 0.0, 0.7, 1.4, 2.8  # of the stripes that are looked for, as a blur in bins
_SIGNIFICANT = 4.0  # standard errors
# As shares of a typical line integral, the least that leaves a visible ring:
_FAINTEST_USUAL = 0.003  # of stripes in all bins
_FAINTEST_LONE = 0.01  # of a single stripe
_BEND_OF_STRIPES = 0.4  # the most that offsets of the order of 1 give in `_edges`
# Mirroring leaves up to this share of fine layers about the axis, through the bins' coarseness.
_LEFT_OF_LAYERS = 0.3
_LAYERED = 1.5  # times the stripes' size, above which what both sides show is the object's
_LAYERS_WIDTH = 21  # bins, in most of which they must show: a single edge is not layers
_STIFFEST = 16.0  # how many times less leeway a bin has at an edge


class Stripes(NamedTuple):
    """Whether a sinogram shows stripes, and how large each bin's offset may well be."""

    present: bool
    leeway: NDArray


def find_stripes(sinogram: Sinogram, angles: PerView, center: float) -> Stripes:
    """Look for bins that stand out from their neighbours, the same way all through the scan.

    Args:
        sinogram: Line integrals of the order of 1, with NaN for gaps.
        angles: Angle of each view.
        center: The rotation axis as a bin index.
    """
    arc, bins = covered_arc(angles), sinogram.shape[1]
    views = sinogram[np.argsort(arc.positions)[:: -(-len(angles) // _MOST_VIEWS)]]
    if len(views) < _PARTS or bins < 16:
        return Stripes(False, np.full(bins, _FAINTEST_USUAL))
    steps = np.diff(views, axis=1)
    step, parts = _median(steps), np.array([_median(z) for z in np.array_split(steps, _PARTS)])
    usual, everywhere = _usual_offset(parts, center)
    everywhere &= usual > _FAINTEST_USUAL
    usual = max(usual, _FAINTEST_USUAL)
    edges = _edges(step, center)

    height, heights = _peaks(step), np.array([_peaks(part) for part in parts])
    size = np.abs(height)
    scatter = np.sqrt(ndimage.gaussian_filter1d(heights.var(axis=0), 4))
    lone = (
        (size > np.maximum(_SIGNIFICANT * np.maximum(scatter, 2 * edges), _FAINTEST_LONE))
        & ((heights * np.sign(height)).min(axis=0) > size / 2)
        & (np.nan_to_num(_across_axis(height, center)) < size / 3)
        & (arc.span > _SHORTEST_ARC)
    )
    of_object = np.maximum(edges / _BEND_OF_STRIPES, _layers(step, center) / _LAYERED)
    leeway = usual / np.clip((of_object / usual) ** 4, 1, _STIFFEST)
    present = len(views) >= _FEWEST_VIEWS and (everywhere or lone.any())
    return Stripes(bool(present), np.where(lone, np.maximum(size, usual), leeway))


def _usual_offset(parts: Annotated[NDArray, "parts bins"], center: float) -> tuple[float, bool]:
    """Return the size of the offsets that the `parts` of a scan share, and if it is significant.

    The parts are given by the steps between their bins.
    """
    profiles = np.pad(np.cumsum(parts, axis=1), ((0, 0), (1, 0)))
    bins = np.arange(profiles.shape[1])
    mirror = 2 * center - bins
    paired = (mirror > bins + 1) & (mirror <= bins[-1])
    sizes, sure = [], []
    for width in _WIDTHS:
        detail = _scaled_detail(profiles, width)
        of_layers = 0.0
        if paired.sum() >= len(bins) / 4:
            here = detail[:, paired]
            opposite = _mirrored(detail, center)[:, paired]
            detail = (here - opposite) / np.sqrt(2)
            of_layers = _LEFT_OF_LAYERS * 1.48 * np.median(np.abs(here + opposite)) / np.sqrt(2)
        elif width:
            break  # with nothing across the axis, only the finest detail is surely not the object's
        agreed, differing = (
            np.mean((1.48 * np.median(np.abs(detail + sign * np.roll(detail, 1, axis=0)), 1)) ** 2)
            for sign in (1, -1)
        )
        independent = detail.shape[1] / (1 + 1.5 * width)
        sizes.append(np.sqrt(max(agreed - differing, 0)) / 2)
        beyond_noise = agreed > differing * np.exp(2 * _SIGNIFICANT / np.sqrt(independent))
        sure.append(beyond_noise and sizes[-1] > of_layers)
    finest = max(sizes[0], _FAINTEST_USUAL)
    widest = max((size for size, yes in zip(sizes, sure, strict=True) if yes), default=sizes[0])
    return float(min(widest, 4 * finest)), any(sure)


def _layers(steps: PerBin, center: float) -> NDArray:
    """Return the size of the fine pattern about each bin that its mirror image repeats."""
    detail = _scaled_detail(np.r_[0, np.cumsum(steps)][None], _WIDTHS[1])
    repeated = ndimage.median_filter((detail * _mirrored(detail, center))[0], _LAYERS_WIDTH)
    return np.sqrt(2 * np.maximum(repeated, 0))  # the median of a squared wave is half its peak


def _mirrored(profiles: Annotated[NDArray, "count bins"], center: float) -> NDArray:
    """Mirror each profile about the axis, with zeros where that leaves the detector."""
    shift = 2 * center - (profiles.shape[1] - 1)
    return np.array([ndimage.shift(profile[::-1], shift, order=5) for profile in profiles])


def _scaled_detail(profiles: Annotated[NDArray, "count bins"], width: float) -> NDArray:
    """Return the :func:`_detail`, in units of what independent offsets of size 1 give."""
    return _detail(profiles, width) / np.linalg.norm(_detail(np.eye(1, 101, 50), width))


def _detail(profiles: Annotated[NDArray, "count bins"], width: float) -> NDArray:
    """Keep what is about `width` bins wide, and nothing of a slope or an even curve."""
    for blur in (max(2 * width, 0.7),) * 2:
        profiles = profiles - ndimage.gaussian_filter1d(profiles, blur, mode="nearest")
    return ndimage.gaussian_filter1d(profiles, width, mode="nearest") if width else profiles


def _median(values: Sinogram) -> NDArray:
    """Return the median over the views, and 0 for a dead bin."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.nan_to_num(np.nanmedian(values, axis=0))


def _peaks(steps: PerBin) -> NDArray:
    """Return how far each bin of a profile stands out, given the `steps` between the bins."""
    profile = np.r_[0, np.cumsum(steps - ndimage.median_filter(steps, 9, mode="nearest"))]
    return profile - ndimage.median_filter(profile, 7, mode="nearest")


def _edges(steps: PerBin, center: float) -> NDArray:
    """Return how sharply a profile without its stripes bends near each bin, on both sides."""
    profile = ndimage.median_filter(np.r_[0, np.cumsum(steps)], 3, mode="nearest")
    bend = np.diff(ndimage.gaussian_filter1d(np.pad(profile, 1, "edge"), 1.5), 2)
    return ndimage.maximum_filter1d(np.fmin(np.abs(bend), _across_axis(bend, center)), 5)


def _across_axis(values: PerBin, center: float) -> NDArray:
    """Return the most that the bins about each one's mirror image show of its sign, or else NaN."""
    mirror = np.rint(2 * center - np.arange(len(values))).astype(int)
    above, below = (ndimage.maximum_filter1d(sign * values, 5) for sign in (1, -1))
    found = np.where(values > 0, above.take(mirror, mode="clip"), below.take(mirror, mode="clip"))
    return np.where((mirror >= 0) & (mirror < len(values)), np.maximum(found, 0), np.nan)
