"""Finding, for views with given angles, the axis that has the most evidence, and how sure it is."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal
from threadpoolctl import threadpool_limits

from ..._projectors.arc import covered_arc
from ..._shapes import PerView, Sinogram
from ..gaps import filled, noise_level
from ..outliers import cleaned, despeckled
from .centroids import AxisEstimate, fit_centroids, holds_whole_object, without_air
from .evidence import ViewSpectra
from .opposites import match_opposites

_MOST_VIEWS = 64  # of a scan that are scored; the time grows with their cube
#: Evidence that is more than chance gives, and by which one candidate is clearly ahead of another.
CLEAR = 8.0

_OUTLYING = 0.1  # share of the contrast by which an outlier stands out, beyond the noise
_MANY_OUTLIERS = 0.02  # share of the values, from which no one way of cleaning is trusted
_SHARP = 0.4  # bins; centroids with a smaller error than this have got rid of the outliers
_STRAYING = 6  # standard errors by which outliers may move the peak of the evidence
_EXACT = 0.1  # bins; centroids with a smaller error need only not be refuted
_DIM_ENDS = 0.1  # of the contrast: ends that are lower see air
_BLANK = 0.1  # of the usual view's standard deviation
_LEAST_ARC = np.deg2rad(160)  # on less, nothing predicts an object wider than the detector

# Threads gain nothing on such small matrices, and on a busy machine they double the time.
_on_one_thread = threadpool_limits.wrap(limits=1, user_api="blas")

_LOW = 24  # frequencies, from the lowest on, by which axes are proposed
_HIGH = 24  # more of them, spread up to the highest, by which those are scored
_HIGHEST = 0.7 * np.pi  # radians a bin; beyond it a detector's aliasing has too large a part
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples scatter evenly between whole numbers
_FINALISTS = 3  # of the axes that the low frequencies suggest
_SHRINKING = 0.6  # of the overlap of opposite views, from one search to the next
_NARROWEST = 2.5  # bins from the axis to the detector's end
_NARROWEST_OF_ARC = 0.1  # the same as a share of the detector, on less than a full turn
_TAPERED = 0.25  # the share of an overlap in which it fades out
_STEPS = 0.2, 0.02  # bins between the axes that are tried, at first and around the best
_TEMPERING = 3  # the frequencies are not independent, so the evidence overstates a peak's sharpness


class ScoredAxis(NamedTuple):
    """An axis, in bins, with its standard error and its evidence."""

    center: float
    error: float
    evidence: float


class WholeViews(NamedTuple):
    """The views that hold the whole object, without the level of their air."""

    views: NDArray
    angles: NDArray

    def spectra(self, center: float, high: int) -> ViewSpectra:
        """Return those for axes near `center`, with `high` frequencies beyond the low ones."""
        return ViewSpectra(self.views, self.angles, _frequencies(self.views.shape[1], high))

    def searches(self) -> Iterator[tuple[float, float]]:
        """Yield the middle and the reach of each stretch in which axes are looked for."""
        middle = (self.views.shape[1] - 1) / 2
        yield middle, middle


class MirroredBins(NamedTuple):
    """All views, cut to the bins whose mirror images about the axis are on the detector too."""

    views: NDArray
    angles: NDArray

    def spectra(self, center: float, high: int) -> ViewSpectra:
        """Return those for axes near `center`, with `high` frequencies beyond the low ones."""
        bins = self.views.shape[1]
        reach = max(min(center, bins - 1 - center) + 1, _NARROWEST)
        place = (np.arange(bins) - center) / reach
        taper = np.sin(np.pi / 2 * np.clip((1 - np.abs(place)) / _TAPERED, 0, 1)) ** 2
        views = self.views - (self.views @ taper / taper.sum())[:, None]
        # Any smooth profile is symmetric about its peak, so that is no sign of an axis.
        trend = np.polyval(np.polyfit(place, views.mean(axis=0), 2, w=np.sqrt(taper)), place)
        return ViewSpectra((views - trend) * taper, self.angles, _frequencies(2 * reach, high))

    def searches(self) -> Iterator[tuple[float, float]]:
        """Yield the middle and the reach of each stretch in which axes are looked for."""
        bins = self.views.shape[1]
        narrowest = _NARROWEST if covered_arc(self.angles).full else _NARROWEST_OF_ARC * bins
        reach = (bins - 1) / 2
        while reach > narrowest:
            for center in {reach, bins - 1 - reach}:
                yield center, (1 - _SHRINKING) * reach
            reach *= _SHRINKING


#: A way to cut and level the views, so that their evidence can be taken.
Window = WholeViews | MirroredBins


class Views:
    """Gap-free views with their angles, cleaned of outliers in one or more ways.

    Args:
        versions: The views: first with only their gaps filled, and then cleaned.
        angles: Angle of each view in radians.
    """

    def __init__(self, versions: Sequence[Sinogram], angles: PerView) -> None:
        self.versions = versions
        self.angles = angles
        masks = [holds_whole_object(views) for views in versions]
        bare = [
            without_air(views[whole]) if whole.sum() >= max(3, len(whole) // 4) else None
            for views, whole in zip(versions, masks, strict=True)
        ]
        self._whole = masks, bare

    @classmethod
    def of(cls, views: Sinogram, angles: PerView, thorough: bool = False) -> "Views":
        """Take views that may have gaps. If `thorough`, many outliers are cleaned in many ways."""
        raw, clean = filled(views), cleaned(views)
        limit = _OUTLYING * np.ptp(np.percentile(clean, [1, 99])) + 4 * noise_level(clean)
        outliers = np.mean(np.abs(raw - clean) > limit)
        if thorough and outliers > _MANY_OUTLIERS:
            return cls([raw, clean, *list(despeckled(views))[1:]], angles)
        return cls([raw, clean] if outliers else [raw], angles)

    def with_angles(self, angles: PerView) -> "Views":
        """Return the same views, taken to be at other angles."""
        views = copy(self)
        views.angles = angles
        return views

    @_on_one_thread
    def best_axis(self, stated: float | None = None) -> ScoredAxis | None:
        """Score the axes that the views suggest, and one that is `stated`.

        Returns:
            The best, whose error covers any that come close. ``None`` if the views can show none.
        """
        fit, windows = self._centroid_and_windows()
        if not windows:
            return None
        nearby = 1 + self.versions[0].shape[1] / (6 * _LOW)  # as far as a proposal may be off
        opposed = match_opposites(self.versions[:2][-1], self.versions[0], self.angles)
        if opposed is not None and self._may_be_cut_off(windows, opposed, nearby):
            fit, windows = None, [window for window in windows if isinstance(window, MirroredBins)]
        offers = fit and fit.center, opposed, stated
        last_bin = self.versions[0].shape[1] - 1
        proposed = [c for c in offers if c is not None and 0 <= c <= last_bin]
        candidates = [*proposed, *_peak_axes(windows, proposed, nearby)]
        scores = [_best_near(windows, center, nearby) for center in candidates]
        if not scores:
            return None
        best = max(scores, key=_evidence)
        close = [other for other in scores if other.evidence > best.evidence - CLEAR]
        spread = max(abs(other.center - best.center) for other in close)
        error = max(best.error, spread / 2) if best.evidence > CLEAR else np.inf
        is_trusted = fit and scores[0] in close and not _is_outvoted(fit, best, opposed)
        if fit and is_trusted and self._is_sharper(fit, scores[0], error):
            own = scores[0]
            is_confirmed = own.evidence > CLEAR and spread < nearby + 2 * own.error
            is_sure = is_confirmed or fit.error < _EXACT
            return ScoredAxis(fit.center, fit.error if is_sure else error, own.evidence)
        return best._replace(error=error)

    @_on_one_thread
    def for_turn(self, center: float) -> float:
        """Return the evidence for the angles, given an axis that is right within a bin or two."""
        windows = self._centroid_and_windows()[1]
        if not windows:
            return -np.inf
        pairs = [(_refined(window, center, reach=2), window) for window in windows]
        scored, window = max(pairs, key=lambda pair: pair[0].evidence)
        return window.spectra(scored.center, _HIGH).for_turn(scored.center)

    def centroid_error(self) -> float:
        """Return the standard error of the axis by the centroids, which wrong angles raise."""
        fit = self._centroid_and_windows()[0]
        return np.inf if fit is None else fit.error

    def _may_be_cut_off(self, windows: Sequence[Window], opposed: float, reach: float) -> bool:
        """Tell whether views that seem to hold the whole object had better not be taken so.

        The shadow of a wide object can be as level at its ends as air is. Taking it for whole draws
        the axis towards the middle, away from where both the mirrored bins and `opposed` put it.
        """
        views = self.versions[:2][-1]
        mirrored = [window for window in windows if isinstance(window, MirroredBins)]
        ends = np.abs(np.median(views[:, [0, -1]], axis=0)).min()
        contrast = np.median(np.ptp(views, axis=1))
        if len(mirrored) in (0, len(windows)) or ends < _DIM_ENDS * contrast:
            return False
        own = _best_near(mirrored, opposed, reach)
        return own.evidence > CLEAR and abs(own.center - opposed) < _SHARP + own.error

    def _is_sharper(self, fit: AxisEstimate, own: ScoredAxis, error: float) -> bool:
        """Tell whether the centroids place an axis better than the evidence, which has upheld it.

        Outliers that outlast the cleaning shift the evidence by more than it can tell.
        """
        if covered_arc(self.angles).full:
            return False
        agrees = abs(fit.center - own.center) < _SHARP + _STRAYING * own.error
        return fit.error < error or (len(self.versions) > 2 and fit.error < _SHARP and agrees)

    def _centroid_and_windows(self) -> tuple[AxisEstimate | None, list[Window]]:
        """Return the best fit of the centroids, and the windows that are worth scoring in."""
        windows: list[Window] = []
        best = None
        for index, (views, whole, bare) in enumerate(zip(self.versions, *self._whole, strict=True)):
            if bare is not None:
                window = WholeViews(bare, self.angles[whole])
                fit = fit_centroids(*window)
                if index < 2:
                    windows.append(window)
                if fit and (best is None or fit.error < best[0].error):
                    best = fit, window, index
            if index < 2 and len(views) > 2 and covered_arc(self.angles).span > _LEAST_ARC:
                windows.append(MirroredBins(views, self.angles))
        if best is None:
            return None, windows
        fit, window, index = best
        return fit, windows if index < 2 else [*windows, window]


def live_part(sinogram: Sinogram) -> tuple[NDArray, NDArray, int]:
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


def chosen_views(angles: PerView) -> NDArray:
    """Return the indices of the views to score: pairs of opposites, and those near the ends."""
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


def _is_outvoted(fit: AxisEstimate, best: ScoredAxis, opposed: float | None) -> bool:
    """Tell whether opposite views side with the evidence against the centroids.

    Those are drawn towards the middle if the object is wider than it seems.
    """
    if opposed is None or best.evidence < CLEAR:
        return False
    leeway = _SHARP + best.error
    return abs(opposed - best.center) < leeway < abs(fit.center - best.center) - fit.error


def _evidence(scored: ScoredAxis) -> float:
    return scored.evidence


def _frequencies(length: float, high: int) -> NDArray:
    """Return the lowest harmonics of `length` bins, and up to `high` more."""
    count = max(1, int(_HIGHEST * length / (2 * np.pi)))
    harmonics = np.r_[1 : min(count, _LOW) + 1, np.geomspace(min(count, _LOW), count, high).round()]
    # True harmonics would not tell an axis from one that is half the length away.
    harmonics = np.unique(harmonics)
    return 2 * np.pi / length * (harmonics + harmonics**2 * _GOLDEN % 1 - 0.5)


def _best_near(windows: Sequence[Window], center: float, reach: float) -> ScoredAxis:
    """Return the best axis within `reach` of `center`, in whichever window shows it best."""
    return max(
        (_refined(window, center, reach) for window in windows),
        key=lambda scored: scored.evidence,
    )


def _peak_axes(windows: Sequence[Window], proposed: Sequence[float], apart: float) -> list[float]:
    """Return the best axes that are `apart` from each other, and not among the `proposed`."""
    peaks = sorted((peak for window in windows for peak in _peaks(window)), reverse=True)
    found: list[float] = []
    for _, center in peaks:
        if all(abs(center - other) > apart for other in found):
            found.append(center)
    return [c for c in found[:_FINALISTS] if all(abs(c - other) > apart / 2 for other in proposed)]


def _peaks(window: Window) -> Iterator[tuple[float, float]]:
    """Yield the evidence and the place of the best axes by the low frequencies."""
    bins = window.views.shape[1]
    for middle, reach in window.searches():
        width = 2 * min(middle, bins - 1 - middle)
        step = max(width / (8 * _LOW), 2 * _STEPS[0])
        centers = np.arange(middle - reach, middle + reach + step, step)
        evidence = window.spectra(middle, high=0).for_axes(centers)
        yield from ((evidence[k], centers[k]) for k in signal.find_peaks(evidence)[0])


def _refined(window: Window, center: float, reach: float) -> ScoredAxis:
    """Find the best axis within `reach` of `center`, by all frequencies."""
    bins = window.views.shape[1]
    error = 0.0
    for step in _STEPS:
        centers = np.clip(center + np.arange(-reach, reach + step, step), 0, bins - 1)
        spectra = window.spectra(center, _HIGH)
        evidence = spectra.for_axes(centers)
        center = float(centers[evidence.argmax()])
        weights = np.exp((evidence - evidence.max()) / _TEMPERING)
        error = max(error, np.sqrt(np.average((centers - center) ** 2, weights=weights)))
        reach = 2 * step
    return ScoredAxis(center, float(error), float(evidence.max()))
