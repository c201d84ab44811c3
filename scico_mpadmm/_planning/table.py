"""The choice of a step. ``docs/steps.md`` has the same table in words."""

from collections.abc import Callable
from typing import NamedTuple

from . import exact, factors, given, iterative, proximal
from .case import Builder, Case, StepChoice


class Entry(NamedTuple):
    """A step, and who may be given it. Its builder looks at whether the problem suits it."""

    allowed: Callable[[Case], bool]
    build: Builder


def _open(case: Case) -> bool:
    return case.is_open


def _fastest(case: Case) -> bool:
    return case.wants_fastest


def _fastest_and_open(case: Case) -> bool:
    return case.wants_fastest and case.is_open


def _fastest_with_even_rows(case: Case) -> bool:
    return case.wants_fastest and not case.options.row_weights


def _substituting(case: Case) -> bool:
    return case.is_open and case.options.substitutes


def _plain(case: Case) -> bool:
    return case.wants_plain


def _given(case: Case) -> bool:
    return case.variable.solver is not None


#: The first entry that gives a step is used.
TABLE = (
    Entry(_open, proximal.prox),
    Entry(_fastest, exact.division),
    Entry(_fastest, factors.of_matrices),
    Entry(_fastest, exact.filter_bank),
    Entry(_fastest, exact.ffts),
    Entry(_fastest_and_open, factors.of_small_operators),
    Entry(_fastest_with_even_rows, exact.dcts),
    Entry(_fastest, iterative.preconditioned_cg),
    Entry(_substituting, iterative.quasi_newton),
    Entry(_plain, proximal.prox_of_loss),
    Entry(_plain, exact.division),
    Entry(_plain, factors.plain),
    Entry(_plain, iterative.plain_cg),
    Entry(_given, given.compiled),
    Entry(_given, given.called),
)


def choose_step(case: Case) -> StepChoice:
    """Return the step for a subproblem, or raise a ValueError that says why there is none."""
    for allowed, build in TABLE:
        if allowed(case) and (choice := build(case)):
            break
    else:
        raise ValueError(proximal.refusal(case))
    if case.method and case.method.reports_residual:  # so the step that stands in for it must too
        return choice._replace(step=choice.step.checked())
    return choice
