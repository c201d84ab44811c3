"""Which steps are the user's own, so that the run must check them, and what it has found."""

from collections.abc import Sequence

import numpy as np

from .._adapt.attached import Delegated
from .._adapt.functionals import is_users
from .._adapt.variable import Statement, Variable
from .._control import is_traced, obstacle
from .._core.audit import Audit, AuditPlan, Author, Finding
from .._core.rows import RowPlan
from .._tracing.part import Part, Plain, is_formula
from .._types import Array
from . import tuning
from .case import StepChoice
from .options import Options


def authors(
    statement: Statement, steps: Sequence[StepChoice], options: Options, kept: np.ndarray
) -> list[Author]:
    """Return that of each variable's step, unless all its penalties are `kept` as they are."""

    def author(variable: Variable, choice: StepChoice, penalties: np.ndarray) -> Author:
        if options.fixed or kept[penalties].all():
            return Author.NOBODY
        if isinstance(choice.step, Delegated):
            return Author.SOLVER
        if variable.is_x and options.own_step:
            return Author.STEP
        is_checked = options.automatic and choice.step.by_prox and has_own_prox(variable)
        return Author.PROX if is_checked else Author.NOBODY

    return [*map(author, statement.variables, steps, _depends(statement))]


def has_own_prox(variable: Variable) -> bool:
    """Tell whether the functional is the user's, or its prox has been seen to call their code."""
    return is_users(variable.kinds) or variable.prox_calls_users_code()


def evaluation(variable: Variable) -> Part | Plain | None:
    """Return the functional's value for the audit alone, unless the iteration must be compiled."""
    value = variable.evaluation()
    return None if obstacle(value) and variable.reader.must_compile else value


def subject(variable: Variable) -> set[type]:
    """Return the classes that take the step of `variable`, of which a finding is."""
    return variable.kinds | {type(variable.solver.solver)} if variable.solver else variable.kinds


def audit_plan(
    statement: Statement,
    steps: Sequence[StepChoice],
    authors: Sequence[Author],
    options: Options,
    held: np.ndarray,
    accurate: Array,
) -> AuditPlan | None:
    """Return the plan of the audit, with the given penalties yet to be filled in."""
    if set(authors) == {Author.NOBODY}:
        return None
    formulas = tuple(is_formula(choice.functions.prox) for choice in steps)
    parts = statement.variables[0].reader.parts
    may_loop = [
        author is Author.PROX and not formula and parts.may_loop(choice.functions.prox)
        for author, formula, choice in zip(authors, formulas, steps, strict=True)
    ]
    guarded = statement.by_constraint([False, *may_loop[1:]]) & (not statement.per_row)
    return AuditPlan(
        authors=tuple(authors),
        depends=_depends(statement) & ~held,
        given=np.zeros(len(held)),
        roaming=tuning.roaming(options),
        accurate=accurate,
        formulas=formulas,
        guarded=tuple(np.flatnonzero(guarded).tolist()),
        accelerates=options.anderson is not None,
    )


def in_words(plan: AuditPlan | None, audit: Audit | None, rows: Sequence[RowPlan]) -> list[str]:
    """Return a line for each step that has failed, which says what has become of its penalties."""
    if plan is None or audit is None or is_traced(audit):
        return []
    audit = Audit(*map(np.asarray, audit))
    kept, rising = plan.remedies(audit)
    lines = []
    for i in np.flatnonzero(audit.findings):
        own = plan.depends[i]
        if plan.authors[i] is not Author.PROX:
            cause = "was seen not to solve its equations"
        elif audit.findings[i] == Finding.INEXACT:
            cause = "was seen to be inexact"
        else:
            cause = "was seen to be inexact, or its functional not convex"
        if kept[own].any():
            remedy = "rho is kept as it was given"
        elif rising[own].any():
            remedy = "rho rises until the prox is accurate"
        else:
            remedy = "rho adapts without relaxation"
        if any(
            row.weighted and undone
            for row, undone in zip(rows, own & (kept | rising), strict=False)
        ):
            remedy += ", and is the same for all rows"
        step = f"z[{i - 1}]-step" if i else "x-step"
        lines.append(f"{remedy}: the {step} {cause}")
    return lines


def _depends(statement: Statement) -> np.ndarray:
    """Return for each variable which penalties its step depends on."""
    alone = np.eye(len(statement.variables), dtype=bool)
    return np.stack([statement.by_constraint(flags.tolist()) for flags in alone])
