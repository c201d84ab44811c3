"""``solve`` and ``step``, which the two optimizers share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NoReturn, Self

import jax
import numpy as np

from .._adapt import columns
from .._adapt.data import check_data
from .._checks import integer, warn
from .._core.engine import Batch, Job
from .._core.iteration import Wanted, iterate
from .._core.program import Traits, expendable
from .._core.state import State
from .._core.stopping import ConvergenceWarning, least_tolerance
from .._methods import overridden
from .._planning.plan import Plan
from .._settings import solvers_settings, user_debugs_nans
from .._steps.accuracy import Status
from .._steps.generic import SciPyStep
from .._types import Vector
from ..rules._names import rule_name
from ._custody import ITERATES, Unseen, signals_held_back
from ._multipliers import remember
from ._reading import Reading
from ._reports import Reporting


class AdaptiveADMM(Reporting):
    """Base class of the optimizers. A subclass states its problem in ``_state_problem``."""

    _warned: frozenset[str] = frozenset()
    _runs_python = False  # in each iteration, as the problem was last read

    def step(self) -> None:
        """Perform one iteration, and update the penalty parameters.

        As in SCICO, this neither advances ``itnum`` nor records statistics.
        """
        self._reader.parts.suspect()
        if self._is_transformed():
            with self._all_or_nothing():
                self._step_transformed()
        elif not self._iterate_in_place(1, recorded=False):
            with self._all_or_nothing():
                self._advance(1, with_figures=False)

    def solve(self, callback: Callable[[Self], None] | None = None) -> Vector:
        """Iterate ``maxiter`` times, or until the residuals fall below ``tol``.

        If interrupted, the solver is left at its last whole iteration, and can be called again.

        Args:
            callback: Function of the solver, called after every iteration.

        Returns:
            The solution :math:`x`.
        """
        count = integer("maxiter", self.maxiter, least=0)
        check_data(self._inputs())
        self._reader.parts.retry()
        if callback:
            self._refuse_if_transformed("callback")
        elif self._is_transformed():
            return self._solve_transformed(count)
        self.converged = False
        self._progress = self._progress.untroubled()
        end = self.itnum + count
        self.timer.start()
        try:
            while self.itnum < end and self._progress.finite and not self.converged:
                most = 1 if callback else end - self.itnum
                if not self._iterate_in_place(most):
                    with self._all_or_nothing():
                        self._iterate(most)
                if callback:
                    self._call_back(callback)
            if self._progress.finite:
                self._warn_of_the_end(count)
        finally:
            self.timer.stop()
        self.itstat_object.end()
        return self.minimizer()

    def _iterate_in_place(self, most: int, recorded: bool = True) -> bool:
        """Perform up to `most` iterations that overwrite the state. Tell whether there were any.

        They cannot be undone. So one that runs Python, or that fails, is left to `_advance`.
        """
        if self._runs_python or not self._is_watched():
            return False
        with signals_held_back():
            with self._custody.lock:
                unseen = self._custody.release()
                expressions = self._known_columns() if recorded else ()
                if expressions is None or (recorded and overridden(self, "step")):
                    return False
                began = self.timer.elapsed()
                batch = self._advance_in_place(most, recorded, unseen)
            if batch is None:
                return False
            last = self.itnum + len(batch.rho) - 1
            if recorded:
                self._record(expressions, batch, began)
        assert self._progress.plan is not None
        self._judge(self._progress.plan, batch, last)
        return True

    @solvers_settings()
    def _advance_in_place(self, most: int, with_figures: bool, unseen: Unseen) -> Batch | None:
        """Perform up to `most` sound iterations, and overwrite the arrays that are `unseen`."""
        with self._all_or_nothing():
            reading = self._prepare()
        if self._runs_python:
            return None
        plan = reading.plan
        problem, policy, traits = plan.problem, reading.policy, reading.traits
        if reading.change or plan.options.rule is not reading.before.rule:
            unseen.clear()  # as the rule has been shown the state
        for constant in jax.tree.leaves((problem, policy)):  # which may be an iterate, once read
            unseen.pop(id(constant), None)
        del reading  # which would keep the old arrays beside their copies
        job = Job(problem, policy, self._state_to_overwrite(unseen), traits)
        wanted = Wanted(plan.options.figures, np.bool_(with_figures))
        try:
            batch = self._engine.run(job, wanted, most)
        except BaseException:
            self._go_back_to(job.state)  # which a failed compilation has left as it was
            raise
        if not len(batch.rho):
            self._go_back_to(batch.state)
            return None
        batch = self._in_scicos_terms(plan, batch)
        self._commit(plan, batch)
        self._custody.keep(batch.state)
        return batch

    def _state_to_overwrite(self, unseen: Unseen) -> State:
        """Take the state away from the solver, with copies of all but the `unseen` arrays."""
        leaves, structure = jax.tree.flatten(self._progress.state)
        self._progress = replace(self._progress, state=None)
        self.__dict__.update(dict.fromkeys(ITERATES))
        try:
            for i in range(len(leaves)):  # one at a time, so that each original can be freed
                if unseen.pop(id(leaves[i]), None) is None:
                    leaves[i] = expendable(leaves[i])
        except BaseException:
            self._go_back_to(jax.tree.unflatten(structure, leaves))
            raise
        return jax.tree.unflatten(structure, leaves)

    def _go_back_to(self, state: State) -> None:
        self._progress = self._progress.at(state)
        self._publish(state)

    def _record(self, expressions: Sequence[str], batch: Batch, began: float) -> None:
        """Count the iterations of `batch`, and add them to the statistics."""
        rows = columns.rows(expressions, batch, self.itnum, began, self.timer.elapsed())
        try:
            for row in rows:
                self.itstat_object.insert(row)
        finally:
            self.itnum += len(batch.rho)

    def _iterate(self, most: int) -> None:
        """Perform between one and `most` iterations, and record their statistics."""
        expressions = self._known_columns()
        if overridden(self, "step"):
            self._run_users_step()
        elif expressions is None:
            self._advance(1, with_figures=False)
        else:
            began = self.timer.elapsed()
            return self._record(expressions, self._advance(most), began)
        self.itstat_object.insert(self.itstat_insert_func(self))
        self._reader.parts.suspect()
        self.itnum += 1

    def _run_users_step(self) -> None:
        """Run the user's ``step``, and adapt after it if it does not call ours."""
        before = self._accept(self._read())
        done = self._progress.iterations
        self.step()
        if self._progress.iterations == done:
            reading = self._accept(self._read_anew())
            with solvers_settings():
                batch = self._engine.conclude(before.state, reading.job(self._jit))
                if not self._takes_back(before, batch):
                    self._judge(reading.plan, batch, self.itnum)
                    return self._commit(reading.plan, batch)
            self._run_users_step()

    def _prepare(self) -> Reading:
        """Take in the attributes, for the iterations that follow."""
        reading = self._accept(self._read())
        if misfits := [choice.misfit for choice in reading.plan.steps if choice.misfit]:
            trouble = f"does not fit the problem, so it leads to another minimizer: {misfits[0]}"
            self._complain(reading.plan, trouble)
        is_compiled = self._jit and not reading.may_run_users_code
        self._runs_python = not is_compiled or Traits.PYTHON in reading.traits
        return reading

    @solvers_settings()
    def _advance(self, most: int, with_figures: bool = True) -> Batch:
        """Perform between one and `most` iterations, and leave the old state valid."""
        reading = self._prepare()
        plan = reading.plan
        wanted = Wanted(plan.options.figures, np.bool_(with_figures))
        batch = self._engine.advance(reading.job(self._jit), wanted, most)
        if user_debugs_nans() and not batch.verdict.finite:
            self._find_nan(reading, batch)
        if reading.may_run_users_code:
            self._reader.parts.suspect()
        if self._takes_back(reading, batch):
            return self._advance(most, with_figures)
        batch = self._in_scicos_terms(plan, batch)
        self._judge(plan, batch, self.itnum + len(batch.rho) - 1)
        self._commit(plan, batch)
        return batch

    def _in_scicos_terms(self, plan: Plan, batch: Batch) -> Batch:
        """Report on the x-step as SCICO's solvers do."""
        if not isinstance(plan.problem.x.step, SciPyStep):  # which does so itself
            blocked = columns.status_of(batch) is Status.BLOCKED
            self._progress = replace(self._progress, blocked=blocked)
            batch = columns.as_scicos(batch)
        if self._x_solver:
            self._x_solver.publish(batch.figures)
        return batch

    def _takes_back(self, before: Reading, batch: Batch) -> bool:
        """Undo an iteration in which a user's solver has failed at penalties that were not theirs.

        Its answer may be arbitrarily wrong, so it is asked again at their own.
        """
        plan, old, new = before.policy.audit, before.state.audit, batch.state.audit
        if plan is None or old is None or new is None or not batch.obstacle:
            return False
        newly = np.asarray(new.findings) > np.asarray(old.findings)
        concerned = plan.depends[newly & plan.of_solvers].any(axis=0)
        rho = np.where(concerned, before.given, before.rho)
        if (rho == before.rho).all():
            return False
        state = before.state.with_rho(rho.astype(batch.rho.dtype))._replace(audit=new)
        self._progress = replace(self._progress.at(state), rho=rho)
        self._publish(state)
        self.rho_list = rho.tolist()
        return True

    def _find_nan(self, reading: Reading, failed: Batch) -> NoReturn:
        """Repeat a failed iteration with the user's own functions, for ``jax_debug_nans``."""
        if not failed.obstacle:
            job = reading.job(jit=False)
            iterate(job.problem, job.policy, Wanted(), job.state)
        raise FloatingPointError(f"NaN or Inf value encountered in iteration {self.itnum}.")

    def _commit(self, plan: Plan, batch: Batch) -> None:
        """Write the outcome of some iterations to the attributes."""
        given = self._progress.rho
        self._progress = self._progress.after(batch)
        self._publish(batch.state)
        if not plan.options.fixed:
            remember(batch.state.u, self._progress.rho)
        if (self._progress.rho != given).any():
            self.rho_list = self._progress.rho.tolist()
        self.converged = bool(batch.verdict.converged and batch.verdict.finite)

    def _judge(self, plan: Plan, batch: Batch, index: int) -> None:
        """Raise an error for, warn of, or note what went wrong in the last iteration of `batch`."""
        verdict = batch.verdict
        x_step = plan.steps[0].reason
        if "failure" in batch.figures:
            self._complain(plan, f"failed: {batch.figures['failure'][0]}")
        if not verdict.finite:
            check_data(self._inputs(), thorough=True)
            message = f"NaN or Inf value encountered in a working variable in iteration {index}"
            if self.nanstop:
                raise ValueError(f"{message}.")
            _warn(f"{message}: the result is not usable. The x-step is {x_step}.")
        elif not verdict.usable:
            raise ValueError(
                f"penalty: the rule {rule_name(plan.options.rule)} returned {verdict.proposal} in "
                f"iteration {index}, but every rho must be positive and finite."
            )
        if verdict.settled and not verdict.converged:
            trouble = (
                "The iterates have settled, but not at a minimizer. Either some rows of a "
                "constraint do not hold yet, and need a higher maxiter, or the x-step "
                f"({x_step}) is too inexact or does not fit the problem."
            )
            self._progress = replace(self._progress, trouble=trouble)

    def _warn_of_the_end(self, count: int) -> None:
        """Warn if a solve of up to `count` iterations has ended badly."""
        plan = self._progress.plan
        if plan and self._progress.blocked:
            self._complain(plan, columns.MESSAGES[Status.BLOCKED])
        if self.tol and not self.converged:
            causes = [self._round_off(), self._progress.trouble]
            _warn(
                f"The residuals did not fall to tol={self.tol:g} in maxiter={count} "
                f"iterations. {' '.join(filter(None, causes)) or 'Raise maxiter or tol.'}"
            )

    @solvers_settings()
    def _round_off(self) -> str:
        """Say so if round-off may be what keeps the residuals above the tolerance."""
        problem, policy, state, _ = self._read().job(self._jit)
        arguments = problem.outline(), policy.without_rule(), state.without_rule()
        floor = float(self._engine.call(least_tolerance, *arguments))
        if not floor > self.tol:
            return ""
        return (
            f"The cause may be round-off, which in {state.x.dtype} can leave residuals of "
            f"{floor:.0e} here. Take any constant level off the data, use float64, or raise tol."
        )

    def _complain(self, plan: Plan, what: str) -> None:
        """Warn, once, of what is wrong with the x-step."""
        trouble = f"The x-step ({plan.steps[0].reason}) {what}."
        self._progress = replace(self._progress, trouble=trouble)
        if trouble not in self._warned:
            self._warned |= {trouble}
            _warn(trouble)

    def _call_back(self, callback: Callable[[Self], None]) -> None:
        """Call the user's function, with ``itnum`` as SCICO has it then."""
        following = self.itnum
        self.timer.stop()
        try:
            self.itnum = following - 1
            self._in_callback = True
            callback(self)
        finally:
            self.itnum = following
            self._in_callback = False
            self._reader.parts.suspect()
        self.timer.start()


def _warn(message: str) -> None:
    warn(message, ConvergenceWarning)
