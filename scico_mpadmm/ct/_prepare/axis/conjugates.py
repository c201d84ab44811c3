"""Comparing the two measurements of each line, which shows a fan that nobody has stated.

The ray that slants by γ from the one through the axis is met again, from its other end and on the
other side of the axis, after the scanner has turned by π − 2γ. In a parallel beam every γ is 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from ..._projectors.arc import covered_arc
from ..._projectors.lengths import Rays
from ..._shapes import PerView, Sinogram
from ..gaps import bin_detector, filled, with_gaps
from ..outliers import sample_views

#: The share of another geometry's misfit, below which one is clearly the better.
CLEARLY_LESS = 0.5
#: The arc, on less than which too few lines are measured twice.
LEAST_ARC = np.deg2rad(200)

_FEWEST_VIEWS = 16
_MOST_VIEWS = 180
_COARSE_BINS = 128
_BLUR = 1.0  # views and bins; without it, interpolation would gain by smoothing the noise
_FEWEST_PAIRS = 0.02  # share of the values that must have a partner
_FAINTEST = 1e-3  # share of the views' variance, below which their changes mean nothing
_WIDTHS = np.array([0.08, 0.2, 0.4, 0.7])  # of the detector over its distance, that are tried first
_LEAST_ERROR = 0.5  # bins by which a fan must move the detector's end, to matter
_FITS = 0.25  # the most misfit of a geometry that explains the views


class Fan(NamedTuple):
    """A fan that the views show: the `distance` of its detector and its `center`, in bins."""

    distance: float
    center: float


def mirror_misfit(sinogram: Sinogram, angles: PerView, rays: Rays, center: float) -> float:
    """Return how much opposite rays differ: 0 if not at all, about 1 if unrelated, else NaN."""
    pairs = _Pairs.of(sinogram, angles)
    return np.nan if pairs is None else pairs.misfit(center, rays)


def unstated_fan(sinogram: Sinogram, angles: PerView) -> Fan | None:
    """Return the fan that explains opposite views clearly better than any parallel beam does."""
    pairs = _Pairs.of(sinogram, angles)
    if pairs is None:
        return None
    bins = sinogram.shape[1]

    def misfit(center: float, width: float) -> float:
        rays = Rays(bins / width) if width else Rays()
        return float(np.nan_to_num(pairs.misfit(center, rays), nan=np.inf))

    centers = pairs.likely_centers()
    _, center, width = min((misfit(c, w), c, w) for c in centers for w in [0, *_WIDTHS, *-_WIDTHS])
    steps = [[center, width], [center + pairs.factor, width], [center, width + _WIDTHS[0]]]
    options = {"initial_simplex": steps, "maxfev": 50, "xatol": 0.01}
    fan = optimize.minimize(lambda p: misfit(*p), steps[0], method="Nelder-Mead", options=options)
    center, width = fan.x
    if fan.fun > _FITS or abs(width) * bins / 8 < _LEAST_ERROR:
        return None
    nearby = center + pairs.factor * np.linspace(-2, 2, 17)
    parallel = min(misfit(c, 0) for c in [*nearby, *centers])
    is_clear = fan.fun + _FAINTEST < CLEARLY_LESS * parallel
    return Fan(bins / abs(width), float(center)) if is_clear else None


class _Pairs(NamedTuple):
    """Coarse views at even angles, whose bins are wider by a `factor`.

    On a full turn their mean is taken off, and with it the detector's stripes.
    """

    changes: Sinogram
    step: float
    is_full: bool
    factor: int

    @classmethod
    def of(cls, sinogram: Sinogram, angles: PerView) -> "_Pairs | None":
        """Return those of a scan, if it measures lines twice and its views change."""
        factor = -(-sinogram.shape[1] // _COARSE_BINS)
        views, angles = sample_views(bin_detector(with_gaps(sinogram), factor), angles, _MOST_VIEWS)
        if len(views) < _FEWEST_VIEWS or (arc := covered_arc(angles)).span < LEAST_ARC:
            return None
        views = ndimage.median_filter(filled(views), (1, 3), mode="nearest")
        places, step = np.linspace(
            0, 2 * np.pi if arc.full else arc.span, len(views), endpoint=not arc.full, retstep=True
        )
        columns = [np.interp(places, arc.positions, z, period=2 * np.pi) for z in views.T]
        ends = "wrap" if arc.full else "nearest", "nearest"
        even = ndimage.gaussian_filter(np.transpose(columns), _BLUR, mode=ends)
        mean = even.mean(axis=0)
        if np.var(even - mean) <= _FAINTEST**2 * np.var(even):
            return None
        return cls(even - mean if arc.full else even, float(step), arc.full, factor)

    def likely_centers(self) -> list[float]:
        """Return the few bins, before binning, about which the views' power is most symmetric."""
        power = self.changes.std(axis=0)
        ones = np.ones_like(power)
        alike = np.convolve(power, power) / (np.convolve(power**2, ones) + 0.01 * power @ power)
        peaks = np.flatnonzero(alike == ndimage.maximum_filter1d(alike, 5))
        best = peaks[np.argsort(-alike[peaks])[:3]] / 2
        return ((best + 0.5) * self.factor - 0.5).tolist()

    def misfit(self, center: float, rays: Rays) -> float:
        """Return the share of their variance by which partners differ, or NaN if there are few."""
        views, bins = self.changes.shape
        rays = rays.binned(self.factor)
        center = (center + 0.5) / self.factor - 0.5
        offsets = np.arange(bins) - center
        lines = rays.lines(offsets)
        across = np.interp(-lines, lines, np.arange(bins), left=np.nan, right=np.nan)
        turn = np.pi - 2 * (rays.slants(offsets) - rays.slants(np.zeros(())))
        later = (np.arange(views)[:, None] + turn / self.step) % (2 * np.pi / self.step)
        has_partner = np.isfinite(across) & (self.is_full | (later <= views - 1))
        if has_partner.mean() < _FEWEST_PAIRS:
            return np.nan
        at = later[has_partner], np.broadcast_to(across, later.shape)[has_partner]
        own = self.changes[has_partner]
        partners = ndimage.map_coordinates(self.changes, at, order=1, mode="grid-wrap")
        floor = _FAINTEST * np.var(self.changes)  # so that air does not match air
        return float((np.var(own - partners) + floor) / (np.var(own) + np.var(partners) + floor))
