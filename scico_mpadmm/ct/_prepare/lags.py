"""Proposing the number of views in a turn, from the lags at which views come again."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from .despeckle import filled
from .preprocess import bin_detector

_SHORTEST_LAG = 4  # views; nearer ones are alike as neighbours
_MOST_HALF_TURNS = 12  # a shorter lag is a pattern within the object
_COARSE_BINS = 96  # on which lags are proposed
_LAGS_A_SCAN = 60  # a view's change is taken over one such part of the scan
_ALIKE = 0.5  # the correlation from which a lag is proposed
_ROUNDING = 1e-8  # share of the views' variance below which a change means nothing


def changes_of(data: NDArray, live: NDArray, count: int) -> NDArray | None:
    """Return how the edges in coarse views change, which no stripe and no flicker has a part in."""
    despiked = ndimage.median_filter(filled(data), (1, 3), mode="mirror")
    coarse = bin_detector(despiked, -(-data.shape[1] // _COARSE_BINS))
    coarse = _at_all_views(coarse, live, count)
    moving = coarse - coarse.mean(axis=0)
    moving -= moving.mean(axis=1, keepdims=True)
    shared = np.mean(moving[1:] * moving[:-1])  # by neighbouring views, which share no noise
    if shared <= max(4 * np.mean(moving**2) / np.sqrt(moving.size), _ROUNDING * np.var(coarse)):
        return None
    lag = 1 + count // _LAGS_A_SCAN
    edges = ndimage.gaussian_filter1d(coarse, 1.5, axis=1, order=1, mode="nearest")
    return edges[lag:] - edges[:-lag]


def _at_all_views(views: NDArray, live: NDArray, count: int) -> NDArray:
    """Interpolate `views`, whose indices are `live`, to all `count` views."""
    return np.transpose([np.interp(np.arange(count), live, column) for column in views.T])


def repeating_periods(changes: NDArray) -> Iterator[float]:
    """Yield the periods after which the views seem to repeat."""
    yield from _lags(changes, signal.fftconvolve(changes, changes[::-1], axes=0).sum(axis=1))


def mirroring_periods(changes: NDArray) -> Iterator[float]:
    """Yield those after half of which they seem to come again mirrored."""
    products = -signal.fftconvolve(changes, changes[::-1])  # a mirror turns an edge round
    yield from (2 * lag for lag in _lags(changes, products.max(axis=1)))


def _lags(changes: NDArray, products: NDArray) -> Iterator[float]:
    """Yield the lag at which the `changes` correlate best, and that which does over many views."""
    count = len(changes)
    energies = np.sum(changes**2, axis=1)
    shared = (np.cumsum(energies) + np.cumsum(energies[::-1]))[::-1] / 2
    alike = products[count - 1 :] / (shared + _ROUNDING * shared[0])
    peaks = signal.find_peaks(alike, height=_ALIKE / 2, prominence=_ALIKE / 4)[0]
    peaks = peaks[peaks >= max(_SHORTEST_LAG, count / _MOST_HALF_TURNS)]
    if not peaks.size:
        return
    # A few views may be alike by chance, so a lag counts for more the more of them it pairs.
    weighted = alike[peaks] * (count - peaks) ** 0.25
    for lag in {peaks[weighted.argmax()], peaks[alike[peaks].argmax()]}:
        reach = min(1 + count // _LAGS_A_SCAN, lag, count - 1 - lag)  # as wide as a peak is
        offsets = np.arange(-reach, reach + 1)
        bend, slope, _ = np.polyfit(offsets, alike[lag + offsets], 2)
        yield float(lag + np.clip(-slope / (2 * bend), -reach, reach)) if bend < 0 else float(lag)
