"""A penalty of the right order of magnitude, read off the problem.

A penalty has the units of the objective over those of its constraint squared. So each is set to
half the objective's curvature over the squared gain of its operator. Changing the units of a
constraint, a variable or the objective then changes the penalties in just the way that leaves
ADMM's iterates as they were. Where nothing is quadratic, the curvature is measured over a step as
long as the way from the start to the data. So the place of the origin does not matter either.

A size that is not known is NaN.
"""

from collections.abc import Sequence

import numpy as np

from .._adapt.functionals import unscaled
from .._adapt.variable import Statement, Variable
from .._control import at_once, held_constant, is_traced
from .._core.policy import Scale
from .._core.problem import deal
from .._core.state import Rows
from .._elements import Elements
from .._sharding import hollow, on_host
from .._steps.terms import Hermitian
from .._steps.transforms import terms_of
from .._tracing.part import is_formula
from .._trees import magnitudes, numpy_for, on_device, ravel, size_of
from .._types import Array, PyTree, Vector
from .survey import Survey

#: The iterates mostly move by less than their size, and a norm curves more over a shorter way.
_KINK = 10.0
_HUGE_STEPS = 1e12, 1e15  # of a prox, which then minimises its functional
_SAME_MINIMIZER = 1e-3  # the relative difference within which the two have both done so

_Size = Array | float


def first_penalties(scale: Scale) -> Array:
    """Return the typical penalties. Those that are not known make their constraints as stiff."""
    stiffness = _first_known(scale.curvature / 2, 1)
    return _first_known(scale.typical, stiffness / scale.constraint_gains**2)


def measure(statement: Statement, surveys: Sequence[Survey], rows: Rows) -> Scale:
    """Return the scale of a problem, given the weights that its rows start with."""
    with at_once(), np.errstate(all="ignore"):
        return held_constant(_measure(statement, surveys, rows))


def at_kinks(statement: Statement, surveys: Sequence[Survey], scale: Scale) -> Array:
    """Return the typical penalties, raised where a functional curves more than a quadratic f.

    That is measured over the contrast of the data, which a ramp under them would change.
    """
    data = statement.x.data()
    if data is None or not statement.x.forms or statement.per_row:
        return scale.typical
    with at_once(), np.errstate(all="ignore"):
        values = Elements.of(data)
        length = _way_to_data(statement.x, surveys[0], values - values.mean())
        curvatures = _from_z(statement, surveys, length, scale.constraint_gains)
        return held_constant(numpy_for(curvatures, scale).fmax(scale.typical, curvatures / 2))


def _measure(statement: Statement, surveys: Sequence[Survey], rows: Rows) -> Scale:
    survey = surveys[0]
    even = [survey.rows(j) for j in survey.constraints]
    gains = _gains(survey, even if statement.per_row else rows)
    curvature = _mean_curvature(statement.x, survey)
    curvatures = curvature / gains**2
    if not is_traced(curvature) and not curvature > 0:  # so the other functionals must tell
        curvatures = _from_z(statement, surveys, _length(statement, surveys, gains), gains)
    typical = _first_known(curvatures / 2, np.nan)
    curvature = _first_known(curvature, _geometric_mean(2 * typical * gains**2))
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
    return ravel(on_host([penalties[j] * factors[j] for j in survey.constraints]))


def _mean_curvature(variable: Variable, survey: Survey) -> _Size:
    """Return the mean curvature of a quadratic functional, and 0 for any other."""
    forms = enumerate(variable.forms or (), len(survey.constraints))
    return sum(form.scale * survey.profile(j, survey.weights(j)).mean for j, form in forms)


def _from_z(statement: Statement, surveys: Sequence[Survey], length: _Size, gains: Array) -> Array:
    """Return the curvature for each constraint that shows over a step of x of this `length`.

    That is the curvature of its functional if that is quadratic, or else the one over the step, or
    else that of all functionals together.
    """
    curved: list[_Size] = []
    kinked: list[_Size] = []
    rises = [_rise(statement.x, surveys[0], length)]
    reaches = deal(list(length * gains), len(statement.z))
    for z, survey, reach in zip(statement.z, surveys[1:], reaches, strict=True):
        own_gains = _gains(survey, [None] * len(reach))
        rise = _rise(z, survey, _geometric_mean(_stack(reach) / own_gains))
        rises.append(rise)
        curved += list(_mean_curvature(z, survey) / own_gains**2)
        kinked += [rise / r**2 if z.forms is None else np.nan for r in reach]
    of_all = _geometric_mean(_stack(rises)) / (length * gains) ** 2
    of_the_quadratics = _geometric_mean(_stack(curved) * gains**2) / gains**2
    shared = _first_known(of_all, of_the_quadratics)
    return _first_known(_stack(curved), _first_known(_stack(kinked), shared))


def _length(statement: Statement, surveys: Sequence[Survey], gains: Array) -> _Size:
    """Return how far x is from the data, or else the least that any constraint sees of it."""
    x_survey, *z_surveys = surveys
    x = statement.x.value
    images = _images(statement.x)
    lengths = [_way_to_own(statement.x, x_survey, x)]
    for j, gain in enumerate(gains):
        of_z: _Size = np.nan
        if len(statement.z) == len(gains):
            z = statement.z[j]
            start = images[j] if z.is_split else z.value
            of_z = _way_to_own(z, z_surveys[j], start) * z_surveys[j].gain(0)
        of_c = np.nan if statement.c is None else _distance(statement.c[j], images[j])
        sizes = _stack([of_z, of_c])
        if is_traced(sizes) or _is_known(sizes).any():
            lengths += list(sizes / _peak_gain(x_survey, j, gain))
    seen = _stack([*map(_size, images)]) / gains
    way = _geometric_mean(_stack(lengths))
    return _first_known(numpy_for(way, seen).fmax(way, seen.min()), _geometric_mean(seen))


def _images(variable: Variable) -> Sequence[Vector]:
    """Apply the operators, unless the variable is zero, which saves their compilation."""
    if _is_zero(variable.value):
        return hollow(variable.images)
    return [variable.reader.layout.applied(op, variable.value) for op in variable.ops]


def _way_to_own(variable: Variable, survey: Survey, start: Vector) -> _Size:
    """Return how far from `start` the variable's own functional wants it."""
    data = variable.data()
    if data is None:
        return _way_to_minimizer(variable, survey, start)
    op = variable.data_operator()
    if _is_zero(start):
        return _way_to_data(variable, survey, Elements.of(data))
    image = survey.layout.applied(op, start) if op else start
    return _way_to_data(variable, survey, _difference(data, image))


def _way_to_data(variable: Variable, survey: Survey, misfit: Elements) -> _Size:
    """Return how far the variable must move to make up this `misfit` to its data."""
    op = variable.data_operator()
    if op is None:
        return _size(misfit)
    if variable.forms:
        j = len(survey.constraints)
        weights = survey.weights(j)
        gain = _peak_gain(survey, j, survey.profile(j, weights).mean ** 0.5)
        if weights is not None and weights.size == misfit.size:
            misfit = misfit * weights**0.5
        return _size(misfit) / gain
    probes = survey.direction(0) * 0 + 1, survey.direction(0)
    sizes = [_size(survey.layout.applied(op, probe.like(survey.x))) for probe in probes]
    return _size(misfit) / _stack(sizes).max() * survey.size**0.5


def _way_to_minimizer(variable: Variable, survey: Survey, start: Vector) -> _Size:
    """Return how far the nearest minimizer of a z's functional is, such as a bound's data."""
    if variable.is_x or not _has_value(variable) or not variable.has_prox:
        return np.nan
    prox = variable.prox()
    if not is_formula(prox):  # since no run would take such steps
        return np.nan
    steps = [np.array(step, survey.real) for step in _HUGE_STEPS]
    ends = [survey.layout.applied(prox, start, step, variable.value) for step in steps]
    first, second = (_distance(end, start) for end in ends)
    settled = magnitudes(first - second) <= _SAME_MINIMIZER * first
    return numpy_for(first).where(settled & (_size(ends[0]) > 0), first, np.nan)


def _peak_gain(survey: Survey, j: int, gain: _Size) -> Array:
    """Return the gain on a smooth x, which for a blur or a projector is far above the typical."""
    symbol = survey.profile(j, survey.weights(j)).symbol
    at_zero = sum(Elements.of(term).first() for term in terms_of(symbol))
    return numpy_for(at_zero, gain).maximum(at_zero**0.5, gain)


def _rise(variable: Variable, survey: Survey, length: _Size) -> _Size:
    """Return the functional's curvature along a random step, times its squared `length`."""
    forms = variable.forms
    if forms is not None:
        slopes = [form.scale * _size(form.linear) for form in forms if isinstance(form, Hermitian)]
        return _mean_curvature(variable, survey) * length**2 + sum(slopes) * length
    if not _has_value(variable):
        return np.nan
    value = variable.evaluation()
    direction = survey.direction(0)
    data = variable.data()
    is_centred = variable.data_operator() is None and getattr(data, "shape", None) == survey.x.shape
    near = Elements.of(data) if is_centred else 0 * direction
    far = near + direction * (length / direction.norm()).astype(survey.real)
    try:
        high, low = (Elements.of(value(on_device(v.like(survey.x)))).first() for v in (far, near))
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


def _is_zero(vector: Vector) -> bool:
    return not is_traced(vector) and not Elements.of(vector).any()


def _difference(a: Vector, b: Vector) -> Elements:
    return Elements.of(a) - Elements.of(b)


def _distance(a: Vector, b: Vector) -> Array:
    return _difference(a, b).norm()


def _size(tree: PyTree) -> Array:
    return Elements.of(tree).norm()
