"""The two ways to show views to the evidence, and the search for its peaks along the detector."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from .._projectors.arc import covered_arc
from .evidence import Spectra

LOW = 24  # frequencies, from the lowest on, by which axes are proposed
HIGH = 24  # more of them, spread up to the highest, by which those are judged
_HIGHEST = 0.7 * np.pi  # radians a bin; beyond it a detector's aliasing has too large a part
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples scatter evenly between whole numbers
_FINALISTS = 3  # of the axes that the low frequencies suggest
_SHRINKING = 0.6  # of the overlap of opposite views, from one search to the next
_NARROWEST = 2.5  # bins from the axis to the detector's end
_NARROWEST_OF_ARC = 0.1  # the same as a share of the detector, on less than a full turn
_TAPERED = 0.25  # the share of an overlap in which it fades out
_STEPS = 0.2, 0.02  # bins between the axes that are tried, at first and around the best
_TEMPERING = 3  # the frequencies are not independent, so the evidence overstates a peak's sharpness


class Verdict(NamedTuple):
    """An axis, in bins, with its standard error and its evidence."""

    center: float
    error: float
    evidence: float


class Whole(NamedTuple):
    """The views that hold the whole object, without the level of their air."""

    views: NDArray
    angles: NDArray

    def spectra(self, center: float, high: int) -> Spectra:
        """Return those for axes near `center`, with `high` frequencies beyond the low ones."""
        return Spectra(self.views, self.angles, _frequencies(self.views.shape[1], high))

    def searches(self) -> Iterator[tuple[float, float]]:
        """Yield the middle and the reach of each stretch in which axes are looked for."""
        middle = (self.views.shape[1] - 1) / 2
        yield middle, middle


class Overlap(NamedTuple):
    """All views, cut to the bins whose mirror images about the axis are on the detector too."""

    views: NDArray
    angles: NDArray

    def spectra(self, center: float, high: int) -> Spectra:
        """Return those for axes near `center`, with `high` frequencies beyond the low ones."""
        bins = self.views.shape[1]
        reach = max(min(center, bins - 1 - center) + 1, _NARROWEST)
        place = (np.arange(bins) - center) / reach
        taper = np.sin(np.pi / 2 * np.clip((1 - np.abs(place)) / _TAPERED, 0, 1)) ** 2
        views = self.views - (self.views @ taper / taper.sum())[:, None]
        # Any smooth profile is symmetric about its peak, so that is no sign of an axis.
        trend = np.polyval(np.polyfit(place, views.mean(axis=0), 2, w=np.sqrt(taper)), place)
        return Spectra((views - trend) * taper, self.angles, _frequencies(2 * reach, high))

    def searches(self) -> Iterator[tuple[float, float]]:
        """Yield the middle and the reach of each stretch in which axes are looked for."""
        bins = self.views.shape[1]
        narrowest = _NARROWEST if covered_arc(self.angles).full else _NARROWEST_OF_ARC * bins
        reach = (bins - 1) / 2
        while reach > narrowest:
            for center in {reach, bins - 1 - reach}:
                yield center, (1 - _SHRINKING) * reach
            reach *= _SHRINKING


Reading = Whole | Overlap


def _frequencies(length: float, high: int) -> NDArray:
    """Return the lowest harmonics of `length` bins, and up to `high` more."""
    count = max(1, int(_HIGHEST * length / (2 * np.pi)))
    harmonics = np.r_[1 : min(count, LOW) + 1, np.geomspace(min(count, LOW), count, high).round()]
    # True harmonics would not tell an axis from one that is half the length away.
    harmonics = np.unique(harmonics)
    return 2 * np.pi / length * (harmonics + harmonics**2 * _GOLDEN % 1 - 0.5)


def best_reading(readings: Sequence[Reading], center: float, reach: float) -> Verdict:
    """Return the best axis within `reach` of `center`, in whichever reading shows it best."""
    return max(
        (refined(reading, center, reach) for reading in readings),
        key=lambda verdict: verdict.evidence,
    )


def finalists(readings: Sequence[Reading], proposed: Sequence[float], apart: float) -> list[float]:
    """Return the best axes that are `apart` from each other, and not among the `proposed`."""
    peaks = sorted((peak for reading in readings for peak in _peaks(reading)), reverse=True)
    found: list[float] = []
    for _, center in peaks:
        if all(abs(center - other) > apart for other in found):
            found.append(center)
    return [c for c in found[:_FINALISTS] if all(abs(c - other) > apart / 2 for other in proposed)]


def _peaks(reading: Reading) -> Iterator[tuple[float, float]]:
    """Yield the evidence and the place of the best axes by the low frequencies."""
    bins = reading.views.shape[1]
    for middle, reach in reading.searches():
        width = 2 * min(middle, bins - 1 - middle)
        step = max(width / (8 * LOW), 2 * _STEPS[0])
        centers = np.arange(middle - reach, middle + reach + step, step)
        evidence = reading.spectra(middle, high=0).for_axes(centers)
        yield from ((evidence[k], centers[k]) for k in signal.find_peaks(evidence)[0])


def refined(reading: Reading, center: float, reach: float) -> Verdict:
    """Find the best axis within `reach` of `center`, by all frequencies."""
    bins = reading.views.shape[1]
    error = 0.0
    for step in _STEPS:
        centers = np.clip(center + np.arange(-reach, reach + step, step), 0, bins - 1)
        spectra = reading.spectra(center, HIGH)
        evidence = spectra.for_axes(centers)
        center = float(centers[evidence.argmax()])
        weights = np.exp((evidence - evidence.max()) / _TEMPERING)
        error = max(error, np.sqrt(np.average((centers - center) ** 2, weights=weights)))
        reach = 2 * step
    return Verdict(center, float(error), float(evidence.max()))
