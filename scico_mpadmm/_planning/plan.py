"""The one function that decides how a problem is solved, and the record of what it decided."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._adapt.functionals import is_smooth, is_users
from .._adapt.solvers import method_of
from .._adapt.variable import Statement, Variable
from .._control import is_traced, obstacle, uncompiled
from .._core.audit import Audit, AuditPlan, Author
from .._core.policy import Policy, Scale
from .._core.problem import Problem, deal
from .._core.rows import RowPlan
from .._steps.base import RowSupport, Subproblem
from .._tracing.parts import Parts
from .._trees import numpy_for
from .._types import Array, Scalar
from ..rules._names import needs_of
from . import rows, scale, trust, tuning
from .case import Case, StepChoice
from .fingerprint import Fingerprint
from .options import Options
from .survey import Survey
from .table import choose_step


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """How a problem is solved. As a string, it is what ``solver.plan`` shows.

    Attributes:
        options: The options that it was made for.
        problem: The problem, with its steps.
        steps: Those of x and of each z, with the reasons for them.
        kernels: The names of the parts in which a faster kernel is used.
        rows: For each operator, how its rows are weighted.
        given: Which penalties are the user's alone to set, being pinned or a denoiser's.
        held: Which stay as they are: those, and any others that would change the minimizer.
        goal: For each penalty, a value that it rises to, or 0.
        audit: How the steps that the user wrote are checked, if there are any.
        subjects: For x and each z, the classes of those. A finding holds while they stay the same.
        tunable: Whether relaxation and acceleration were left to us, and are safe.
        depth: The past results that Anderson acceleration keeps; 0 for none.
        scale: The problem's scale, if it has been needed.
        firm: The penalties that go with the curvature at the kinks, likewise.
        surveys: The measurements of x and of each z.
        fingerprint: What the problem was.
    """

    options: Options
    problem: Problem
    steps: Sequence[StepChoice]
    kernels: Sequence[str]
    rows: Sequence[RowPlan]
    given: np.ndarray
    held: np.ndarray
    goal: Array
    audit: AuditPlan | None
    subjects: Sequence[set[type]]
    tunable: bool
    depth: int
    scale: Scale | None
    firm: Array | None
    surveys: Sequence[Survey]
    fingerprint: Fingerprint

    @property
    def chosen_alpha(self) -> float:
        """The relaxation, unless the user gives one."""
        return tuning.relaxation(self.tunable)

    @property
    def alpha(self) -> Scalar:
        """The relaxation."""
        return self.chosen_alpha if self.options.alpha is None else self.options.alpha

    def policy(self, rho: Array, given: Array, real: np.dtype) -> Policy:
        """Return the arrays that the iteration takes, given the penalties now and the user's."""
        options = self.options
        audit = self.audit and replace(
            self.audit, given=given.astype(real), accurate=self.audit.accurate.astype(real)
        )
        return Policy(
            bounds=numpy_for(rho).where(self.held, rho, options.bounds).astype(real),
            goal=self.goal.astype(real),
            alpha=self.alpha if is_traced(self.alpha) else real.type(self.alpha),
            tol=real.type(options.tol) if options.watches_residuals else None,
            scale=self.scale if options.iterates_with_scale else None,
            rows=self.rows,
            audit=audit,
            needs=needs_of(options.rule),
            ease_in=options.alpha is None and self.chosen_alpha != 1,
            any_rho=self.tunable,
        )

    def __str__(self) -> str:
        return self.describe(None)

    def describe(self, audit: Audit | None) -> str:
        """Put the plan into words, as the findings of an `audit` have changed it."""
        x_step, *z_steps = self.steps
        lines = [f"x-step: {x_step.reason}"]
        lines += [f"z[{j}]-step: {choice.reason}" for j, choice in enumerate(z_steps)]
        if models := self.problem.layout.models:
            lines.append(f"sharded: {self.problem.layout.describe(models[0])}")
        if self.kernels:
            lines.append(f"faster kernels: for {', '.join(self.kernels)}")
        if weighted := [str(j) for j, plan in enumerate(self.rows) if plan.weighted]:
            lines.append(f"a penalty for each row: in constraint {', '.join(weighted)}")
        findings = trust.in_words(self.audit, audit, self.rows)
        source = "chosen" if self.options.alpha is None else "given"
        alpha = 1.0 if findings and self.options.alpha is None else self.alpha
        lines.append(f"relaxation: {alpha}, as {source}")
        is_accelerated = self.depth and (self.options.anderson or not findings)
        acceleration = f"over {self.depth} results" if is_accelerated else "none"
        lines.append(f"Anderson acceleration: {acceleration}")
        return "\n".join(lines + findings)


def make_plan(statement: Statement, options: Options, previous: Plan | None = None) -> Plan:
    """Decide how to solve a problem.

    Args:
        statement: The problem.
        options: The user's options.
        previous: An earlier plan, whose measurements are used as far as they still hold.
    """
    x = statement.x
    reader = x.reader
    # With no solver given, SCICO differentiates the operators, and never uses their adjoints.
    adjoints_unused = x.solver is not None and x.solver.by_default
    doubts_adjoints = options.substitutes and adjoints_unused
    reader.configure(options.substitutes, options.is_scicos_algorithm, doubts_adjoints)
    if not reader.transformed and is_traced(
        [(v.value, v.ops, v.forms) for v in statement.variables]
    ):
        return _for_transformation(statement, options, previous)

    surveys = _surveys(statement, previous)
    non_convex = tuning.non_convex(statement, surveys, options)
    strict = bool((non_convex | statement.denoisers()).any())
    kept = tuning.kept_as_given(statement, options, non_convex)
    wishes = rows.wished(statement, surveys, options, kept)
    steps, row_plans = _steps_and_rows(statement, surveys, options, wishes, strict)
    subs = [choice.subproblem(v) for choice, v in zip(steps, statement.variables, strict=True)]
    authors = trust.authors(statement, steps, options, kept)
    problem = _problem(statement, subs, options, authors)
    if not reader.transformed and is_traced(problem):
        return _for_transformation(statement, options, previous)

    fingerprint = Fingerprint.take(statement, surveys, subs, row_plans, problem)
    measured = firm = None
    if previous and not fingerprint.change_since(previous.fingerprint):
        fingerprint = previous.fingerprint
        measured, firm = previous.scale, previous.firm
    if measured is None and options.needs_scale:
        measured = scale.measure(statement, surveys, [plan.start for plan in row_plans])

    may_be_inexact = Author.PROX in authors or tuning.approximate(statement, steps).any()
    if (
        firm is None
        and measured
        and options.automatic
        and may_be_inexact
        and options.left_out.any()
    ):
        firm = scale.at_kinks(statement, surveys, measured)
    accurate = np.zeros(len(kept)) if firm is None else tuning.accurate(firm, options)

    for survey in surveys:
        survey.tidy()

    held, goal = tuning.penalties(statement, steps, options, kept, accurate)
    tunable = tuning.is_ours_to_tune(statement, steps, options, strict)
    return Plan(
        options=options,
        problem=problem,
        steps=steps,
        kernels=reader.parts.substituted(),
        rows=row_plans,
        given=options.pins | statement.denoisers(),
        held=held,
        goal=goal,
        audit=trust.audit_plan(statement, steps, authors, options, held, accurate),
        subjects=[trust.subject(variable) for variable in statement.variables],
        tunable=tunable,
        depth=tuning.depth(statement, steps, options, tunable),
        scale=measured,
        firm=firm,
        surveys=surveys,
        fingerprint=fingerprint,
    )


def _for_transformation(statement: Statement, options: Options, previous: Plan | None) -> Plan:
    """Start again, as the problem holds JAX's placeholders and so may be differentiated."""
    statement.x.reader.enter_transformation()
    return make_plan(statement.unread(), options, previous)


def _surveys(statement: Statement, previous: Plan | None) -> list[Survey]:
    earlier = dict(enumerate(previous.surveys)) if previous else {}
    return [survey_of(v, earlier.get(i)) for i, v in enumerate(statement.variables)]


def survey_of(variable: Variable, earlier: Survey | None) -> Survey:
    """Return the survey of a variable: the `earlier` one, if that still holds."""
    subject = variable.ops, variable.forms, variable.value
    layout = variable.reader.layout
    if earlier and earlier.layout == layout and earlier.holds_for(*subject):
        return earlier
    return Survey(*subject, variable.images, variable.hints(), layout)


def _steps_and_rows(
    statement: Statement,
    surveys: Sequence[Survey],
    options: Options,
    wishes: Sequence[RowPlan],
    strict: bool,
) -> tuple[list[StepChoice], list[RowPlan]]:
    """Choose the steps, with weights for the rows wherever both steps can take them."""

    def step_of(variable: Variable, survey: Survey, plans: Sequence[RowPlan]) -> StepChoice:
        method = method_of(variable)
        return choose_step(
            Case(variable, survey, method, options, plans, statement.per_row, strict)
        )

    x_step = step_of(statement.x, surveys[0], wishes)
    if x_step.step.row_support is RowSupport.FIXED:  # whose weights no audit could take back
        doubted = statement.by_constraint([False, *map(trust.has_own_prox, statement.z)])
        wishes = [RowPlan() if doubted[j] else wish for j, wish in enumerate(wishes)]
        x_step = step_of(statement.x, surveys[0], wishes)
    plans = [rows.granted(wish, x_step.step.row_support, options) for wish in wishes]
    z_steps = map(step_of, statement.z, surveys[1:], deal(plans, len(statement.z)))
    return [x_step, *z_steps], plans


def _problem(
    statement: Statement, subs: Sequence[Subproblem], options: Options, authors: Sequence[Author]
) -> Problem:
    triples = zip(statement.variables, subs, authors, strict=True)
    x, *z = [_with_measures(*triple, options) for triple in triples]
    meddlers = [part for part in uncompiled((x, z)) if part.meddles]
    if meddlers:
        # Code that runs in the iteration may change a functional after it has been traced.
        z = [_called_itself(statement.x.reader.parts, sub, meddlers[0].obstacle) for sub in z]
    return Problem(x, z, statement.c, statement.per_row, statement.x.reader.layout)


def _has_library_value(variable: Variable) -> bool:
    """Tell whether a z's functional can be evaluated without running any of the user's code."""
    return variable.is_split and bool(variable.f.has_eval) and not is_users(variable.kinds)


def _with_measures(
    variable: Variable, sub: Subproblem, author: Author, options: Options
) -> Subproblem:
    """Add the functions that the statistics, the stop and the audit need, unless the forms do."""
    if variable.is_quadratic:
        return sub
    term = sub.f
    if "objective" in options.figures:
        term = replace(term, value=variable.evaluation())
    elif author is not Author.NOBODY or (options.tol > 0 and _has_library_value(variable)):
        term = replace(term, value=trust.evaluation(variable))
    is_solved_for = author in (Author.SOLVER, Author.STEP)
    if is_solved_for and is_smooth(variable.f) and not obstacle(variable.slope()):
        term = replace(term, slope=variable.slope())
    needs_a_test = options.tol > 0 and term.prox is None and term.slope is None
    if needs_a_test and variable.f.has_eval:
        if variable.has_prox:
            term = replace(term, prox=variable.prox())
        elif not obstacle(variable.slope()):
            term = replace(term, slope=variable.slope())
    return replace(sub, f=term)


def _called_itself(parts: Parts, sub: Subproblem, reason: str) -> Subproblem:
    value, prox = parts.untraced((sub.f.value, sub.f.prox), reason)
    return replace(sub, f=replace(sub.f, value=value, prox=prox))
