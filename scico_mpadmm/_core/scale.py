"""A penalty of the right order of magnitude, read off the problem.

A penalty has the units of the objective over those of its constraint squared. So each is set to
half the objective's curvature over the squared gain of its operator. Changing the units of a
constraint, a variable or the objective then changes the penalties in just the way that leaves
ADMM's iterates as they were. Where nothing is quadratic, the curvature is measured over a step of
the size of the data.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._control import is_traced
from .._steps.base import Subproblem
from .._steps.survey import Survey
from .._steps.terms import Hermitian
from .._trees import numpy_for, on_device, ravel, size_of, unravel
from .problem import Problem, Scale

#: The iterates mostly move by less than their size, and a norm curves more over a shorter way.
_KINK = 10.0


class Side(NamedTuple):
    """What is known of one variable and its functional.

    Attributes:
        sub: Its subproblem.
        survey: The measurements of that.
        value: The functional's value, or ``None``.
        data: The data of a loss, or ``None``.
        op: The operator of that loss, or ``None`` for the identity.
    """

    sub: Subproblem
    survey: Survey
    value: Callable[[Any], Any] | None
    data: Any
    op: Any


def measure(problem: Problem, sides: Sequence[Side], x: Any, rows: Sequence[Any]) -> Scale:
    """Return the scale of a problem.

    Args:
        problem: The problem.
        sides: Those of x and of each z.
        x: The current x, whose size stands in for that of the data if there are none.
        rows: The weights that the rows of each constraint start with.
    """
    survey, terms = sides[0].survey, range(len(rows))
    even = [survey.rows(j) for j in terms]
    used = even if problem.per_row else rows
    gains = _stack([survey.gain(j, used[j]) for j in terms])
    curvature, length = mean_curvature(sides[0]), _length(problem, sides, x, gains)
    curved, kinked, shared = _from_z(problem, sides, length, gains)
    xp = numpy_for(curvature, curved, kinked, shared)
    fallback = xp.where(_is_scale(curved), curved, xp.where(_is_scale(kinked), kinked, shared))
    typical = xp.where(curvature > 0, xp.fmax(curvature / gains**2, kinked), fallback) / 2
    typical = xp.where(_is_scale(typical), typical, np.nan)
    curvature = xp.where(curvature > 0, curvature, _geometric_mean(2 * typical * gains**2))
    if problem.per_row:
        factors = [np.ones(size_of(v)) if w is None else w for v, w in zip(survey.images, even)]  # noqa: B905
        typical = numpy_for(typical, factors).concatenate([typical[j] * factors[j] for j in terms])
    gains = _stack([survey.gain(j, even[j]) for j in terms])
    gains = numpy_for(gains).where(_is_scale(gains), gains, 1)
    real = survey.real
    return Scale(typical.astype(real), gains.astype(real), even, curvature.astype(real))


def mean_curvature(side: Side) -> Any:
    """Return the mean curvature of a quadratic functional, and 0 for any other."""
    survey, first = side.survey, len(side.sub.ops)
    forms = enumerate(side.sub.f.forms or (), first)
    return sum(form.scale * survey.profile(j, survey.weights(j)).mean for j, form in forms)


def _from_z(problem: Problem, sides: Sequence[Side], length: Any, gains: Any) -> list[Any]:
    """Return three curvatures for each constraint, any of which may be NaN or zero.

    They are that of its functional if that is quadratic, that over a step if it is not, and that
    of all functionals together.
    """
    curved, kinked, rises = [], [], [_rise(sides[0], length)]
    for side, reach in zip(sides[1:], problem.by_z(list(length * gains)), strict=True):
        own = _stack([side.survey.gain(i) for i in range(len(side.sub.ops))])
        rises.append(_rise(side, _geometric_mean(_stack(reach) / own)))
        curved += list(mean_curvature(side) / own**2)
        kinked += [rises[-1] / r**2 if side.sub.f.forms is None else np.nan for r in reach]
    shared = _geometric_mean(_stack(rises)) / (length * gains) ** 2
    others = _geometric_mean(_stack(curved) * gains**2) / gains**2
    shared = numpy_for(shared, others).where(_is_scale(shared), shared, others)
    kinked = numpy_for(kinked).where(_is_scale(_stack(kinked)), _stack(kinked), np.nan)
    return [_stack(curved), kinked, shared]


def _length(problem: Problem, sides: Sequence[Side], x: Any, gains: Any) -> Any:
    """Return the size of x that the data suggest, or else that of `x`."""
    survey, lengths = sides[0].survey, [_data_length(sides[0])]
    for j, gain in enumerate(gains):
        own = np.nan
        if len(sides) == len(gains) + 1:
            own = _data_length(sides[j + 1]) * sides[j + 1].survey.gain(0)
        sizes = _stack([own, np.nan if problem.c is None else _size(problem.c[j])])
        if is_traced(sizes) or _is_scale(sizes).any():
            lengths += list(sizes / _peak_gain(survey, j, gain))
    length = _geometric_mean(_stack(lengths))
    return numpy_for(length, x).where(_is_scale(length), length, _size(x))


def _data_length(side: Side) -> Any:
    if side.data is None:
        return np.nan if side.sub.f.prox is None else _size_of_minimizer(side)
    if side.op is None:
        return _size(side.data)
    if side.sub.f.forms:
        j = len(side.sub.ops)
        gain = _peak_gain(
            side.survey, j, side.survey.profile(j, side.survey.weights(j)).mean ** 0.5
        )
        weights = side.survey.weights(j)
        return _size(ravel(side.data) * (1 if weights is None else weights**0.5)) / gain
    probes = np.ones(side.survey.size, side.survey.real), side.survey.direction(0)
    images = [side.op(on_device(unravel(v, side.survey.x))) for v in probes]
    return _size(side.data) / _stack([*map(_size, images)]).max() * side.survey.size**0.5


def _size_of_minimizer(side: Side) -> Any:
    """Return the size of the functional's minimizer nearest to zero, such as a bound's data."""
    prox, like = side.sub.f.prox, side.survey.x
    steps = [np.array(step, side.survey.real) for step in (1e12, 1e15)]
    first, second = (_size(prox(unravel(np.zeros(size_of(like)), like), s, like)) for s in steps)  # type: ignore[misc]
    return numpy_for(first).where(abs(first - second) <= 1e-3 * first, first, np.nan)


def _peak_gain(survey: Survey, j: int, gain: Any) -> Any:
    """Return the gain on a smooth x, which for a blur or a projector is far above the typical."""
    symbol = survey.profile(j, survey.weights(j)).symbol
    return numpy_for(symbol, gain).maximum(ravel(symbol)[0] ** 0.5, gain)


def _rise(side: Side, length: Any) -> Any:
    """Return the functional's curvature along a random step, times its squared `length`."""
    forms = side.sub.f.forms
    if forms is not None:
        slopes = [f.scale * _size(f.linear) for f in forms if isinstance(f, Hermitian)]
        return mean_curvature(side) * length**2 + sum(slopes) * length
    if side.value is None:
        return np.nan
    direction, like = side.survey.direction(0), side.survey.x
    centre = ravel(side.data) if side.data is not None and side.op is None else 0 * direction
    points = centre + direction * (length / np.linalg.norm(direction)), centre
    try:
        far, near = (ravel(side.value(on_device(unravel(v, like))))[0] for v in points)
    except Exception:  # the point may lie outside the functional's domain
        return np.nan
    return _KINK * (far - near).real


def _geometric_mean(values: Any) -> Any:
    """Average those of the values that are positive and finite; NaN if none is."""
    xp, counts = numpy_for(values), _is_scale(values)
    return xp.exp(xp.log(xp.where(counts, values, 1)).sum() / counts.sum())


def _stack(values: Sequence[Any]) -> Any:
    return numpy_for(values).array(list(values), float)


def _size(tree: Any) -> Any:
    vector = ravel(tree)
    xp = numpy_for(vector)
    return xp.linalg.norm(abs(vector).astype(float))


def _is_scale(value: Any) -> Any:
    return numpy_for(value).isfinite(value) & (value > 0)
