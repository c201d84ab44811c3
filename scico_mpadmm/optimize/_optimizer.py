"""What the two optimizers share: SCICO's interface, on top of the engine."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import IO, Any, NoReturn

import jax
import numpy as np
import scico.optimize

from .._checks import integer
from .._core.iteration import Wanted, dual_residual, iterate, operators, outline, primal_residual
from .._core.problem import Policy, Problem, State
from .._core.start import EMPTY
from .._core.stopping import ConvergenceWarning
from .._settings import solvers_settings, user_debugs_nans
from .._steps.accuracy import Status
from .._steps.base import Subproblem
from .._tracing.engine import Batch
from .._tracing.parts import Part
from ..rules._names import rule_name
from . import _checkpoint, _identity, _statistics, _transformed
from ._attributes import Attributes
from ._diagnose import check_data


class AdaptiveADMM(Attributes):
    """Base class of the optimizers. A subclass states its problem in ``_state_problem``."""

    def _finish_init(self, **kwargs: Any) -> None:
        """Set up SCICO's counters and statistics, once the iterates exist."""
        scico.optimize.Optimizer.__init__(self, **kwargs)
        options = kwargs.get("itstat_options") or {}
        self._own_statistics = None if "itstat_func" in options else self.itstat_insert_func
        self._first_data = _identity.data_of(self)
        self._trouble = ""
        self._blocked = False
        self._warned: set[str] = set()

    @property
    def plan(self) -> str:
        """How the problem is solved, and why: the steps, relaxation and acceleration."""
        self._current_problem()
        setup, tuned = self._setup, self._tuned
        letters = ["x", *(f"z[{j}]" for j in range(len(setup.planned) - 1))]
        lines = [f"{n}-step: {p.reason}" for n, p in zip(letters, setup.planned, strict=True)]
        if setup.parts.substituted():
            lines.append(f"faster kernels: for {', '.join(setup.parts.substituted())}")
        pairs = enumerate(zip(setup.rows, setup.free_rows, strict=True))
        if weighted := [str(j) for j, (rows, free) in pairs if free or rows is not None]:
            lines.append(f"a penalty for each row: in constraint {', '.join(weighted)}")
        lines.append(f"relaxation: {self.alpha}, as {'chosen' if self._alpha is None else 'given'}")
        lines.append(
            f"Anderson acceleration: {f'over {tuned.depth} results' if tuned.depth else 'none'}"
        )
        return "\n".join(lines)

    @property
    def compiled(self) -> bool:
        """Whether the last iteration ran as one compiled program. See :attr:`jit_reason`."""
        return self._engine.compiled

    @property
    def jit_reason(self) -> str:
        """Why the last iteration did or did not run as one compiled program."""
        return self._engine.reason

    def step(self) -> None:
        """Perform one iteration, and update the penalty parameters.

        As in SCICO, this neither advances ``itnum`` nor records statistics.
        """
        self._setup.parts.suspect()
        with self._all_or_nothing():
            if _transformed.applies(self):
                _transformed.step(self)
            else:
                self._advance(1, figures=False)

    def solve(self, callback: Callable[[Any], None] | None = None) -> Any:
        """Iterate ``maxiter`` times, or until the residuals fall below ``tol``.

        If interrupted, the solver is left at its last whole iteration, and can be called again.

        Args:
            callback: Function of the solver, called after every iteration.

        Returns:
            The solution :math:`x`.
        """
        count = integer("maxiter", self.maxiter, least=0)
        check_data(self._inputs())
        self._setup.parts.retry()
        if _transformed.applies(self):
            return _transformed.solve(self, count, callback)
        first, self.converged, self._trouble = self.itnum, False, ""
        self.timer.start()
        try:
            while self.itnum < first + count and not self.converged:
                with self._all_or_nothing():
                    finite = self._iterate(1 if callback else first + count - self.itnum)
                if callback:
                    self._call_back(callback)
                if not finite:
                    break
            else:
                if count and self._blocked:
                    self._complain(_statistics.MESSAGES[Status.BLOCKED])
                if self.tol and not self.converged:
                    _warn(
                        f"The residuals did not fall to tol={self.tol:g} in maxiter={count} "
                        f"iterations. {self._trouble or 'Raise maxiter or tol.'}"
                    )
        finally:
            self.timer.stop()
        self.itstat_object.end()
        return self.minimizer()

    def _iterate(self, most: int) -> bool:
        """Perform up to `most` iterations and record them. Tell whether the iterates are finite."""
        columns, began = self._columns(), self.timer.elapsed()
        if _statistics.overridden(self, "step"):
            self._own_step()
        elif columns is None:
            self._advance(1, figures=False)
        else:
            batch = self._advance(most)
            for row in _statistics.rows(columns, batch, self.itnum, began, self.timer.elapsed()):
                self.itstat_object.insert(row)
            self.itnum += len(batch.rho)
            return self._finite
        self.itstat_object.insert(self.itstat_insert_func(self))
        self._setup.parts.suspect()
        self.itnum += 1
        return self._finite

    def _own_step(self) -> None:
        """Run the user's ``step``, and adapt after it if it does not call ours."""
        old, done = self._gather()[2], len(self._rho_rows)
        self.step()
        if len(self._rho_rows) == done:
            self._setup.parts.suspect()
            problem, policy, new = self._gather()
            with solvers_settings():
                self._commit(self._engine.conclude(problem, policy, old, new))

    @solvers_settings()
    def _advance(self, most: int, figures: bool = True) -> Batch:
        problem, policy, state = self._gather()
        if misfit := next(filter(None, (planned.misfit for planned in self._setup.planned)), ""):
            self._complain(f"does not fit the problem, so it leads to another minimizer: {misfit}")
        wanted = Wanted(self._wanted(), np.bool_(figures))
        batch = self._engine.advance(problem, policy, wanted, state, most)
        if user_debugs_nans() and not batch.verdict.finite:
            self._find_nan(problem, policy, state)
        if self._setup.meddles or not self._engine.compiled:
            self._setup.parts.suspect()
        reported = _statistics.as_scicos(batch)
        self._blocked = "message" not in batch.figures and reported["status"] == [Status.BLOCKED]
        self._commit(batch := batch._replace(figures=reported))
        if self._x_solver:
            self._x_solver.publish(reported)
        return batch

    def _find_nan(self, problem: Problem, policy: Policy, state: State) -> NoReturn:
        """Repeat a failed iteration with the user's own functions, for ``jax_debug_nans``."""
        plain = jax.tree.map(
            lambda node: self._setup.parts.untraced(node, "NaN is being looked for"),
            problem,
            is_leaf=lambda node: isinstance(node, Part),
        )
        if self._engine.compiled:
            iterate(plain, policy, Wanted(), state)
        raise FloatingPointError(f"NaN or Inf value encountered in iteration {self.itnum}.")

    def _commit(self, batch: Batch) -> None:
        """Write the outcome of some iterations to the attributes, unless it is an error."""
        verdict, index = batch.verdict, self.itnum + len(batch.rho) - 1
        if failure := batch.figures.get("failure"):
            self._complain(f"failed: {failure[0]}")
        if not verdict.finite:
            check_data(self._inputs(), thorough=True)
            message = f"NaN or Inf value encountered in a working variable in iteration {index}"
            if self.nanstop:
                raise ValueError(f"{message}.")
            reason = self._setup.planned[0].reason
            _warn(f"{message}: the result is not usable. The x-step is {reason}.")
        elif not verdict.usable:
            raise ValueError(
                f"penalty: the rule {rule_name(self._rule)} returned {verdict.proposal} in "
                f"iteration {index}, but every rho must be positive and finite."
            )
        if verdict.settled and not verdict.converged:
            self._trouble = (
                "The iterates have settled, but not at a minimizer. Either some rows of a "
                "constraint do not hold yet, and need a higher maxiter, or the x-step "
                f"({self._setup.planned[0].reason}) is too inexact or does not fit the problem."
            )
        # A penalty that the rule has left alone keeps the digits that the user gave it.
        given, rounded = self._last_rho, self._last_rho.astype(batch.rho.dtype)
        rho = np.where(np.asarray(batch.state.rho) == rounded, given, np.asarray(batch.state.rho))
        self._rho_rows.append(np.where(batch.rho == rounded, given, batch.rho))
        self._publish(batch.state)
        if (rho != given).any():
            self.rho_list = rho.tolist()
        self._last_rho, self._finite = rho, bool(verdict.finite)
        self.converged = bool(verdict.converged and verdict.finite)

    def _complain(self, trouble: str) -> None:
        """Warn, once, of what is wrong with the x-step."""
        self._trouble = f"The x-step ({self._setup.planned[0].reason}) {trouble}."
        if self._trouble not in self._warned:
            self._warned.add(self._trouble)
            _warn(self._trouble)

    def _call_back(self, callback: Callable[[Any], None]) -> None:
        following = self.itnum
        self.timer.stop()
        try:
            self.itnum, self._in_callback = following - 1, True
            callback(self)
        finally:
            self.itnum, self._in_callback = following, False
            self._setup.parts.suspect()
        self.timer.start()

    def _itstat_extra_fields(self) -> tuple[dict[str, str], list[str]]:
        fields, attributes = super()._itstat_extra_fields()
        if self._show_rho:
            columns = _statistics.rho_columns(len(self._tuning.pins))
            fields |= dict.fromkeys(columns, "%9.3e")
            attributes += columns.values()
        return fields, attributes

    def _columns(self) -> Sequence[str] | None:
        """Return the statistics' expressions, or ``None`` if the user's code computes any."""
        if self.itstat_insert_func is not self._own_statistics:
            return None
        if "_expressions" not in vars(self):
            self._expressions = self._itstat_default_fields()[1] + self._itstat_extra_fields()[1]
        methods = "objective", "norm_primal_residual", "norm_dual_residual"
        if any(_statistics.overridden(self, name) for name in methods):
            return None
        return self._expressions if _statistics.are_known(self._expressions) else None

    def _wanted(self) -> tuple[str, ...]:
        return _statistics.wanted(self._columns() or ())

    def _as_last_used(self) -> tuple[Any, Any]:
        """Return the operators, and the state with the penalties of the last iteration."""
        unchanged = self._rho_rows and self.rho_list == self._last_rho.tolist()
        self._setup.parts.suspect()
        problem, _, state = self._gather()
        rho = self._rho_rows[-1][-1].astype(self._real) if unchanged else state.rho
        return operators(problem), EMPTY._replace(z=state.z, z_old=state.z_old, rho=rho)

    @solvers_settings()
    def norm_primal_residual(self, x: Any = None) -> Any:
        r"""Return :math:`(\sum_j \rho_j \|A_j x + B_j z - c_j\|^2)^{1/2}`.

        The :math:`\rho_j` are those that the last iteration used.

        Args:
            x: Point at which to evaluate it. By default the current iterate.
        """
        problem, state = self._as_last_used()
        images = self._engine.call(Subproblem.apply, problem.x, self.x if x is None else x)
        return self._engine.call(primal_residual, outline(problem), state, images)

    @solvers_settings()
    def norm_dual_residual(self) -> Any:
        r"""Return :math:`\|\sum_j \rho_j A_j^H B_j (z^{(k)} - z^{(k-1)})\|`.

        The :math:`\rho_j` are those that the last iteration used.
        """
        return self._engine.call(dual_residual, *self._as_last_used())

    def save_state(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Save the iterates, the penalty parameters, the rule's memory and the histories.

        The file is a versioned ``.npz`` without pickles, and is written whole or not at all.

        Args:
            path: File to write. As in SCICO, ``.npz`` is added to a name without it.
        """
        _transformed.refuse(self, "save_state")
        _checkpoint.save(self, path)

    def load_state(self, path: str | os.PathLike[str] | IO[bytes], *, strict: bool = True) -> None:
        """Go on from a checkpoint. If it cannot be loaded, the solver stays as it was.

        Args:
            path: File written by :meth:`save_state`, or by SCICO's. Of the latter only the
                iterates and ``itnum`` are read, and a warning says so.
            strict: Refuse the state of a solver with other data, functionals or rule. If false,
                only the shapes must agree, which allows a warm start.
        """
        _transformed.refuse(self, "load_state")
        _checkpoint.load(self, path, strict)


def _warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    ours = "scico_mpadmm.", "contextlib"  # which decorates some of our methods
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)
