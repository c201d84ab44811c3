"""Whether the rows within a constraint get penalties of their own.

The rows first *wish* for weights, where the options and the z-step's prox allow them. The x-step is
chosen in the light of those wishes, and then *grants* as much of them as it can take.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._adapt.variable import Statement
from .._core.rows import RowPlan
from .._steps.base import RowSupport
from .._steps.terms import Dense
from .._trees import size_of
from .options import Options
from .proximal import suits_prox
from .survey import Survey

# The largest factor of one change of a row's weight, and of all changes together.
_FREELY = {"step": 3.0, "span": 30.0}
_GENTLY = {"step": 1.5, "span": 4.0}  # as uneven weights make an iterative x-step harder
# New weights for a matrix's rows mean a new Gram matrix. That costs no more than its factors do
_NARROW = 256  # up to this many columns,
_TALLEST = 2  # or this many rows for each column.


def wished(
    statement: Statement, surveys: Sequence[Survey], options: Options, kept: np.ndarray
) -> list[RowPlan]:
    """Return the weights that would pay for each operator's rows, if the x-step took any.

    A constraint whose penalty is `kept` as the user gave it gets none.
    """
    x_survey, *z_surveys = surveys
    sides = [(z, s) for z, s in zip(statement.z, z_surveys, strict=True) for _ in z.images]
    plans = [RowPlan()] * len(sides)
    for j in _eligible(statement, options, kept):
        z, z_survey = sides[j]
        if z.solver:
            continue
        start = x_survey.rows(j)
        adapts = options.row_weights or (options.alpha is None and _may_pay(x_survey, j))
        if (start is None and not adapts) or not suits_prox(z, z_survey):
            continue
        groups = z.row_groups()
        by_element = groups == ()
        plans[j] = RowPlan(start if by_element else None, groups if adapts else None)
    return plans


def granted(wish: RowPlan, support: RowSupport, options: Options) -> RowPlan:
    """Return as much of a wish as an x-step with this `support` can take."""
    if support is RowSupport.NONE:
        return RowPlan()
    if support is RowSupport.RELUCTANT and options.row_weights:  # so the user insists
        support = RowSupport.MODERATE
    if wish.adapts and support is RowSupport.ANY:
        return RowPlan(wish.start, wish.axes, **_FREELY)
    if wish.adapts and support is RowSupport.MODERATE:
        return RowPlan(wish.start, wish.axes, **_GENTLY)
    return replace(wish, axes=None)


def _eligible(statement: Statement, options: Options, kept: np.ndarray) -> list[int]:
    """Return the constraints whose rows the options and the model leave to us."""
    wanted = options.substitutes if options.row_weights is None else options.row_weights
    if not wanted or options.own_step or statement.per_row:
        return []
    return np.flatnonzero(options.unbounded & ~kept).tolist()


def _may_pay(survey: Survey, j: int) -> bool:
    if not isinstance(survey.ops[j], Dense):
        return True
    return survey.size <= _NARROW or size_of(survey.images[j]) <= _TALLEST * survey.size
