"""Proposing a rotation axis from views on opposite sides, which mirror each other about it."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from ..._projectors.arc import covered_arc
from ..._shapes import PerView, Sinogram

_MAX_MISMATCH = np.deg2rad(20)  # between a view and the reverse of its opposite
_WIDE = 0.2  # share of the detector that views must overlap by for their shapes to be compared


def match_opposites(sinogram: Sinogram, raw: Sinogram, angles: PerView) -> float | None:
    """Find the axis about which views from opposite sides best mirror each other.

    Args:
        sinogram: The views without their outliers.
        raw: The views with only their gaps filled. They serve on a full turn if they match better,
            since cleaning also takes fine detail, which may be all that a narrow overlap shows.
        angles: Angle of each view.
    """
    bins = sinogram.shape[1]
    mismatch = (angles[None, :] - angles[:, None]) % (2 * np.pi) - np.pi
    least = np.abs(mismatch).min()
    if least > _MAX_MISMATCH:
        return None
    first, second = np.nonzero(np.triu(np.abs(mismatch) <= 1.5 * least + np.deg2rad(0.2)))
    full, matches = covered_arc(angles).full, []
    for version in (sinogram, raw) if full else (sinogram,):
        pairs = version[first], version[second, ::-1]
        if (found := _mirror_shift(*pairs, narrow=full)) is not None:
            matches.append((_difference(*pairs, round(found)), found))
    if not matches:
        return None
    shift = min(matches)[1]
    # Views that are not quite opposite have also moved, as fast as their neighbours show. Over
    # the many pairs of a full turn that cancels, but not at the two ends of a half turn.
    if len(first) < len(angles) / 4 or len(first) == 1:
        speeds = [
            _speed(sinogram, angles, i) - _speed(sinogram, angles, j)
            for i, j in zip(first.tolist(), second.tolist(), strict=True)
        ]
        shift += float(np.mean(mismatch[first, second] * speeds)) / 2
    center = (bins - 1 + shift) / 2
    return float(center) if 0 <= center <= bins - 1 else None


def _speed(sinogram: Sinogram, angles: PerView, view: int) -> float:
    """Measure how fast a view moves along the detector, in bins per radian."""
    turn = (angles - angles[view] + np.pi) % (2 * np.pi) - np.pi
    other = np.argmin(np.where(np.abs(turn) > 1e-4, np.abs(turn), np.inf))
    if not 1e-4 < abs(turn[other]) <= _MAX_MISMATCH:
        return 0.0
    return (_best_shift(sinogram[[other]], sinogram[[view]]) or 0.0) / turn[other]


def _mirror_shift(first: Sinogram, second: Sinogram, narrow: bool) -> float | None:
    """Return the :func:`_best_shift`, or with `narrow` one of little overlap that fits better."""
    shifts = [_best_shift(first, second), *(_narrow_shifts(first, second) if narrow else [])]
    found = [shift for shift in shifts if shift is not None]
    return min(found, key=lambda shift: _difference(first, second, round(shift)), default=None)


def _best_shift(first: Sinogram, second: Sinogram) -> float | None:
    """Find the `s` for which ``first[:, t]`` is most like ``second[:, t - s]``."""
    bins = first.shape[1]
    first, second = (z - z.mean() for z in (first, second))
    ones = np.ones_like(first)

    def overlap_sum(a: Sinogram, b: Sinogram) -> NDArray:
        return signal.fftconvolve(a, b[:, ::-1], axes=1)

    count = overlap_sum(ones, ones)
    sum1, sum2 = overlap_sum(first, ones), overlap_sum(ones, second)
    spread = overlap_sum(first**2, ones) + overlap_sum(ones, second**2)
    spread = (spread - (sum1**2 + sum2**2) / count).sum(axis=0)
    shared = (overlap_sum(first, second) - sum1 * sum2 / count).sum(axis=0)
    valid = (count[0] >= max(4, _WIDE * bins)) & (spread > 1e-3 * spread.max())
    score = np.divide(2 * shared, spread, out=np.full_like(spread, np.nan), where=valid)
    if not valid.any():
        return None
    best = int(np.nanargmax(score))
    below, peak, above = score[best - 1 : best + 2]
    if not (peak > 0.5 and below + above < 2 * peak):
        return None
    return float(best - (bins - 1) + (below - above) / (2 * (below - 2 * peak + above)))


def _narrow_shifts(first: Sinogram, second: Sinogram) -> list[float]:
    """Find the shifts at which the views agree best in a narrow strip of the object's shadow.

    That is all that opposite views share if the axis is near an end of the detector.
    """
    bins, found = first.shape[1], []
    level = (first + second[:, ::-1]).mean(axis=0) / 2
    floor = min(level.min(), 0.0) if level.min() > 0.5 * level.max() else level.min()
    for side, end in ((-1, level[:3]), (1, level[-3:])):
        if end.mean() - floor <= 0.1 * (level.max() - floor):
            continue  # air matches air anywhere
        overlaps = np.arange(2, min(bins, int(_WIDE * bins) + 8))
        shifts = side * (bins - overlaps)
        misfit = np.array([_difference(first, second, shift) for shift in shifts])
        dips = signal.argrelmin(misfit)[0]
        if dips.size and 2 * misfit[best := dips[np.argmin(misfit[dips])]] < misfit[best:].max():
            below, dip, above = misfit[best - 1 : best + 2]
            found.append(shifts[best] - side * (below - above) / (2 * (below - 2 * dip + above)))
    return found


def _difference(first: Sinogram, second: Sinogram, shift: int) -> float:
    """Return the variance of ``first[:, t] - second[:, t - shift]`` along the views."""
    if shift < 0:
        return _difference(second, first, -shift)
    difference = first[:, shift:] - second[:, : first.shape[1] - shift]
    return float(difference.var(axis=1, ddof=1).mean())
