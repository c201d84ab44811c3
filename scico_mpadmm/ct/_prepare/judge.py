"""Finding, for views with given angles, the axis that has the most evidence, and how sure it is."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from .._projectors.arc import covered_arc
from .centroids import Estimate, fit_centroids, holds_whole_object, without_air
from .despeckle import cleaned, despeckled, filled, noise_level
from .opposites import match_opposites
from .readings import HIGH, LOW, Overlap, Reading, Verdict, Whole, best_reading, finalists, refined

_MOST_VIEWS = 64  # of a scan that are judged; the time grows with their cube
#: Evidence that is more than chance gives, and by which one candidate is clearly ahead of another.
CLEAR = 8.0

_OUTLYING = 0.1  # share of the contrast by which an outlier stands out, beyond the noise
_MANY_OUTLIERS = 0.02  # share of the values, from which no one way of cleaning is trusted
_SHARP = 0.4  # bins; centroids with a smaller error than this have got rid of the outliers
_STRAYING = 6  # standard errors by which outliers may move the peak of the evidence
_EXACT = 0.1  # bins; centroids with a smaller error need only not be refuted
_BLANK = 0.1  # of the usual view's standard deviation
_LEAST_ARC = np.deg2rad(160)  # on less, nothing predicts an object wider than the detector

# Threads gain nothing on such small matrices, and on a busy machine they double the time.
_on_one_thread = threadpool_limits.wrap(limits=1, user_api="blas")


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

    @_on_one_thread
    def best_axis(self, stated: float | None = None) -> Verdict | None:
        """Judge the axes that the views suggest, and one that is `stated`.

        Returns:
            The best, whose error covers any that come close. ``None`` if the views can show none.
        """
        fit, readings = self._centroid_and_readings()
        if not readings:
            return None
        nearby = 1 + self.versions[0].shape[1] / (6 * LOW)  # as far as a proposal may be off
        opposed = match_opposites(self.versions[:2][-1], self.versions[0], self.angles)
        offers = fit and fit.center, opposed, stated
        last_bin = self.versions[0].shape[1] - 1
        proposed = [c for c in offers if c is not None and 0 <= c <= last_bin]
        candidates = [*proposed, *finalists(readings, proposed, nearby)]
        verdicts = [best_reading(readings, center, nearby) for center in candidates]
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

    @_on_one_thread
    def for_turn(self, center: float) -> float:
        """Return the evidence for the angles, given an axis that is right within a bin or two."""
        readings = self._centroid_and_readings()[1]
        if not readings:
            return -np.inf
        pairs = [(refined(reading, center, reach=2), reading) for reading in readings]
        verdict, reading = max(pairs, key=lambda pair: pair[0].evidence)
        return reading.spectra(verdict.center, HIGH).for_turn(verdict.center)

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

    def _centroid_and_readings(self) -> tuple[Estimate | None, list[Reading]]:
        """Return the best fit of the centroids, and the readings that are worth judging by."""
        readings: list[Reading] = []
        best = None
        for index, (views, whole, bare) in enumerate(zip(self.versions, *self._whole, strict=True)):
            if bare is not None:
                reading = Whole(bare, self.angles[whole])
                fit = fit_centroids(*reading)
                if index < 2:
                    readings.append(reading)
                if fit and (best is None or fit.error < best[0].error):
                    best = fit, reading, index
            if index < 2 and len(views) > 2 and covered_arc(self.angles).span > _LEAST_ARC:
                readings.append(Overlap(views, self.angles))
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
