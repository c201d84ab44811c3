"""Telling from a sinogram without angles whether its views cover a half or a full turn.

After a full turn the first view comes again, and after a half turn its mirror image.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from .center import common_center
from .despeckle import cleaned, sample_views, with_gaps
from .opposites import best_shift

_FEWEST_VIEWS = 8
_PAIRS = 12  # of views half the scan apart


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
    stride, reach = max(1, views // 60), max(2, views // 36)
    ends = np.array([0, 1, 1 + stride, reach])
    spread = np.arange(_PAIRS) * (views // 2) // _PAIRS
    chosen = data[np.r_[ends, -1 - ends, spread, spread + views // 2]]
    if len(sample_views(chosen, np.zeros(len(chosen)), len(chosen))[0]) < len(chosen):
        return None
    smooth = ndimage.gaussian_filter1d(cleaned(chosen), max(1, data.shape[1] / 200), axis=1)
    head, tail, early, late = np.split(smooth, np.cumsum([len(ends), len(ends), _PAIRS]))
    near = (_apart(head[0], head[3]) + _apart(tail[0], tail[3])) / 2
    far = max(_apart(early, late), _apart(early, np.roll(early, _PAIRS // 2, axis=0)))
    if not far > 1e-8 * np.var(smooth):
        return None
    limit = min(2 * near, far / 2)
    repeats = _apart(head[0], tail[0])
    mirrors = _apart(*_mirrored(head[:1], tail[:1], best_shift(head[:1], tail[:1, ::-1])))
    # A symmetric first view closes both turns. Only on a full one does each have its opposite.
    opposed = _apart(*_mirrored(early, late, best_shift(early, late[:, ::-1]))) < far / 4
    if opposed and _apart(early, late) < far / 4:
        return None  # the object is symmetric about the axis, and may be so twice over
    if repeats < limit and (opposed or mirrors > 4 * repeats + near):
        turn = 360
    elif mirrors < limit and not opposed:
        turn = 180
        head, tail = _mirrored(head, tail, _shift_of_half_turn(data))
    else:
        return None
    closed = head.size > 0 and _is_same_view(head, tail)
    degrees = np.linspace(0, turn, views, endpoint=closed)
    note = (
        f"Angles: 0 to {degrees[-1]:.5g} degrees, a {'full' if turn == 360 else 'half'} turn, as "
        f"the last view {'is' if closed else 'leads on to'} the first{' mirrored' * (turn == 180)}."
    )
    return np.deg2rad(degrees), note


def _apart(first: NDArray, second: NDArray) -> float:
    """Return the mean squared difference of views, but for their levels, which a beam changes."""
    return float(np.var(first - second, axis=-1).mean()) if first.size else np.inf


def _mirrored(first: NDArray, second: NDArray, shift: float | None) -> tuple[NDArray, NDArray]:
    """Return what `first` shares with the mirror image of `second`, moved by `shift` bins."""
    if shift is None:
        return first[:, :0], second[:, :0]
    bins = first.shape[1]
    shared = np.abs(np.arange(bins) - shift - (bins - 1) / 2) <= (bins - 1) / 2
    moved = ndimage.shift(second[:, ::-1], (0, shift), mode="nearest")
    return first[:, shared], moved[:, shared]


def _shift_of_half_turn(data: NDArray) -> float | None:
    """Return twice the axis's distance from the middle, which the end point hardly changes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            views = sample_views(data, np.linspace(0, np.pi, len(data), endpoint=False), 60)
            return 2 * common_center([views[0]], views[1]) - (data.shape[1] - 1)
        except ValueError:
            return None


def _is_same_view(head: NDArray, tail: NDArray) -> bool:
    """Tell whether the last view is the first again, or a step before it.

    The arguments hold the views 0, 1 and 1 + stride from either end.
    """
    head, tail = (z - z.mean(axis=1, keepdims=True) for z in (head, tail))
    step = (_apart(head[0], head[1]) + _apart(tail[0], tail[1])) / 2
    if _apart(head[0], tail[0]) < 0.15 * step:
        return True
    # Noise hides so small a step, unless it is measured along the way that the views change.
    onward, before = head[2] - head[1], tail[1] - tail[2]
    if onward @ before <= 0.5 * np.linalg.norm(onward) * np.linalg.norm(before):
        return False
    steps = (head[1] - head[0]) @ before + (tail[0] - tail[1]) @ onward
    return bool(abs((head[0] - tail[0]) @ (onward + before)) < 0.4 * steps)
