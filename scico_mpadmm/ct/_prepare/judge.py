"""Finding, for views with given angles, the axis that has the most evidence, and how sure it is."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from .._projectors.arc import covered_arc
from .centroids import Estimate, fit_centroids, holds_whole_object, without_air
from .despeckle import cleaned, despeckled, filled, noise_level
from .evidence import Spectra
from .opposites import match_opposites

_MOST_VIEWS = 64  # of a scan that are judged; the time grows with their cube
#: Evidence that is more than chance gives, and by which one candidate is clearly ahead of another.
CLEAR = 8.0

_LOW = 24  # frequencies, from the lowest on, by which axes are proposed
_HIGH = 24  # more of them, spread up to the highest, by which those are judged
_HIGHEST = 0.7 * np.pi  # radians a bin; beyond it a detector's aliasing has too large a part
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples scatter evenly between whole numbers
_FINALISTS = 3  # of the axes that the low frequencies suggest
_OUTLYING = 0.1  # share of the contrast by which an outlier stands out, beyond the noise
_MANY_OUTLIERS = 0.02  # share of the values, from which no one way of cleaning is trusted
_SHARP = 0.4  # bins; centroids with a smaller error than this have got rid of the outliers
_STRAYING = 6  # standard errors by which outliers may move the peak of the evidence
_EXACT = 0.1  # bins; centroids with a smaller error need only not be refuted
_BLANK = 0.1  # of the usual view's standard deviation
_SHRINKING = 0.6  # of the overlap of opposite views, from one search to the next
_NARROWEST = 2.5  # bins from the axis to the detector's end
_NARROWEST_OF_ARC = 0.1  # the same as a share of the detector, on less than a full turn
_LEAST_ARC = np.deg2rad(160)  # on less, nothing predicts an object wider than the detector
_TAPERED = 0.25  # the share of an overlap in which it fades out
_STEPS = 0.2, 0.02  # bins between the axes that are tried, at first and around the best
_TEMPERING = 3  # the frequencies are not independent, so the evidence overstates a peak's sharpness


class Verdict(NamedTuple):
    """An axis, in bins, with its standard error and its evidence."""

    center: float
    error: float
    evidence: float


class _Whole(NamedTuple):
    """The views that hold the whole object, without the level of their air."""

    views: NDArray
    angles: NDArray

    def spectra(self, center: float, high: int) -> Spectra:
        return Spectra(self.views, self.angles, _frequencies(self.views.shape[1], high))

    def searches(self) -> Iterator[tuple[float, float]]:
        middle = (self.views.shape[1] - 1) / 2
        yield middle, middle


class _Overlap(NamedTuple):
    """All views, cut to the bins whose mirror images about the axis are on the detector too."""

    views: NDArray
    angles: NDArray

    def spectra(self, center: float, high: int) -> Spectra:
        bins = self.views.shape[1]
        reach = max(min(center, bins - 1 - center) + 1, _NARROWEST)
        place = (np.arange(bins) - center) / reach
        taper = np.sin(np.pi / 2 * np.clip((1 - np.abs(place)) / _TAPERED, 0, 1)) ** 2
        views = self.views - (self.views @ taper / taper.sum())[:, None]
        # Any smooth profile is symmetric about its peak, so that is no sign of an axis.
        trend = np.polyval(np.polyfit(place, views.mean(axis=0), 2, w=np.sqrt(taper)), place)
        return Spectra((views - trend) * taper, self.angles, _frequencies(2 * reach, high))

    def searches(self) -> Iterator[tuple[float, float]]:
        bins = self.views.shape[1]
        narrowest = _NARROWEST if covered_arc(self.angles).full else _NARROWEST_OF_ARC * bins
        reach = (bins - 1) / 2
        while reach > narrowest:
            for center in {reach, bins - 1 - reach}:
                yield center, (1 - _SHRINKING) * reach
            reach *= _SHRINKING


_Reading = _Whole | _Overlap


class Views:
    """Gap-free views with their angles, cleaned of outliers in one or more ways.

    Args:
        versions: The views: first with only their gaps filled, and then cleaned.
        angles: Angle of each view in radians.
    """

    def __init__(self, versions: Sequence[NDArray], angles: NDArray) -> None:
        self.versions = versions
        self.angles = angles
        masks = [holds_whole_object(views) for views in versions]
        bare = [
            without_air(views[whole]) if whole.sum() >= max(3, len(whole) // 4) else None
            for views, whole in zip(versions, masks, strict=True)
        ]
        self._whole = masks, bare

    @classmethod
    def of(cls, views: NDArray, angles: NDArray, thorough: bool = False) -> "Views":
        """Take views that may have gaps. If `thorough`, many outliers are cleaned in many ways."""
        raw, clean = filled(views), cleaned(views)
        limit = _OUTLYING * np.ptp(np.percentile(clean, [1, 99])) + 4 * noise_level(clean)
        outliers = np.mean(np.abs(raw - clean) > limit)
        if thorough and outliers > _MANY_OUTLIERS:
            return cls([raw, clean, *list(despeckled(views))[1:]], angles)
        return cls([raw, clean] if outliers else [raw], angles)

    def with_angles(self, angles: NDArray) -> "Views":
        """Return the same views, taken to be at other angles."""
        views = copy(self)
        views.angles = angles
        return views

    def best_axis(self, stated: float | None = None) -> Verdict | None:
        """Judge the axes that the views suggest, and one that is `stated`.

        Returns:
            The best, whose error covers any that come close. ``None`` if the views can show none.
        """
        fit, readings = self._centroid_and_readings()
        if not readings:
            return None
        nearby = 1 + self.versions[0].shape[1] / (6 * _LOW)  # as far as a proposal may be off
        opposed = match_opposites(self.versions[:2][-1], self.versions[0], self.angles)
        proposed = [c for c in (fit and fit.center, opposed, stated) if c is not None]
        candidates = [*proposed, *_finalists(readings, proposed, nearby)]
        verdicts = [_best_reading(readings, center, nearby) for center in candidates]
        if not verdicts:
            return None
        best = max(verdicts, key=_evidence)
        close = [other for other in verdicts if other.evidence > best.evidence - CLEAR]
        spread = max(abs(other.center - best.center) for other in close)
        error = max(best.error, spread / 2) if best.evidence > CLEAR else np.inf
        if fit and verdicts[0] in close and self._is_sharper(fit, verdicts[0], error):
            own = verdicts[0]
            is_confirmed = own.evidence > CLEAR and spread < nearby + 2 * own.error
            is_sure = is_confirmed or fit.error < _EXACT
            return Verdict(fit.center, fit.error if is_sure else error, own.evidence)
        return best._replace(error=error)

    def for_turn(self, center: float) -> float:
        """Return the evidence for the angles, given an axis that is right within a bin or two."""
        readings = self._centroid_and_readings()[1]
        if not readings:
            return -np.inf
        pairs = [(_refined(reading, center, reach=2), reading) for reading in readings]
        verdict, reading = max(pairs, key=lambda pair: pair[0].evidence)
        return reading.spectra(verdict.center, _HIGH).for_turn(verdict.center)

    def centroid_error(self) -> float:
        """Return the standard error of the axis by the centroids, which wrong angles raise."""
        fit = self._centroid_and_readings()[0]
        return np.inf if fit is None else fit.error

    def _is_sharper(self, fit: Estimate, own: Verdict, error: float) -> bool:
        """Tell whether the centroids place an axis better than the judge, who has upheld it.

        Outliers that outlast the cleaning shift the evidence by more than it can tell.
        """
        if covered_arc(self.angles).full:
            return False
        agrees = abs(fit.center - own.center) < _SHARP + _STRAYING * own.error
        return fit.error < error or (len(self.versions) > 2 and fit.error < _SHARP and agrees)

    def _centroid_and_readings(self) -> tuple[Estimate | None, list[_Reading]]:
        """Return the best fit of the centroids, and the readings that are worth judging by."""
        readings: list[_Reading] = []
        best = None
        for index, (views, whole, bare) in enumerate(zip(self.versions, *self._whole, strict=True)):
            if bare is not None:
                reading = _Whole(bare, self.angles[whole])
                fit = fit_centroids(*reading)
                if index < 2:
                    readings.append(reading)
                if fit and (best is None or fit.error < best[0].error):
                    best = fit, reading, index
            if index < 2 and len(views) > 2 and covered_arc(self.angles).span > _LEAST_ARC:
                readings.append(_Overlap(views, self.angles))
        if best is None:
            return None, readings
        fit, reading, index = best
        return fit, readings if index < 2 else [*readings, reading]


def live_part(sinogram: NDArray) -> tuple[NDArray, NDArray, int]:
    """Leave out the views that are blank or mostly gaps, and dead bins at the detector's ends.

    Returns:
        What is left, the indices of its views, and that of its first bin.
    """
    known = np.isfinite(sinogram)
    bins = np.flatnonzero(known.any(axis=0))
    views = np.flatnonzero(known.sum(axis=1) >= max(8, sinogram.shape[1] // 4))
    if not views.size:
        return sinogram[:0], views, 0
    spreads = np.nanstd(sinogram[views], axis=1)
    views = views[spreads >= _BLANK * np.median(spreads)]
    return sinogram[views, bins[0] : bins[-1] + 1], views, int(bins[0])


def chosen_views(angles: NDArray) -> NDArray:
    """Return the indices of the views to judge: pairs of opposites, and those near the ends."""
    order = np.argsort(angles, kind="stable")
    if len(angles) <= _MOST_VIEWS:
        return order
    arc = covered_arc(angles)
    # A scan that goes round a few times shows its repeats. Others are best taken around the circle.
    places = angles - angles.min() if np.ptp(angles) < 6 * np.pi and arc.full else arc.positions
    order = np.argsort(places, kind="stable")
    near_ends = order[[0, 1, 3, -4, -2, -1]]
    in_half_turn = max(1, int((_MOST_VIEWS - len(near_ends)) * np.pi / max(places.max(), 1e-9)))
    wanted = np.arange(0, places.max(), np.pi / in_half_turn)
    return np.union1d(near_ends, np.abs(places - wanted[:, None]).argmin(axis=1))


def _evidence(verdict: Verdict) -> float:
    return verdict.evidence


def _frequencies(length: float, high: int) -> NDArray:
    """Return the lowest harmonics of `length` bins, and up to `high` more."""
    count = max(1, int(_HIGHEST * length / (2 * np.pi)))
    harmonics = np.r_[1 : min(count, _LOW) + 1, np.geomspace(min(count, _LOW), count, high).round()]
    # True harmonics would not tell an axis from one that is half the length away.
    harmonics = np.unique(harmonics)
    return 2 * np.pi / length * (harmonics + harmonics**2 * _GOLDEN % 1 - 0.5)


def _best_reading(readings: Sequence[_Reading], center: float, reach: float) -> Verdict:
    return max((_refined(reading, center, reach) for reading in readings), key=_evidence)


def _finalists(
    readings: Sequence[_Reading], proposed: Sequence[float], apart: float
) -> list[float]:
    """Return the best axes that are `apart` from each other, and not among the `proposed`."""
    peaks = sorted((peak for reading in readings for peak in _peaks(reading)), reverse=True)
    finalists: list[float] = []
    for _, center in peaks:
        if all(abs(center - other) > apart for other in finalists):
            finalists.append(center)
    return [
        c for c in finalists[:_FINALISTS] if all(abs(c - other) > apart / 2 for other in proposed)
    ]


def _peaks(reading: _Reading) -> Iterator[tuple[float, float]]:
    """Yield the evidence and the place of the best axes by the low frequencies."""
    bins = reading.views.shape[1]
    for middle, reach in reading.searches():
        width = 2 * min(middle, bins - 1 - middle)
        step = max(width / (8 * _LOW), 2 * _STEPS[0])
        centers = np.arange(middle - reach, middle + reach + step, step)
        evidence = reading.spectra(middle, high=0).for_axes(centers)
        yield from ((evidence[k], centers[k]) for k in signal.find_peaks(evidence)[0])


def _refined(reading: _Reading, center: float, reach: float) -> Verdict:
    """Find the best axis within `reach` of `center`, by all frequencies."""
    bins = reading.views.shape[1]
    error = 0.0
    for step in _STEPS:
        centers = np.clip(center + np.arange(-reach, reach + step, step), 0, bins - 1)
        spectra = reading.spectra(center, _HIGH)
        evidence = spectra.for_axes(centers)
        center = float(centers[evidence.argmax()])
        weights = np.exp((evidence - evidence.max()) / _TEMPERING)
        error = max(error, np.sqrt(np.average((centers - center) ** 2, weights=weights)))
        reach = 2 * step
    return Verdict(center, float(error), float(evidence.max()))
