"""Telling from a sinogram without angles how far its evenly spaced views turn.

A half and a full turn are always candidates. Others come from the lags at which the views repeat,
or come again mirrored. The evidence picks one.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, signal

from ..._shapes import PerView, Series, Sinogram
from ..gaps import bin_detector, filled, with_gaps
from .search import CLEAR, Views, chosen_views, live_part

_FEWEST_VIEWS = 8  # with fewer, a neighbouring view is as unlike the first as any other
_SAME_TURN = 0.02  # the share within which two candidates differ only in their details
_SHORT_ARCS = 150, 120  # degrees. No view comes again on these, so they can only raise a doubt
_SYMMETRY = 1.5  # the factor in evidence by which a turn must beat one that is half as far
_NEAR_SYMMETRY = 6  # the same if the centroids speak for the shorter one
_OFF_SINUSOID = 1.5  # the factor by which the centroids must fit one period better than another
_LEEWAY = 1.2  # the factor in evidence within which a more usual half turn is preferred
_NEARLY_HALF = 0.95, 1.05  # shares of a half turn's period that are tried beside it
_WHOLE = 0.2  # views, within which a period is taken for a whole number
_REFINEMENTS = 0.012, 0.003, 0.001  # shares of a proposed period by which it is moved
_MOST_MOVES = 8  # by each of those
_FINE_STEP = 3  # degrees; up to this, noise may hide whether the last view is the end point

_FEWEST_TO_JUDGE = 20  # views, for angles that are given to be doubted
_EVEN = 0.2  # the share by which their steps may vary
_OTHER_TURN = 0.08  # the share by which a turn must differ from them. A fan's can seem that far off
_REFUTING = 2  # the factor by which its evidence must exceed theirs
_ON_SINUSOID = 0.02  # share of the centroids' swing by which they may stray

_SHORTEST_LAG = 4  # views; nearer ones are alike as neighbours
_MOST_HALF_TURNS = 12  # a shorter lag is a pattern within the object
_COARSE_BINS = 96  # on which lags are proposed
_LAGS_A_SCAN = 60  # a view's change is taken over one such part of the scan
_ALIKE = 0.5  # the correlation from which a lag is proposed
_ROUNDING = 1e-8  # share of the views' variance below which a change means nothing


class Turn(NamedTuple):
    """Angles in radians from 0, what they amount to in words, and whether they are in doubt."""

    angles: NDArray
    words: str
    doubtful: bool


class _Candidate(NamedTuple):
    """The best of some `variants` of a period, which is the number of views in a full turn."""

    evidence: float
    period: float
    variants: list[float]
    evidence_for: Callable[[float], float]
    centroid_error: Callable[[float], float]


def infer_turn(sinogram: ArrayLike) -> Turn | None:
    """Infer the angles of evenly spaced views. If the views do not tell, they are a half turn.

    Args:
        sinogram: Line integrals of (views, bins): all the views, in the order of the scan.

    Returns:
        ``None`` if the views do not change as the object turns, so that any angles will do.
    """
    data = with_gaps(sinogram)
    count = len(data)
    data, live, _ = live_part(data)
    if len(live) < _FEWEST_VIEWS or (changes := _changes_of(data, live, count)) is None:
        return None
    repeats = list(_repeating_periods(changes))
    groups = _grouped(count, [*repeats, *_mirroring_periods(changes)])
    scored = [_scored(data, live, periods) for periods in groups]
    contenders = [one for one in scored if not any(_explains(other, one) for other in scored)]
    best, *others = sorted(contenders, key=lambda candidate: -candidate.evidence)
    rivals = (_scored(data, live, [count * 360 / arc]).evidence for arc in _SHORT_ARCS)
    if best.evidence < CLEAR or (best is scored[0] and max(rivals) > best.evidence):
        return _turn(count, 2 * count, doubtful=True)
    period = _settled(best, count, repeats)
    if _may_be_fourfold(data, live, period):
        return _turn(count, 2 * period, doubtful=True)
    is_close = any(best.evidence - other.evidence < CLEAR for other in others)
    return _turn(count, period, is_close or _is_unconfirmed(best, count, period))


def turn_against(sinogram: ArrayLike, angles: PerView) -> Turn | None:
    """Return the turn that the views show, if it fits them far better than the `angles` do.

    Only angles that are evenly spaced are judged.
    """
    steps = np.diff(angles)
    data, live, _ = live_part(with_gaps(sinogram))
    if len(live) < _FEWEST_TO_JUDGE or not np.ptp(steps) < _EVEN * abs(steps.mean()):
        return None
    period = 2 * np.pi / abs(steps.mean())
    if _follow_a_sinusoid(data, angles[live]):  # which is much quicker to see
        return None
    turn = infer_turn(sinogram)
    if turn is None or turn.doubtful:
        return None
    found = 2 * np.pi / turn.angles[1]
    if abs(found / period - 1) < _OTHER_TURN:
        return None
    own, other = (_scored(data, live, [one]) for one in (period, found))
    if own.centroid_error(period) * _OFF_SINUSOID < other.centroid_error(found) < np.inf:
        return None
    return turn if other.evidence > _REFUTING * max(own.evidence, 0) + CLEAR else None


def _follow_a_sinusoid(data: Sinogram, angles: PerView) -> bool:
    """Tell whether the views' centroids move just as these `angles` would have them."""
    views = filled(data)
    views -= views.min(axis=1, keepdims=True)
    centroids = views @ np.arange(views.shape[1]) / np.maximum(views.sum(axis=1), _ROUNDING)
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    residual = centroids - design @ np.linalg.lstsq(design, centroids, rcond=None)[0]
    return bool(np.std(residual) <= _ON_SINUSOID * np.std(centroids))


def _explains(slower: _Candidate, faster: _Candidate) -> bool:
    """Tell whether the evidence for a turn may be no more than the symmetry of a slower object."""
    is_half = abs(slower.period / faster.period / 2 - 1) < 3 * _SAME_TURN
    if not is_half or slower.evidence < CLEAR:
        return False
    errors = [one.centroid_error(one.period) for one in (slower, faster)]
    by_centroids = _OFF_SINUSOID * errors[0] < errors[1]
    return faster.evidence < slower.evidence * (_NEAR_SYMMETRY if by_centroids else _SYMMETRY)


def _turn(count: int, period: float, doubtful: bool) -> Turn:
    names = {2 * count: "half", 2 * count - 2: "half", count: "full", count - 1: "full"}
    words = f"a {names[int(period)]} turn" if period in names else f"{period:.5g} views a turn"
    return Turn(2 * np.pi / period * np.arange(count), words, doubtful)


def _grouped(count: int, proposed: list[float]) -> list[list[float]]:
    """Group the periods that differ only in details. A proposal near a usual turn is that turn."""
    groups: list[list[float]] = [[2 * count, 2 * count - 2], [count, count - 1]]
    usual = np.ravel(groups)
    for period in proposed:
        if (np.abs(period - usual) < usual / count).any():
            continue
        if near := [group for group in groups if abs(period / group[0] - 1) < _SAME_TURN]:
            near[0].append(period)
        else:
            groups.append([period])
    return groups


def _scored(data: Sinogram, live: PerView, periods: list[float]) -> _Candidate:
    """Return the best of some periods that are near each other, scored on the same views."""
    chosen = chosen_views(2 * np.pi / periods[0] * live)
    views = Views.of(data[chosen], 2 * np.pi / periods[0] * live[chosen])
    first = views.best_axis()

    def at(period: float) -> Views:
        return views.with_angles(2 * np.pi / period * live[chosen])

    @cache
    def evidence(period: float) -> float:
        return -np.inf if first is None else at(period).for_turn(first.center)

    best = max(periods, key=evidence)
    return _Candidate(evidence(best), best, periods, evidence, lambda p: at(p).centroid_error())


def _settled(winner: _Candidate, count: int, repeats: list[float]) -> float:
    """Settle the details of a period, and prefer a usual one if the views leave room."""
    is_half = winner.period in (2 * count, 2 * count - 2)
    periods = list(winner.variants)
    if is_half:  # or a little more or less, which pairs too few views to show as a lag
        nearly = max((winner.period * share for share in _NEARLY_HALF), key=winner.evidence_for)
        least_error = min(map(winner.centroid_error, periods))
        is_better = winner.evidence_for(nearly) > _LEEWAY * winner.evidence + CLEAR
        if is_better and winner.centroid_error(nearly) <= _OFF_SINUSOID * least_error:
            return _climbed(winner, nearly)
    elif winner.period not in (count, count - 1):
        # The lag of a repeat is exact. That of a mirror image trades off against the axis.
        exact = [period for period in repeats if period in periods]
        period = exact[0] if exact else _climbed(winner, winner.period)
        return round(period) if abs(period - round(period)) < _WHOLE else period
    # Where the views only move, a step more at the end of a half turn looks like a shifted axis.
    leeway = _LEEWAY if is_half else 1
    most = max(map(winner.evidence_for, periods))
    periods = [period for period in periods if winner.evidence_for(period) > most / leeway - CLEAR]
    errors = [winner.centroid_error(period) for period in periods]
    pairs = zip(periods, errors, strict=True)
    periods = [period for period, error in pairs if error <= _OFF_SINUSOID * min(errors)]
    return max(periods, key=lambda period: (_usualness(count, period), winner.evidence_for(period)))


def _is_unconfirmed(winner: _Candidate, count: int, period: float) -> bool:
    """Tell whether a `period` near a half turn's rests on its few pairs of views alone."""
    if winner.period not in (2 * count, 2 * count - 2) or period in winner.variants:
        return False
    usual = min(map(winner.centroid_error, winner.variants))
    return not _OFF_SINUSOID * winner.centroid_error(period) < usual


def _climbed(candidate: _Candidate, period: float) -> float:
    for step in period * np.array(_REFINEMENTS):
        for _ in range(_MOST_MOVES):
            best = max(period, period - step, period + step, key=candidate.evidence_for)
            if best == period:
                break
            period = best
    return period


def _usualness(count: int, period: float) -> int:
    """Rank a period: a round step is the most usual, and then a turn without its end point."""
    step = 360 / period
    is_round = np.isclose(100 * step, round(100 * step), rtol=0, atol=1e-6) and step <= _FINE_STEP
    is_open = period in (count, 2 * count)
    return int(2 * is_round + is_open)


def _may_be_fourfold(data: Sinogram, live: PerView, period: float) -> bool:
    """Tell whether the views come again unmirrored after what is taken for half a turn.

    An oblong object does that, but so does a square one that turns half as far.
    """
    moving = filled(data) - np.nanmean(data, axis=0)

    def repeats_after(lag: int) -> bool:
        early = np.flatnonzero(np.isin(live + lag, live))
        change = moving[early] - moving[np.searchsorted(live, live[early] + lag)]
        return len(early) >= len(live) / 4 and bool(np.var(change) < np.var(moving) / 5)

    widths = moving @ np.linspace(-1, 1, data.shape[1]) ** 2
    is_oblong = np.var(widths) > np.var(moving) * data.shape[1] / 20
    return repeats_after(round(period / 2)) and not (is_oblong or repeats_after(round(period / 4)))


def _changes_of(data: Sinogram, live: PerView, count: int) -> NDArray | None:
    """Return how the edges in coarse views change, which no stripe and no flicker has a part in."""
    despiked = ndimage.median_filter(filled(data), (1, 3), mode="mirror")
    coarse = bin_detector(despiked, -(-data.shape[1] // _COARSE_BINS))
    coarse = _at_all_views(coarse, live, count)
    moving = coarse - coarse.mean(axis=0)
    moving -= moving.mean(axis=1, keepdims=True)
    shared = np.mean(moving[1:] * moving[:-1])  # by neighbouring views, which share no noise
    if shared <= max(4 * np.mean(moving**2) / np.sqrt(moving.size), _ROUNDING * np.var(coarse)):
        return None
    lag = 1 + count // _LAGS_A_SCAN
    edges = ndimage.gaussian_filter1d(coarse, 1.5, axis=1, order=1, mode="nearest")
    return edges[lag:] - edges[:-lag]


def _at_all_views(views: Sinogram, live: PerView, count: int) -> NDArray:
    """Interpolate `views`, whose indices are `live`, to all `count` views."""
    return np.transpose([np.interp(np.arange(count), live, column) for column in views.T])


def _repeating_periods(changes: Sinogram) -> Iterator[float]:
    """Yield the periods after which the views seem to repeat."""
    yield from _lags(changes, signal.fftconvolve(changes, changes[::-1], axes=0).sum(axis=1))


def _mirroring_periods(changes: Sinogram) -> Iterator[float]:
    """Yield those after half of which they seem to come again mirrored."""
    products = -signal.fftconvolve(changes, changes[::-1])  # a mirror turns an edge round
    yield from (2 * lag for lag in _lags(changes, products.max(axis=1)))


def _lags(changes: Sinogram, products: Series) -> Iterator[float]:
    """Yield the lag at which the `changes` correlate best, and that which does over many views."""
    count = len(changes)
    energies = np.sum(changes**2, axis=1)
    shared = (np.cumsum(energies) + np.cumsum(energies[::-1]))[::-1] / 2
    alike = products[count - 1 :] / (shared + _ROUNDING * shared[0])
    peaks = signal.find_peaks(alike, height=_ALIKE / 2, prominence=_ALIKE / 4)[0]
    peaks = peaks[peaks >= max(_SHORTEST_LAG, count / _MOST_HALF_TURNS)]
    if not peaks.size:
        return
    # A few views may be alike by chance, so a lag counts for more the more of them it pairs.
    weighted = alike[peaks] * (count - peaks) ** 0.25
    for lag in {peaks[weighted.argmax()], peaks[alike[peaks].argmax()]}:
        reach = min(1 + count // _LAGS_A_SCAN, lag, count - 1 - lag)  # as wide as a peak is
        offsets = np.arange(-reach, reach + 1)
        bend, slope, _ = np.polyfit(offsets, alike[lag + offsets], 2)
        yield float(lag + np.clip(-slope / (2 * bend), -reach, reach)) if bend < 0 else float(lag)
