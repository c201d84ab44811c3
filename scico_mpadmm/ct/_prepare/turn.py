"""Telling from a sinogram without angles whether its views cover a half or a full turn.

After a full turn the first view comes again, and after a half turn its mirror image.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from .despeckle import cleaned, filled, noise_level, sample_views, with_gaps
from .opposites import best_shift, mirror_shift

_HALF = 180  # degrees
_FULL = 360

_FEWEST_VIEWS = 8  # with fewer, a neighbouring view is as unlike the first as any other
_PAIRS = 12  # of views half the scan apart
_FINE_STEP = 3  # degrees; up to this, noise may hide whether the last view is the end point
_END_PARTS = 12  # the views of an end reach into about one such part of the scan
_NEARBY_PARTS = 48  # views one such part apart are near: 4 degrees of a half turn
_DETAILS = 200  # across the detector; anything finer is blurred away with the noise
_ROUNDING = 1e-8  # share of the views' variance below which a difference means nothing

# Differences between views, as `_Sample.difference` measures them: 1 is that of unrelated views.
_LOOSEST_MATCH = 0.5  # however fast the views change, more than this is no match
_MIRROR_MATCH = 0.1  # a mirror image is interpolated, so this matches however slowly they change
_OPPOSITE_MATCH = 0.25  # the pairs may miss their opposites by half a step
_NEGLIGIBLE = 1e-3

_COMPARABLE = 3  # a difference under this many times another is of its order
_CLEARLY_WORSE = 4  # and one over this many times another is not
_CENTROID_ERROR = 0.05  # bins by which centroids leave their sinusoid even on the right turn


@dataclass(frozen=True)
class _Sample:
    """The few views by which a scan is judged, cleaned and blurred.

    Attributes:
        views: The number of views in the whole scan.
        head: The views 0, 1 and some ever later ones.
        tail: The same, counted from the end.
        nearby: The place, in those two, of a view that is near the end.
        early: Views spread over the first half of the scan.
        late: The views half the scan after those.
        places: The indices in the scan of `early` and then `late`.
        raw: The views at `places` as they were measured.
        least: The least mean squared difference between views that is more than rounding.
        by_noise: The mean squared difference that noise makes between two views.
    """

    views: int
    head: NDArray
    tail: NDArray
    nearby: int
    early: NDArray
    late: NDArray
    places: NDArray
    raw: NDArray
    least: float
    by_noise: float

    def changes(self) -> bool:
        """Tell whether the views change by more than their noise as the object turns."""
        unrelated = np.roll(self.late, _PAIRS // 2, axis=0)
        return _apart(self.early, unrelated) - 2 * self.by_noise > self.least > 0

    def difference(self, first: NDArray, second: NDArray) -> float:
        """Compare views, in units of how unrelated ones differ."""
        return self.mirror_difference(first, second[:, ::-1], 0)

    def mirror_difference(self, first: NDArray, second: NDArray, shift: float | None) -> float:
        """Compare views likewise, `second` mirrored and moved by `shift`; infinity without one."""
        if shift is None:
            return np.inf
        unit = self.least
        for lag in (0, _PAIRS // 2):
            unrelated = np.roll(self.late, lag, axis=0)[:, ::-1]
            unit = max(_apart(*_mirrored(self.early, unrelated, shift)), unit)
        return _apart(*_mirrored(first, second, shift)) / unit


class _Turn(NamedTuple):
    """The turn that the views close."""

    degrees: int
    closed: bool | None  # whether the last view is the end point; None if it does not show that


def infer_turn(sinogram: ArrayLike) -> tuple[NDArray, str] | None:
    """Infer the angles of evenly spaced views that cover a half or a full turn.

    Args:
        sinogram: Line integrals of (views, bins): all the views, in the order of the scan. The
            mean of several detector rows serves as well as one.

    Returns:
        The angles in radians from 0, with the end point if the last view repeats the first, and a
        sentence that says so. ``None`` if the views close neither turn or fit both, as those of a
        limited arc, of a round object and of air do.
    """
    sample = _take_sample(with_gaps(sinogram))
    if sample is None or not sample.changes():
        return None
    turn = _find_turn(sample)
    if turn is None:
        return None
    closed, reason = _settle_end_point(sample, turn)
    degrees = np.linspace(0, turn.degrees, sample.views, endpoint=closed)
    kind = "full" if turn.degrees == _FULL else "half"
    note = f"Angles: 0 to {degrees[-1]:.5g} degrees, a {kind} turn, as {reason}."
    return np.deg2rad(degrees), note


def _take_sample(data: NDArray) -> _Sample | None:
    """Choose the views to compare; ``None`` if there are too few, or one is mostly unmeasured."""
    views, bins = data.shape
    if views < _FEWEST_VIEWS:
        return None
    doublings = max(1, int(np.log2(views / _END_PARTS)) + 1)
    ends = np.r_[0, 1, 1 + 2 ** np.arange(doublings)]
    spread = np.arange(_PAIRS) * (views // 2) // _PAIRS
    places = np.r_[spread, spread + views // 2]
    chosen = data[np.r_[ends, -1 - ends, places]]
    usable, _ = sample_views(chosen, np.zeros(len(chosen)), len(chosen))
    if len(usable) < len(chosen):
        return None

    blur = max(1, bins / _DETAILS)
    smooth = ndimage.gaussian_filter1d(cleaned(chosen), blur, axis=1)
    head, tail, early, late = np.split(smooth, np.cumsum([len(ends), len(ends), _PAIRS]))
    noise = noise_level(filled(chosen))
    return _Sample(
        views=views,
        head=head,
        tail=tail,
        nearby=int(np.searchsorted(ends, max(1, views // _NEARBY_PARTS))),
        early=early,
        late=late,
        places=places,
        raw=data[places],
        least=_ROUNDING * float(np.var(smooth)),
        by_noise=noise**2 / (np.sqrt(np.pi) * blur),  # as `_apart` measures it after the blur
    )


def _find_turn(sample: _Sample) -> _Turn | None:
    """Tell which turn the views close; ``None`` if neither, or if they fit both."""
    first = sample.head[:1]
    last = sample.tail[:1]
    neighbours = np.array([sample.head[sample.nearby], sample.tail[sample.nearby]])
    near = sample.difference(np.r_[first, last], neighbours)
    match = min(_COMPARABLE * near, _LOOSEST_MATCH)
    repeats = sample.difference(first, last)
    shift = best_shift(first, last[:, ::-1])
    mirrors = sample.mirror_difference(first, last, shift)

    # A symmetric first view closes both turns. Only on a full one does each have its opposite.
    axis = mirror_shift(sample.early, sample.late[:, ::-1], narrow=repeats < match)
    opposites = sample.mirror_difference(sample.early, sample.late, axis)
    opposed = opposites < _OPPOSITE_MATCH
    if opposed and _may_be_square(sample, opposites):
        return None
    if opposed and mirrors < match:  # a round object that swings out and back is nearly opposed
        opposed = _swings_through_full_turn(sample)

    if repeats < match and (opposed or mirrors > _CLEARLY_WORSE * repeats + near):
        return _Turn(_FULL, _is_same_view(sample.head, sample.tail, sample.by_noise))
    if shift is not None and mirrors < max(match, _MIRROR_MATCH) and not opposed:
        head, tail = _mirrored(sample.head, sample.tail, shift)
        return _Turn(_HALF, _is_same_view(head, tail, sample.by_noise, movable=True))
    return None


def _may_be_square(sample: _Sample, opposites: float) -> bool:
    """Tell whether views that have their `opposites` may yet be half a turn of a square.

    That is like a full turn of some other object, but its pairs also match without the mirror.
    """
    unmirrored = sample.difference(sample.early, sample.late)
    alike = unmirrored < _COMPARABLE * opposites + _NEGLIGIBLE
    return alike and not _is_oblong(sample.early, sample.late)


def _swings_through_full_turn(sample: _Sample) -> bool:
    """Tell whether the path of the centroids fits a full turn about as well as a half one."""
    pairs = np.r_[sample.early, sample.late]
    progress = sample.places / (sample.views - 0.5)  # midway between having an end point and not
    half = _off_sinusoid(pairs, progress, _HALF)
    full = _off_sinusoid(pairs, progress, _FULL)
    return full < _COMPARABLE * half + _CENTROID_ERROR


def _settle_end_point(sample: _Sample, turn: _Turn) -> tuple[bool, str]:
    """Tell whether the last view is the end point, and why the views are taken for this turn."""
    first = "the first mirrored" if turn.degrees == _HALF else "the first"
    if turn.closed is not None:
        relation = "is" if turn.closed else "leads on to"
        return turn.closed, f"the last view {relation} {first}"
    reason = f"the last view is like {first}"
    closed = _swings_to_end(filled(sample.raw), sample.places, sample.views, turn.degrees)
    if closed is not None:
        return closed, reason
    if _has_round_step(turn.degrees, sample.views):
        return True, f"{reason}, and that makes the step a round number"
    return False, reason


def _apart(first: NDArray, second: NDArray) -> float:
    """Return the mean squared difference of views, but for their levels, which a beam changes."""
    return float(np.var(first - second, axis=-1).mean())


def _mirrored(first: NDArray, second: NDArray, shift: float) -> tuple[NDArray, NDArray]:
    """Return what `first` shares with the mirror image of `second`, moved by `shift` bins."""
    bins = first.shape[1]
    shared = np.abs(np.arange(bins) - shift - (bins - 1) / 2) <= (bins - 1) / 2
    moved = ndimage.shift(second[:, ::-1], (0, shift), mode="nearest")
    return first[:, shared], moved[:, shared]


def _off_sinusoid(chosen: NDArray, progress: NDArray, turn: float) -> float:
    """Return how far, in bins, the centroids of some views are from turning about an axis."""
    shadows = chosen - chosen.min(axis=1, keepdims=True)
    centroids = shadows @ np.arange(chosen.shape[1]) / np.maximum(shadows.sum(axis=1), 1e-300)
    angles = np.deg2rad(turn) * progress
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.std(centroids - design @ np.linalg.lstsq(design, centroids)[0]))


def _swings_to_end(chosen: NDArray, places: NDArray, views: int, turn: float) -> bool | None:
    """Tell from the path of the centroids whether the last view ends the turn, if that is clear."""
    closed, short = (_off_sinusoid(chosen, places / (views - k), turn) for k in (1, 0))
    return None if max(closed, short) <= 1.5 * min(closed, short) + 1e-4 else closed < short


def _has_round_step(turn: float, views: int) -> bool:
    """Tell whether a fine step is a round number of degrees only with the end point included."""
    closed, short = (100 * turn % steps == 0 for steps in (views - 1, views))
    return closed and not short and turn <= _FINE_STEP * (views - 1)


def _is_oblong(early: NDArray, late: NDArray) -> bool:
    """Tell whether the width of the shadow changes, and in the same way in both halves."""
    weights = np.linspace(-1, 1, early.shape[1]) ** 2
    first, second = early @ weights, late @ weights
    return bool(np.var(first + second) > 10 * np.var(first - second) + (0.02 * first.mean()) ** 2)


def _is_same_view(
    head: NDArray, tail: NDArray, by_noise: float, movable: bool = False
) -> bool | None:
    """Tell whether the last view is the first again or a step before it; ``None`` if unclear.

    Args:
        head: The views 0, 1 and some later ones.
        tail: The same, counted from the end.
        by_noise: The mean squared difference that noise makes between two views.
        movable: Whether `tail` may be out of place along the detector, so that only changes of
            shape count.
    """
    onward = head[2:] - head[1]
    before = tail[1] - tail[2:]
    changes = np.vstack([head[0] - tail[0], head[1] - head[0], tail[0] - tail[1], onward, before])
    ignored = [np.ones(head.shape[1])]
    if movable:
        ignored.append(np.gradient(head[0] + tail[0]))
    size = np.sum(changes[1:3] ** 2)
    changes -= changes @ np.linalg.pinv(ignored) @ ignored
    seam, first, last = changes[:3]
    if first @ first + last @ last < 0.1 * size:
        return None  # the views only move, so a step is like a shift of the axis
    step = min(first @ first, last @ last)
    if seam @ seam < 0.55 * step:
        return True
    # Noise hides so small a step, unless it is measured along the way that the views change.
    lengths = np.linalg.norm(changes[3:], axis=1, keepdims=True)
    onward, before = np.split(changes[3:] / np.where(lengths > 0, lengths, 1), 2)
    best = np.argmax(agreement := np.sum(onward * before, axis=1))
    steps = first @ before[best] + last @ onward[best]
    noise = np.sqrt(seam @ seam / len(seam) * 3.5 * max(1, len(seam) / 200))
    if agreement[best] <= 0.4 or steps <= 4 * noise:
        return False if step > 4 * by_noise * len(seam) else None
    return bool(abs(seam @ (onward + before)[best]) < 0.4 * steps)
