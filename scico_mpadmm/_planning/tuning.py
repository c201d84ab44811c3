"""Which penalties the rule may move, and how far the iteration is relaxed and accelerated."""

from collections.abc import Sequence

import numpy as np

from .._adapt.functionals import is_approximate, is_convex, is_users
from .._adapt.variable import Statement, Variable
from .._trees import numpy_for, size_of
from .._types import Array
from .case import StepChoice
from .options import Options
from .proximal import suits_prox
from .survey import Survey

#: The past results that Anderson acceleration keeps by default. More gain little.
DEPTH = 10
_RELAXATION = 1.7  # in the range of 1.5 to 1.8 that is usual for convex problems
_WORTH_ACCELERATING = 200  # products in the steps, for each element that would be accelerated
_ACCURATE = 10.0  # an approximate prox's penalty, over the typical one


def non_convex(statement: Statement, surveys: Sequence[Survey], options: Options) -> np.ndarray:
    """Return which constraints belong to a class that is not convex. Only "auto" acts on that."""

    def is_known(variable: Variable, survey: Survey) -> bool:
        kinds = variable.kinds
        if is_users(kinds) and suits_prox(variable, survey):
            kinds = kinds | variable.reader.parts.kinds(variable.prox())
        return not is_convex(kinds)

    pairs = zip(statement.variables, surveys, strict=True)
    return statement.by_constraint([options.automatic and is_known(*pair) for pair in pairs])


def kept_as_given(statement: Statement, options: Options, non_convex: np.ndarray) -> np.ndarray:
    """Return which penalties are the user's to set, whatever the steps.

    That of a non-convex term decides which point is reached. So "auto" moves it only if the user
    has given it no start, or has given it bounds to move in.
    """
    kept = options.pins | statement.denoisers()
    if options.automatic:
        return kept | (non_convex & ~roaming(options))
    return kept


def roaming(options: Options) -> np.ndarray:
    """Return which penalties adapt even if their term is not convex."""
    return options.left_out | ~options.unbounded


def accurate(typical: Array, options: Options) -> Array:
    """Return the value that each penalty rises to if its prox is approximate, or 0 to keep it."""
    xp = numpy_for(typical)
    values = xp.minimum(xp.nan_to_num(_ACCURATE * typical), options.bounds[1])
    return xp.where(options.left_out, values, 0)


def approximate(statement: Statement, steps: Sequence[StepChoice]) -> np.ndarray:
    """Return which constraints belong to a class whose prox is known to be approximate."""
    return statement.by_constraint([*map(is_approximate, _kinds(statement, steps))])


def penalties(
    statement: Statement,
    steps: Sequence[StepChoice],
    options: Options,
    kept: np.ndarray,
    accurate: Array,
) -> tuple[np.ndarray, Array]:
    """Return which penalties stay as they are, and for each a value that it rises to, or 0.

    Those that are `kept` always stay. The error of an approximate prox falls as its penalty rises.
    So one that has a start is kept too, and one that was left out rises until the prox is accurate.
    """
    if not options.automatic:
        return kept, np.zeros(len(kept))
    inexact = approximate(statement, steps)
    rising = inexact & options.left_out & ~kept
    # A step that does not fit leads to a point that depends on the penalties.
    misfit = any(choice.misfit for choice in steps)
    return kept | (inexact & ~rising) | misfit, rising * accurate


def is_ours_to_tune(
    statement: Statement, steps: Sequence[StepChoice], options: Options, strict: bool
) -> bool:
    """Tell whether that is left to us, and neither it nor a penalty can change the minimizer."""
    if not options.automatic or options.pins.all() or strict:
        return False
    kinds = set().union(*_kinds(statement, steps))
    misfit = any(choice.misfit for choice in steps)
    return not is_approximate(kinds) and not misfit


def relaxation(tunable: bool) -> float:
    """Return the relaxation to use if the user has given none."""
    return _RELAXATION if tunable else 1.0


def depth(
    statement: Statement, steps: Sequence[StepChoice], options: Options, tunable: bool
) -> int:
    """Return the past results that Anderson acceleration keeps; 0 for none."""
    if options.anderson is not None:
        return options.anderson
    # With alpha or a step of their own, the user has settled how z and u move.
    if not tunable or options.alpha is not None or options.own_step:
        return 0
    exact = all(choice.step.exact for choice in steps)
    work = sum(choice.step.work for choice in steps)
    pays = exact and work > _WORTH_ACCELERATING * size_of(statement.x.images)
    return DEPTH if pays else 0


def _kinds(statement: Statement, steps: Sequence[StepChoice]) -> list[set[type]]:
    """Return for each variable the classes of its functional, and those that its prox reaches."""
    pairs = zip(statement.variables, steps, strict=True)
    return [v.kinds | v.reader.parts.kinds(choice.functions.prox) for v, choice in pairs]
