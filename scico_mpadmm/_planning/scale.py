"""A penalty of the right order of magnitude, read off the problem.

A penalty has the units of the objective over those of its constraint squared. So each is set to
half the objective's curvature over the squared gain of its operator. Changing the units of a
constraint, a variable or the objective then changes the penalties in just the way that leaves
ADMM's iterates as they were. Where nothing is quadratic, the curvature is measured over a step of
the size of the data.

A size that is not known is NaN.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._adapt.functionals import has_prox, unscaled
from .._adapt.variable import Statement, Variable
from .._control import at_once, held_constant, is_traced, obstacle
from .._core.policy import Scale
from .._core.problem import deal
from .._core.state import Rows
from .._steps.terms import Hermitian
from .._trees import magnitudes, numpy_for, on_device, ravel, size_of, unravel
from .._types import Array, PyTree
from .survey import Survey

#: The iterates mostly move by less than their size, and a norm curves more over a shorter way.
_KINK = 10.0
_HUGE_STEPS = 1e12, 1e15  # of a prox, which then minimises its functional
_SAME_MINIMIZER = 1e-3  # the relative difference within which the two have both done so

_Size = Array | float


class _FromZ(NamedTuple):
    """Three curvatures for each constraint, any of which may be NaN or zero.

    Attributes:
        curved: That of its functional, if that is quadratic.
        kinked: That over a step, if it is not.
        shared: That of all functionals together.
    """

    curved: Array
    kinked: Array
    shared: Array


def first_penalties(scale: Scale) -> Array:
    """Return the typical penalties. Those that are not known make their constraints as stiff."""
    stiffness = _first_known(scale.curvature / 2, 1)
    return _first_known(scale.typical, stiffness / scale.constraint_gains**2)


def measure(statement: Statement, surveys: Sequence[Survey], rows: Rows) -> Scale:
    """Return the scale of a problem, given the weights that its rows start with."""
    with at_once(), np.errstate(all="ignore"):
        return held_constant(_measure(statement, surveys, rows))


def _measure(statement: Statement, surveys: Sequence[Survey], rows: Rows) -> Scale:
    survey = surveys[0]
    even = [survey.rows(j) for j in survey.constraints]
    gains = _gains(survey, even if statement.per_row else rows)
    curvature = _mean_curvature(statement.x, survey)
    # If nothing in x is quadratic, more must be asked of the functionals.
    flat = not is_traced(curvature) and not curvature > 0
    length = _length(statement, surveys, gains, flat)
    from_z = _from_z(statement, surveys, length, gains, flat)

    xp = numpy_for(curvature, from_z)
    fallback = _first_known(from_z.curved, _first_known(from_z.kinked, from_z.shared))
    typical = xp.where(curvature > 0, xp.fmax(curvature / gains**2, from_z.kinked), fallback) / 2
    typical = _first_known(typical, np.nan)
    curvature = xp.where(curvature > 0, curvature, _geometric_mean(2 * typical * gains**2))
    squared_gains = _first_known(gains, 1) ** 2
    if statement.per_row:
        typical = _for_each_row(typical, even, survey)
        squared_gains = 1 / _for_each_row(1 / squared_gains, even, survey)
    return Scale(
        typical=typical.astype(survey.real),
        gains=_first_known(_gains(survey, even), 1).astype(survey.real),
        rows=even,
        curvature=curvature.astype(survey.real),
        constraint_gains=(squared_gains**0.5).astype(survey.real),
    )


def _gains(survey: Survey, rows: Rows) -> Array:
    return _stack([survey.gain(j, rows[j]) for j in survey.constraints])


def _for_each_row(penalties: Array, even: Rows, survey: Survey) -> Array:
    """Spread a penalty for each evened operator over its rows."""
    pairs = zip(survey.images, even, strict=True)
    factors = [np.ones(size_of(image)) if weights is None else weights for image, weights in pairs]
    return ravel([penalties[j] * factors[j] for j in survey.constraints])


def _mean_curvature(variable: Variable, survey: Survey) -> _Size:
    """Return the mean curvature of a quadratic functional, and 0 for any other."""
    forms = enumerate(variable.forms or (), len(survey.constraints))
    return sum(form.scale * survey.profile(j, survey.weights(j)).mean for j, form in forms)


def _from_z(
    statement: Statement, surveys: Sequence[Survey], length: _Size, gains: Array, flat: bool
) -> _FromZ:
    """Return the curvatures that the functionals show over a step of x of this `length`."""
    curved: list[_Size] = []
    kinked: list[_Size] = []
    rises = [_rise(statement.x, surveys[0], length, flat)]
    reaches = deal(list(length * gains), len(statement.z))
    for z, survey, reach in zip(statement.z, surveys[1:], reaches, strict=True):
        own_gains = _gains(survey, [None] * len(reach))
        rise = _rise(z, survey, _geometric_mean(_stack(reach) / own_gains), flat)
        rises.append(rise)
        curved += list(_mean_curvature(z, survey) / own_gains**2)
        kinked += [rise / r**2 if z.forms is None else np.nan for r in reach]
    of_all = _geometric_mean(_stack(rises)) / (length * gains) ** 2
    of_the_quadratics = _geometric_mean(_stack(curved) * gains**2) / gains**2
    shared = _first_known(of_all, of_the_quadratics)
    return _FromZ(_stack(curved), _first_known(_stack(kinked), np.nan), shared)


def _length(statement: Statement, surveys: Sequence[Survey], gains: Array, flat: bool) -> _Size:
    """Return the size of x that the data suggest, or else its present size."""
    x_survey, *z_surveys = surveys
    lengths = [_data_length(statement.x, x_survey, flat)]
    for j, gain in enumerate(gains):
        of_z: _Size = np.nan
        if len(statement.z) == len(gains):
            of_z = _data_length(statement.z[j], z_surveys[j], flat) * z_surveys[j].gain(0)
        of_c = np.nan if statement.c is None else _size(statement.c[j])
        sizes = _stack([of_z, of_c])
        if is_traced(sizes) or _is_known(sizes).any():
            lengths += list(sizes / _peak_gain(x_survey, j, gain))
    return _first_known(_geometric_mean(_stack(lengths)), _size(statement.x.value))


def _data_length(variable: Variable, survey: Survey, flat: bool) -> _Size:
    """Return the size of the variable that its own functional suggests."""
    data = variable.data()
    if data is None:
        return _size_of_minimizer(variable, survey) if flat else np.nan
    op = variable.data_operator()
    if op is None:
        return _size(data)
    if variable.forms:
        j = len(survey.constraints)
        weights = survey.weights(j)
        gain = _peak_gain(survey, j, survey.profile(j, weights).mean ** 0.5)
        return _size(data if weights is None else ravel(data) * weights**0.5) / gain
    probes = np.ones(survey.size, survey.real), survey.direction(0)
    sizes = [_size(op(on_device(unravel(probe, survey.x)))) for probe in probes]
    return _size(data) / _stack(sizes).max() * survey.size**0.5


def _size_of_minimizer(variable: Variable, survey: Survey) -> _Size:
    """Return the size of a z's own minimizer nearest to zero, such as a bound's data."""
    if variable.is_x or not _has_value(variable) or not has_prox(variable.f):
        return np.nan
    prox = variable.prox()
    if obstacle(prox):
        return np.nan
    zero = unravel(np.zeros(survey.size), survey.x)
    first, second = (_size(prox(zero, np.array(h, survey.real), survey.x)) for h in _HUGE_STEPS)
    settled = magnitudes(first - second) <= _SAME_MINIMIZER * first
    return numpy_for(first).where(settled, first, np.nan)


def _peak_gain(survey: Survey, j: int, gain: _Size) -> Array:
    """Return the gain on a smooth x, which for a blur or a projector is far above the typical."""
    symbol = survey.profile(j, survey.weights(j)).symbol
    return numpy_for(symbol, gain).maximum(ravel(symbol)[0] ** 0.5, gain)


def _rise(variable: Variable, survey: Survey, length: _Size, flat: bool) -> _Size:
    """Return the functional's curvature along a random step, times its squared `length`."""
    forms = variable.forms
    if forms is not None:
        slopes = [form.scale * _size(form.linear) for form in forms if isinstance(form, Hermitian)]
        return _mean_curvature(variable, survey) * length**2 + sum(slopes) * length
    if not _has_value(variable):
        return np.nan
    value = variable.evaluation()
    if obstacle(value) and not flat:  # the user may count its calls
        return np.nan
    direction = survey.direction(0)
    data = variable.data()
    is_centred = data is not None and variable.data_operator() is None
    near = ravel(data) if is_centred else 0 * direction
    far = near + direction * (length / np.linalg.norm(direction))
    try:
        high, low = (ravel(value(on_device(unravel(v, survey.x))))[0] for v in (far, near))
    except Exception:  # the point may lie outside the functional's domain
        return np.nan
    return _KINK * (high - low).real


def _has_value(variable: Variable) -> bool:
    """Tell whether the functional is known by its values alone."""
    return variable.forms is None and bool(unscaled(variable.f).has_eval)


def _geometric_mean(values: Array) -> Array:
    """Average those of the values that are known; NaN if none is."""
    xp = numpy_for(values)
    known = _is_known(values)
    return xp.exp(xp.log(xp.where(known, values, 1)).sum() / known.sum())


def _first_known(value: _Size, otherwise: _Size) -> Array:
    return numpy_for(value, otherwise).where(_is_known(value), value, otherwise)


def _is_known(value: _Size) -> Array:
    return numpy_for(value).isfinite(value) & (value > 0)


def _stack(values: Sequence[_Size]) -> Array:
    return numpy_for(values).array(list(values), float)


def _size(tree: PyTree) -> Array:
    vector = ravel(tree)
    return numpy_for(vector).linalg.norm(magnitudes(vector).astype(float))
