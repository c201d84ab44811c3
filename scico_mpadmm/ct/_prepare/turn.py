"""Telling from a sinogram without angles whether its views cover a half or a full turn.

After a full turn the first view comes again, and after a half turn its mirror image.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from .despeckle import cleaned, filled, noise_level, sample_views, with_gaps
from .opposites import best_shift, mirror_shift

_FEWEST_VIEWS = 8
_PAIRS = 12  # of views half the scan apart
_FINE_STEP = 3  # degrees; up to this, noise may hide whether the last view is the end point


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
    data = with_gaps(sinogram)
    views = len(data)
    if views < _FEWEST_VIEWS:
        return None
    # The views at either end, ever farther from it, and pairs that are half the scan apart.
    ends = np.r_[0, 1, 1 + 2 ** np.arange(max(1, int(np.log2(views / 12)) + 1))]
    spread = np.arange(_PAIRS) * (views // 2) // _PAIRS
    halves = np.r_[spread, spread + views // 2]
    chosen = data[np.r_[ends, -1 - ends, halves]]
    if len(sample_views(chosen, np.zeros(len(chosen)), len(chosen))[0]) < len(chosen):
        return None
    blur = max(1, data.shape[1] / 200)
    smooth = ndimage.gaussian_filter1d(cleaned(chosen), blur, axis=1)
    head, tail, early, late = np.split(smooth, np.cumsum([len(ends), len(ends), _PAIRS]))
    least = 1e-8 * float(np.var(smooth))
    by_noise = noise_level(filled(chosen)) ** 2 / (np.sqrt(np.pi) * blur)  # as `_apart` measures it
    if not _apart(early, np.roll(late, _PAIRS // 2, axis=0)) - 2 * by_noise > least > 0:
        return None
    nearby = int(np.searchsorted(ends, max(1, views // 48)))

    def closeness(first: NDArray, second: NDArray, shift: float) -> float:
        """Compare views, `second` mirrored, in units of how unrelated ones differ there."""
        unrelated = (
            _mirrored(early, np.roll(late, k, axis=0)[:, ::-1], shift) for k in (0, _PAIRS // 2)
        )
        unit = max(*(_apart(*pair) for pair in unrelated), least)
        return _apart(*_mirrored(first, second, shift)) / unit

    near = closeness(np.r_[head[:1], tail[:1]], np.array([head[nearby], tail[nearby]])[:, ::-1], 0)
    limit = min(3 * near, 0.5)
    repeats = closeness(head[:1], tail[:1, ::-1], 0)
    shift = best_shift(head[:1], tail[:1, ::-1])
    mirrors = np.inf if shift is None else closeness(head[:1], tail[:1], shift)
    # A symmetric first view closes both turns. Only on a full one does each have its opposite.
    axis = mirror_shift(early, late[:, ::-1], narrow=repeats < limit)
    opposites = np.inf if axis is None else closeness(early, late, axis)
    opposed, alike = opposites < 0.25, closeness(early, late[:, ::-1], 0)
    if opposed and alike < 3 * opposites + 1e-3 and not _is_oblong(early, late):
        return None  # half a turn of a square is like a full turn of some other object
    if opposed and mirrors < limit:  # a round object that swings out and back is nearly opposed
        progress = halves / (views - 0.5)
        half, full = (_off_sinusoid(np.r_[early, late], progress, turn) for turn in (180, 360))
        opposed = full < 3 * half + 0.05
    if repeats < limit and (opposed or mirrors > 4 * repeats + near):
        turn, closed = 360, _is_same_view(head, tail, by_noise)
    elif shift is not None and mirrors < max(limit, 0.1) and not opposed:
        turn, closed = 180, _is_same_view(*_mirrored(head, tail, shift), by_noise, movable=True)
    else:
        return None
    reason = f"the last view {'is' if closed else 'leads on to'} the first"
    if closed is None:
        closed = _swings_to_end(filled(chosen[-len(halves) :]), halves, views, turn)
        reason = "the last view is like the first"
    reason += " mirrored" * (turn == 180)
    if closed is None and (closed := _has_round_step(turn, views)):
        reason += ", and that makes the step a round number"
    degrees = np.linspace(0, turn, views, endpoint=bool(closed))
    kind = "full" if turn == 360 else "half"
    note = f"Angles: 0 to {degrees[-1]:.5g} degrees, a {kind} turn, as {reason}."
    return np.deg2rad(degrees), note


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
    onward, before = head[2:] - head[1], tail[1] - tail[2:]
    changes = np.vstack([head[0] - tail[0], head[1] - head[0], tail[0] - tail[1], onward, before])
    ignored = [np.ones(head.shape[1]), *[np.gradient(head[0] + tail[0])] * movable]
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
