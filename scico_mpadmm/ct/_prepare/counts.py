"""Detector counts: telling them from line integrals, finding those without a beam, and normalising.

Opposite views agree whichever the values are, so they are scored on what else a scan must show.
The signs add up, except that values which are largely zero or negative are never counts.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._shapes import AnyShape, PerBin, PerView, Sinogram, Sinograms
from .gaps import finite_mean

# A pixel whose response to the open beam is below this share of its row's is dead.
_DEAD_RESPONSE = 0.01

#: The score, either way, from which the kind of values is taken to be sure.
SURE = 2.0

_FEWEST_BINS = 8
_SAMPLED_VIEWS = 50
_MOST_ATTENUATION = 50  # far beyond any line integral that can be measured
_MOST_TRANSMISSION = 1.1
_TOO_BRIGHT = 3  # times the detector's ends
_LEVEL_SUM = 0.01  # of the variance of the views' changes, up to which their sums count as level
_WIDEST_BORDER = 0.15  # of the detector
_KNEE = 0.03  # of a border's depth, by which the beam may still rise behind it
_BEAM_OFF = 0.25  # of the usual signal, and of that of the view next to the dark ones


def line_integrals(counts: Sinograms, flats: Sinograms | None, darks: Sinograms | None) -> NDArray:
    """Normalise each row of `counts` by the means of its frames. All are (rows, frames, bins)."""
    flat, dark = ([None] * len(counts) if f is None else finite_mean(f, 1) for f in (flats, darks))
    return np.array([normalize(*row) for row in zip(counts, flat, dark, strict=True)])


def normalize(counts: Sinogram, flat: PerBin | None, dark: PerBin | None) -> NDArray:
    """Compute the line integrals ``-log((counts - dark) / (flat - dark))`` of one sinogram.

    Args:
        counts: Detector readings, (views, bins).
        flat: Reading of each bin in the open beam. If ``None``, the brighter end of the detector
            is taken to see the open beam.
        dark: Reading of each bin with the beam off. If ``None``, zero.

    Returns:
        Line integrals, with NaN at dead pixels, at readings that are not finite, and at those at
        or below the dark level.
    """
    level = 0.0 if dark is None else dark
    return attenuation(counts.astype(np.float64) - level, open_beam(counts, flat, level))


def open_beam(counts: Sinogram, flat: PerBin | None, dark: PerBin | float) -> PerBin | float:
    """Return what it gives above the `dark` level: by the `flat`, or else by the brighter end."""
    if flat is None:
        return _brighter_end(_measured(counts.astype(np.float64) - dark))
    return _without_dead_pixels(flat - dark)


def attenuation(signal: AnyShape, beam: AnyShape | float) -> NDArray:
    """Return ``-log(signal / beam)`` in their precision, with NaN where there is no signal."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return -np.log(_measured(signal) / beam)


def _measured(signal: AnyShape) -> NDArray:
    return np.where(np.isfinite(signal) & (signal > 0), signal, np.nan)


def _without_dead_pixels(beam: PerBin) -> NDArray:
    lit = np.isfinite(beam) & (beam > 0)
    floor = _DEAD_RESPONSE * np.median(beam[lit]) if lit.any() else 0.0
    return np.where(lit & (beam > floor), beam, np.nan)


def _brighter_end(signal: Sinogram) -> float:
    live = signal[:, np.isfinite(signal).any(axis=0)]
    if not live.size:
        return np.nan
    width = max(2, live.shape[1] // 50)
    return float(max(np.nanmedian(live[:, :width]), np.nanmedian(live[:, -width:])))


class Unlit(NamedTuple):
    """Which views were taken with the beam off, and which bins lie in the shadow of slits."""

    views: NDArray
    bins: NDArray

    def blank(self, counts: Sinograms, views: range) -> NDArray:
        """Put NaN in their place, in `counts` of (rows, `views`, bins)."""
        mask = self.views[views, None] | self.bins
        return np.where(mask, np.nan, counts) if mask.any() else counts


def find_unlit(counts: Sinograms, with_flats: bool) -> Unlit:
    """Find them in counts of (rows, views, bins). Flats hold the shadow of the slits already."""
    mean = finite_mean(counts, 0)
    off = _beam_off(finite_mean(mean, 1))
    shaded = np.zeros(mean.shape[1], bool)
    if not with_flats and len(shaded) >= 2 * _FEWEST_BINS:
        profile = finite_mean(mean[~off], 0)
        shaded[: _border(profile)] = True
        shaded[len(shaded) - _border(profile[::-1]) :] = True
    return Unlit(off, shaded)


def score_as_counts(sinograms: Sinograms, usually_counts: bool) -> tuple[float, bool]:
    """Score a sample of (rows, views, bins): above zero for counts, and below for line integrals.

    Returns:
        The score, and whether the sample shows any object, for which it would matter.
    """
    values = sinograms.astype(float)
    unlit = find_unlit(values, with_flats=False)
    lit = values[:, ~unlit.views][..., ~unlit.bins]
    known = lit[np.isfinite(lit)]
    if not known.size:
        return float(usually_counts), False
    if np.percentile(known, 25) <= 0:  # as counts never are
        return -np.inf, True
    of_ends = _by_the_ends(values[:, ~unlit.views].reshape(-1, len(unlit.bins)), unlit.bins)
    score = float(usually_counts) + _by_the_numbers(known) + (of_ends or 0.0) + _by_the_sums(lit)
    return score, of_ends is not None


def _by_the_numbers(values: AnyShape) -> float:
    """Counts are whole or large. Transmissions reach 1, and no further."""
    lowest, top = np.percentile(values, [2, 99])
    if lowest < 0:
        return -SURE
    if np.all(values % 1 == 0):
        return 1.75 * SURE
    if top > _MOST_ATTENUATION:
        return SURE / 2
    return -1.5 * SURE if top > _MOST_TRANSMISSION else -SURE / 4


def _by_the_ends(views: Sinogram, shaded: PerBin) -> float | None:
    """Air is the top of counts, and the zero of line integrals. ``None`` if all is level."""
    profile = finite_mean(views, 0)
    live = ~shaded & np.isfinite(profile)
    lit = profile[live]
    if lit.size < _FEWEST_BINS:
        return None
    low, high = np.percentile(lit, [3, 97])
    noise = np.median(np.abs(np.diff(lit)))
    if high - low <= 5 * noise:
        return None
    width = max(2, lit.size // 20)
    some = np.nan_to_num(views[:: -(-len(views) // _SAMPLED_VIEWS), live])
    some = ndimage.median_filter(some, (1, 2 * width + 1))
    top = max(high, np.median(some.max(axis=1)))
    score = 0.0
    for order in (1, -1):
        side = lit[::order]
        outer, inner = np.median(side[:width]), np.median(side[width : 2 * width])
        is_level = abs(outer - inner) < 0.03 * (top - low) + noise
        height = (outer - low) / (top - low)
        is_zero = np.nanmin(np.abs(profile[::order][:width]), initial=np.inf) < 0.003 * high
        # Behind a black border there is air, which stands still, or else the zero is itself air.
        is_still = np.std(some[:, ::order][:, width]) < 0.05 * (top - low)
        if is_level and height > 0.85 and (is_still or not is_zero):
            score += 1.5 * SURE
        elif is_zero:
            score -= 5 * SURE
        elif height < 0.25:
            score -= 0.75 * SURE if is_level else SURE / 2
        elif height > 0.75:
            score += SURE / 4
    return score + _as_bright_object(some)


def _as_bright_object(views: Sinogram) -> float:
    """Nothing is far brighter than the open beam, which without flats the ends must show."""
    ground = np.median(views[:, [0, -1]], axis=0).max()
    top = np.median(views.max(axis=1))
    if not top > _TOO_BRIGHT * ground > 0:
        return 0.0
    # Unless the beam is narrower than the detector. Its edges would stand still, and leave a doubt.
    is_bright = views > ground + (top - ground) / 4
    outline = np.array([side.argmax(axis=1) for side in (is_bright, is_bright[:, ::-1])])
    moves = np.ptp(np.percentile(outline, [10, 90], axis=1), axis=0).max() > 1
    return -3 * SURE if moves else -SURE


def _by_the_sums(values: Sinograms) -> float:
    """The views of a whole object keep their sum, but only as line integrals."""
    if not (values > 0).all():
        return 0.0

    def unevenness(version: Sinograms) -> float:
        change = version - version.mean(axis=1, keepdims=True)
        return float(np.mean(change.mean(axis=2) ** 2) / (np.mean(change**2) or np.nan))

    plain, logarithmic = unevenness(values), unevenness(np.log(values))
    if not 8 * min(plain, logarithmic) < min(max(plain, logarithmic), 8 * _LEVEL_SUM):
        return 0.0
    return SURE if logarithmic < plain else -SURE


def _beam_off(signals: PerView) -> NDArray:
    """Find the runs of dark views that begin or end at once, as no object's shadow does."""
    signals = np.nan_to_num(signals)
    usual = np.median(signals)
    off = np.zeros(len(signals), bool)
    runs, _ = ndimage.label((signals < _BEAM_OFF * usual) & (usual > 0))
    for (run,) in ndimage.find_objects(runs):
        beside = signals[max(run.start - 1, 0) : run.stop + 1]
        off[run] = signals[run].max() < _BEAM_OFF * beside.max()
    return off


def _border(profile: PerBin) -> int:
    """Return the width of a dark start that ends in a knee, where a tube's wall would fade out."""
    top = np.nanmax(profile, initial=0)
    if not top > 0:
        return 0
    floored = np.fmax(profile, top / 1000)
    logs = ndimage.median_filter(np.log(floored), 5, mode="nearest")
    noise = np.median(np.abs(np.diff(np.log(floored))))
    for width in range(1, int(_WIDEST_BORDER * len(profile))):
        depth = logs[width] - logs[0]
        behind = np.median(logs[width : 2 * width + 8][-width:])
        if depth > np.log(2) and behind - logs[width] < _KNEE * min(depth, 1) + noise:
            # If there is nothing else to see, it is the object, near an axis at the end.
            return width if np.ptp(logs[width:]) > 5 * noise else 0
    return 0
