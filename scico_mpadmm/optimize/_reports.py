"""All that a solver tells of itself: its plan, statistics, residuals and checkpoints."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import IO

import jax
import numpy as np
import scico.optimize

from .._adapt import columns
from .._adapt.internals import Columns
from .._control import is_traced
from .._core.adaptation import primal_residual
from .._core.engine import Job
from .._core.iteration import dual_residual
from .._core.stopping import relative_residuals
from .._methods import overridden
from .._planning.plan import Plan
from .._settings import solvers_settings
from .._steps.base import Subproblem
from .._types import PyTree, Vector
from . import _checkpoint
from ._identity import Origin, describe
from ._transformed import Transformable

_RELATIVE = "relative_primal", "relative_dual"


class Reporting(Transformable):
    """Adds the properties and methods that change nothing, and ``load_state``."""

    _in_callback = False

    def _begin_reports(
        self, show_rho: bool, relative_stats: bool, scicos: dict[str, PyTree]
    ) -> None:
        """Set up SCICO's counters and statistics, given its arguments, once the iterates exist."""
        self._show_rho = show_rho
        self._relative_stats = relative_stats
        scico.optimize.Optimizer.__init__(self, **scicos)
        if not self._reader.layout.is_first:
            self.itstat_object.display = False
        is_users = "itstat_func" in (scicos.get("itstat_options") or {})
        self._own_statistics = None if is_users else self.itstat_insert_func
        self._expressions = self._column_expressions()
        self._origin = Origin.of(
            self._functionals(), self._right_sides(), self._progress.fingerprint
        )

    def _functionals(self) -> list[scico.functional.Functional]:
        return [self.f, *self.g_list]

    def _right_sides(self) -> Sequence[Vector]:
        return []

    def _shows_objective(self) -> bool:
        return not self._relative_stats and all(f.has_eval for f in self._functionals() if f)

    def _own_columns(self, scicos: Columns) -> Columns:
        shown = columns.relative_columns() if self._relative_stats else scicos
        if self._show_rho:
            return columns.with_rho(shown, len(self._progress.rho))
        return shown

    def _shown_rho(self) -> np.ndarray:
        return columns.shown(self.rho_history[-1:])[:, 0]

    def _known_columns(self) -> Sequence[str] | None:
        """Return the statistics' expressions, or ``None`` if the user's code computes any."""
        if self.itstat_insert_func is not self._own_statistics:
            return None
        if any(overridden(self, method) for method in columns.METHODS):
            return None
        if not columns.are_known(self._expressions):
            return None
        return self._expressions

    def _figures(self) -> tuple[str, ...]:
        return columns.wanted(self._known_columns() or ())

    @property
    def plan(self) -> str:
        """How the problem is solved, and why: the steps, checks, relaxation and acceleration."""
        reading = self._read_anew()
        return reading.plan.describe(reading.state.audit)

    @property
    def rho_history(self) -> np.ndarray:
        """The penalty parameters that each iteration used, as iterations by constraints."""
        return self._progress.rho_history()

    @property
    def compiled(self) -> bool:
        """Whether the last iteration ran as one compiled program. See :attr:`jit_reason`."""
        return not self._progress.obstacle

    @property
    def jit_reason(self) -> str:
        """Why the last iteration did or did not run as one compiled program."""
        return self._progress.obstacle or "the whole iteration is one compiled program"

    def _as_last_used(self, figures: Sequence[str] | None = None) -> Job:
        """Return the operators and the state, with the penalties last used or since assigned."""
        reading = self._read_anew(figures)
        job = reading.job(self._jit)
        state = job.state.without_rule()
        progress = self._progress
        if progress.rho_rows and not is_traced(state.rho) and (reading.rho == progress.rho).all():
            last_used = progress.rho_rows[-1][-1].astype(state.rho.dtype)
            # Only the relative residuals look at the multipliers.
            state = state.with_rho(last_used) if figures else state._replace(rho=last_used)
        return Job(job.problem.operators(), job.policy, state)

    @solvers_settings()
    def norm_primal_residual(self, x: Vector | None = None) -> jax.Array:
        r"""Return :math:`(\sum_j \rho_j \|A_j x + B_j z - c_j\|^2)^{1/2}`.

        The :math:`\rho_j` are those that the last iteration used, unless others have been assigned.

        Args:
            x: Point at which to evaluate it. By default the current iterate.
        """
        problem, _, state, _ = self._as_last_used()
        images = self._engine.call(Subproblem.apply, problem.x, self.x if x is None else x)
        return self._engine.call(primal_residual, problem.outline(), state, images)

    @solvers_settings()
    def norm_dual_residual(self) -> jax.Array:
        r"""Return :math:`\|\sum_j \rho_j A_j^H B_j (z^{(k)} - z^{(k-1)})\|`.

        The :math:`\rho_j` are those of :meth:`norm_primal_residual`.
        """
        problem, _, state, _ = self._as_last_used()
        return self._engine.call(dual_residual, problem, state)

    @solvers_settings()
    def relative_residuals(self) -> jax.Array:
        """Return the largest relative primal and dual residual, which `tol` is compared with."""
        problem, policy, state, _ = self._as_last_used(_RELATIVE)
        images = self._engine.call(Subproblem.apply, problem.x, state.x)
        return self._engine.call(relative_residuals, problem.outline(), policy, state, images)

    def save_state(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Save the iterates, the penalty parameters, the rule's memory and the histories.

        The file is a versioned ``.npz`` without pickles, and is written whole or not at all. A
        solver whose arrays are sharded writes a folder instead, unless it runs in one process and
        `path` ends in ``.npz``. With several processes, all must call this.

        Args:
            path: File or folder to write. As in SCICO, ``.npz`` is added to a file's name.
        """
        self._refuse_if_transformed("save_state")
        _checkpoint.save(path, self._contents())

    def load_state(self, path: str | os.PathLike[str] | IO[bytes], *, strict: bool = True) -> None:
        """Go on from a checkpoint. If it cannot be loaded, the solver stays as it was.

        A penalty parameter that is pinned or a denoiser's stays as the solver has it.

        Args:
            path: File or folder written by :meth:`save_state`, or by SCICO's. Of the latter only
                the iterates and ``itnum`` are read, and a warning says so.
            strict: Refuse the state of a solver with other data, functionals or rule. If false,
                only the shapes must agree, which allows a warm start.
        """
        self._refuse_if_transformed("load_state")
        current = self._contents()
        loaded = _checkpoint.load(path, current, strict)
        self.__dict__.update(
            self._reader.layout.placed(loaded.variables),
            rho_list=loaded.progress.rho.tolist(),
            penalty=current.progress.rule,
            itnum=loaded.itnum,
            converged=loaded.converged,
            _progress=loaded.progress.untroubled(),
        )
        self.itstat_object.iterations = loaded.records

    @solvers_settings()
    def _contents(self) -> _checkpoint.Contents:
        """Return what a checkpoint would hold now."""
        reading = self._read_anew().with_rule()
        variables = {name: getattr(self, name) for name in self._saved_attributes()}
        if "u_list" in variables:  # as they go with penalties that the user may have assigned
            variables["u_list"] = list(reading.state.u)
        now = Origin.of(self._functionals(), self._right_sides(), reading.plan.fingerprint)
        general = reading.statement.c is not None
        return _checkpoint.Contents(
            variables=variables,
            progress=reading.progress(),
            itnum=int(self.itnum) + self._in_callback,  # where SCICO has not counted it yet
            converged=bool(self.converged),
            records=self.itstat_object.iterations,
            row=self.itstat_object.IterTuple,
            describe=partial(describe, self._functionals(), self._origin, now, general),
        )


def plan_of(solver: Reporting) -> Plan:
    """Return the plan for a solver's problem as it is now."""
    return solver._read_anew().plan  # noqa: SLF001, as this is the class's own module
