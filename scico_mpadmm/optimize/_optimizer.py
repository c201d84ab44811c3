"""What the two optimizers share: SCICO's interface, on top of the engine."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from typing import IO, Any

import scico.optimize

from .._checks import integer
from . import _checkpoint, _statistics
from ._attributes import Attributes
from ._diagnose import check_data
from ._engine import Batch
from ._iteration import State, measure
from ._penalties import parse_rho
from ._stopping import ConvergenceWarning
from ._watch import fingerprint


class AdaptiveADMM(Attributes):
    """Base class of the optimizers. A subclass states its problem in ``_pose``."""

    def _finish_init(self, **kwargs: Any) -> None:
        """Set up SCICO's counters and statistics, once the iterates exist."""
        scico.optimize.Optimizer.__init__(self, **kwargs)
        options = kwargs.get("itstat_options") or {}
        self._own_statistics = None if "itstat_func" in options else self.itstat_insert_func
        self._first_data = _checkpoint.sketch_data(self)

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
        with self._all_or_nothing():
            self._advance(1)

    def solve(self, callback: Callable[[Any], None] | None = None) -> Any:
        """Iterate ``maxiter`` times, or until the residuals fall below ``tol``.

        If interrupted, the solver is left at its last whole iteration, and can be called again.

        Args:
            callback: Function of the solver, called after every iteration.

        Returns:
            The solution :math:`x`.
        """
        end = self.itnum + integer("maxiter", self.maxiter, least=0)
        check_data(self._inputs())
        self._notice_changes()
        self.converged = False
        self.timer.start()
        try:
            while self.itnum < end and not self.converged:
                with self._all_or_nothing():
                    self._iterate(1 if callback else end - self.itnum)
                self._report_progress()
                if callback:
                    self._call_back(callback)
        finally:
            self.timer.stop()
        self._solved = fingerprint(self._inputs())
        self.itstat_object.end()
        if self.tol and not self.converged:
            warnings.warn(
                f"The residuals did not fall to tol={self.tol:g} in maxiter={self.maxiter} "
                "iterations. Raise maxiter or tol.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self.minimizer()

    def _iterate(self, most: int) -> None:
        """Perform up to `most` iterations, and record their statistics."""
        if not _statistics.overridden(self, "step"):
            began = self.timer.elapsed()
            if (columns := self._columns()) is not None:
                batch = self._advance(most)
                for row in _statistics.rows(
                    columns, batch, self.itnum, began, self.timer.elapsed()
                ):
                    self.itstat_object.insert(row)
                self.itnum += len(batch.rho)
                return
            self._advance(1)
        else:
            old, done = self._gather()[2], len(self._rho_rows)
            self.step()
            if len(self._rho_rows) == done:  # the user's step does not call ours
                problem, policy, new = self._gather()
                image = problem.x.apply(new.x)
                self._engine.reason = "step is the user's own"
                self._commit(self._engine.finish(problem, policy, (), old, new, image, {}))
        self.itstat_object.insert(self.itstat_insert_func(self))
        self.itnum += 1

    def _advance(self, most: int) -> Batch:
        problem, policy, state = self._gather()
        batch = self._engine.advance(problem, policy, self._wanted(), state, most)
        self._commit(batch)
        return batch

    def _call_back(self, callback: Callable[[Any], None]) -> None:
        following = self.itnum
        self.timer.stop()
        try:
            self.itnum, self._in_callback = following - 1, True
            callback(self)
        finally:
            self.itnum, self._in_callback = following, False
        self.timer.start()

    def _report_progress(self) -> None:
        """Called a few times a second while solving."""

    def _itstat_extra_fields(self) -> tuple[dict[str, str], list[str]]:
        fields, attributes = super()._itstat_extra_fields()
        if self._show_rho:
            columns = _statistics.rho_columns(sum(self._sizes))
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

    def _wanted(self) -> Sequence[str]:
        return _statistics.wanted(self._columns() or ())

    def _residual(self, name: str, x: Any) -> Any:
        problem = self._pose()
        rho = parse_rho(self.rho_list, sum(self._sizes), self._real)
        if self._rho_rows and (rho == self._last_rho).all():
            rho = self._rho_rows[-1][-1]
        state = State(x, self.z_list, self.z_list_old, *[None] * 7)  # type: ignore[arg-type]
        image = problem.x.apply(x) if name == "primal" else ()
        return measure((problem, [name]), state._replace(rho=rho.astype(self._real)), image)[name]

    def norm_primal_residual(self, x: Any = None) -> Any:
        r"""Return :math:`(\sum_j \rho_j \|A_j x + B_j z - c_j\|^2)^{1/2}`.

        The :math:`\rho_j` are those that the last iteration used.

        Args:
            x: Point at which to evaluate it. By default the current iterate.
        """
        return self._residual("primal", self.x if x is None else x)

    def norm_dual_residual(self) -> Any:
        r"""Return :math:`\|\sum_j \rho_j A_j^H B_j (z^{(k)} - z^{(k-1)})\|`.

        The :math:`\rho_j` are those that the last iteration used.
        """
        return self._residual("dual", self.x)

    def save_state(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Save the iterates, the penalty parameters, the rule's memory and the histories.

        The file is a versioned ``.npz`` without pickles, and is written whole or not at all.

        Args:
            path: File to write. As in SCICO, ``.npz`` is added to a name without it.
        """
        _checkpoint.save(self, path)

    def load_state(self, path: str | os.PathLike[str] | IO[bytes], *, strict: bool = True) -> None:
        """Go on from a checkpoint. If it cannot be loaded, the solver stays as it was.

        Args:
            path: File written by :meth:`save_state`, or by SCICO's. Of the latter only the
                iterates and ``itnum`` are read, and a warning says so.
            strict: Refuse the state of a solver with other data, functionals or rule. If false,
                only the shapes must agree, which allows a warm start.
        """
        _checkpoint.load(self, path, strict)
