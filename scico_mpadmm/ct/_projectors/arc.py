"""The part of the circle that a scan's views cover."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._shapes import PerView


class Arc(NamedTuple):
    """The shortest arc that holds all the views. Everything is in radians."""

    start: float
    span: float
    step: float  # between neighbouring views, on average
    full: bool  # whether the views go all the way round
    positions: NDArray  # of each view, from the start
    shares: NDArray  # of each view in the arc, which is half the way to either neighbour


def covered_arc(angles: PerView) -> Arc:
    """Find the arc of `angles` that are in any order, and may repeat or go round several times."""
    turned = np.asarray(angles, float) % (2 * np.pi)
    order = np.argsort(turned)
    gaps = np.diff(turned[order], append=turned[order[0]] + 2 * np.pi)
    last = int(np.argmax(gaps)) + 1
    order, gaps = np.roll(order, -last), np.roll(gaps, -last)
    span = float(gaps[:-1].sum())
    full = bool(gaps[-1] < min(0.7 * np.pi, 2.5 * gaps[:-1].max(initial=0)))
    step = span / np.count_nonzero(gaps[:-1] > 1e-6 * span) if span else np.pi
    if not full:
        gaps[-1] = step
    shares = np.empty_like(gaps)
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    start = float(turned[order[0]])
    return Arc(start, span, float(step), full, (turned - start) % (2 * np.pi), shares)
