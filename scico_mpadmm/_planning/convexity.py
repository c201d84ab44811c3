"""Telling whether a functional is known not to be convex: by its class, or by what its prox does.

The prox P of a convex functional has ‖P a − P b‖² ≤ ⟨P a − P b, a − b⟩ for all a and b. So one pair
that breaks this is a proof. If none is found, the functional counts as convex.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._adapt.functionals import is_convex, is_users
from .._adapt.variable import Variable
from .._control import is_traced
from .._tracing.part import Part
from .._trees import on_device, ravel, unravel
from .proximal import suits_prox
from .survey import Survey

#: Of the points at which the prox is called. Each element passes zero, and then any threshold.
_SIZES = (-1e-6, *np.geomspace(1e-6, 1e6, 21))
_WOBBLE = 0.3  # of the points around one ray, which a prox that picks the largest elements needs
_DIRECTIONS = 4  # in which they wobble in turn
_SIGNIFICANT = 1e-3  # of the points' size: a smaller difference of results may be round-off
_MARGIN = 0.01  # by which the inequality must fail, so that a slightly inexact prox passes


def may_be_convex(variable: Variable, survey: Survey) -> bool:
    """Tell whether nothing shows that the functional of `variable` is not convex."""
    if not is_convex(variable.kinds):
        return False
    if variable.is_denoiser or not is_users(variable.kinds) or not suits_prox(variable, survey):
        return True
    prox = variable.prox()
    if not is_convex(variable.reader.parts.kinds(prox)):
        return False
    # The user may count the calls of a plain prox, and one with placeholders gives no values.
    if not isinstance(prox, Part) or is_traced(prox):
        return True
    return survey.remember(("convex", prox.template), lambda: _never_expands(prox, survey))


def _never_expands(prox: Part, survey: Survey) -> bool:
    for (a, Pa), (b, Pb) in itertools.pairwise(_calls(prox, survey)):
        change = Pb - Pa
        size = np.linalg.norm(change)
        is_significant = size > _SIGNIFICANT * (np.linalg.norm(b) + np.linalg.norm(Pb))
        if is_significant and np.vdot(change, b - a).real < (1 - _MARGIN) * size**2:
            return False
    return True


def _calls(prox: Part, survey: Survey) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield points of growing size, each with the prox of it, as vectors."""
    step = survey.real.type(1)
    for i, size in enumerate(_SIZES):
        wobble = survey.direction(1 + i % _DIRECTIONS)
        point = size * (survey.direction(0) + _WOBBLE * wobble)
        v = on_device(unravel(point, survey.x))
        yield point, np.asarray(ravel(prox(v, step, v)))
