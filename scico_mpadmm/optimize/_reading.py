"""Taking in a solver's attributes as they are now, without changing the solver."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._adapt.variable import Statement
from .._control import obstacle
from .._core import start
from .._core.audit import Audit
from .._core.engine import NO_JIT, Job
from .._core.policy import Policy
from .._core.program import Traits
from .._core.start import Change
from .._core.state import State
from .._planning.plan import Plan
from .._sharding import Layout
from .._tracing import rule as traced_rules
from .._tracing.part import parts_in
from .._trees import numpy_for, real_type
from .._types import Array, Vector
from ..rules import Blocks
from ._multipliers import in_step
from ._progress import Progress


class Iterates(NamedTuple):
    """The values of the public attributes, with the penalties in double precision."""

    x: Vector
    z: list[Vector]
    z_old: list[Vector]
    u: list[Vector]
    rho: Array


class Reading(NamedTuple):
    """What the next iteration would start from.

    Attributes:
        statement: The problem.
        plan: How it is solved.
        policy: The arrays of that plan.
        state: The state, with all that the user has changed taken in.
        change: How the problem has changed since the last iteration.
        before: The solver's progress.
        rho: The penalties in double precision.
        given: Those that the user last gave.
    """

    statement: Statement
    plan: Plan
    policy: Policy
    state: State
    change: Change
    before: Progress
    rho: Array
    given: Array

    @property
    def may_run_users_code(self) -> bool:
        """Whether an iteration calls any function whose effects are not known."""
        return bool(obstacle(self.plan.problem, self.policy))

    @property
    def traits(self) -> Traits:
        """Those of all functions that are traced."""
        traits = Traits.NONE
        for part in parts_in((self.plan.problem, self.policy)):
            if part.template.has_loops:
                traits |= Traits.LOOPS
            if part.template.hides_code:
                traits |= Traits.HIDDEN_CODE
            if part.template.runs_python:
                traits |= Traits.PYTHON
        return traits

    def with_rule(self) -> Reading:
        """Put the rule into the policy, and its memory into the state."""
        rule = self.plan.options.rule
        arguments = rule, self.plan.problem, self.policy
        state = self.state
        if rule is not self.before.rule:
            state = state._replace(memory=traced_rules.first_memory(*arguments, state))
        elif self.change:
            state = state._replace(memory=traced_rules.renewed_memory(*arguments, state))
        state = state.arranged(self.plan.problem.layout, Layout.placed)
        consultable = traced_rules.consultable(self.statement.x.reader.parts, *arguments, state)
        return self._replace(policy=replace(self.policy, rule=consultable), state=state)

    def job(self, jit: bool | str) -> Job:
        """Return what the engine is given. Without `jit`, that has the user's own functions."""
        problem = self.plan.problem
        if not jit:
            problem, policy = self.statement.x.reader.parts.untraced((problem, self.policy), NO_JIT)
            return Job(problem, policy, self.state)
        return Job(problem, self.policy, self.state, self.traits)

    def progress(self) -> Progress:
        """Return the solver's progress once it has accepted a reading that has the rule."""
        return replace(
            self.before.at(self.state),
            plan=self.plan,
            fingerprint=self.plan.fingerprint,
            alpha=self.plan.chosen_alpha,
            rho=self.rho,
            given=self.given,
            rule=self.plan.options.rule,
            stale=False,
        )


def read(statement: Statement, plan: Plan, iterates: Iterates, progress: Progress) -> Reading:
    """Join the iterates to those memories of `progress` that still hold."""
    x, z, z_old, u, rho = iterates
    real = real_type((x, u))
    last = progress.state
    multipliers = Blocks(u, statement.per_row)
    if not plan.options.fixed:  # for SCICO leaves them as they are
        multipliers = in_step(multipliers, rho, last and list(last.u), progress.rho)
    if last is None:
        k = np.int32(progress.iterations)
        state = State(x, z, z_old, multipliers, rho.astype(real), k=k, since=k)
        change = Change.NONE
    else:
        # The iterates come from the attributes. Counters and memories carry over.
        state = last._replace(x=x, z=z, z_old=z_old, u=multipliers, rho=rho.astype(real))
        change = plan.fingerprint.change_since(progress.fingerprint)
    if progress.stale:
        change = max(change, Change.VALUES)
    state = start.complete(plan.problem, plan.rows, plan.depth, state, last, change)
    state = state._replace(audit=_audit(plan, progress, real))
    xp = numpy_for(rho, progress.rho, progress.given)
    given = xp.where(rho == progress.rho, progress.given, rho)
    policy = plan.policy(rho, given, real)
    return Reading(statement, plan, policy, state, change, progress, rho, given)


def _audit(plan: Plan, progress: Progress, real: np.dtype) -> Audit | None:
    """Return what has been found of those steps that are still the same, if any are checked."""
    if plan.audit is None:
        return None
    last = progress.state and progress.state.audit
    if not last:
        return Audit.blank(len(plan.subjects), real)
    earlier = (progress.plan or plan).subjects
    holds = np.array([now == then for now, then in zip(plan.subjects, earlier, strict=True)])
    if holds.all():
        return last
    return Audit(last.findings * holds, last.shares * holds[:, None])
