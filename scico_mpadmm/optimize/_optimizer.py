"""What the two optimizers share: SCICO's interface, on top of the engine."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import jax
import numpy as np
import scico.optimize

from .._checks import integer, number
from ..rules import Auto, Fixed
from ..rules._names import Penalty, as_rule, rule_name
from . import _checkpoint, _statistics
from ._diagnose import check_data
from ._engine import Batch, Engine
from ._iteration import Policy, Problem, State, measure, record
from ._penalties import parse_bounds, parse_pins, parse_rho
from ._start import typical_rho
from ._steps._scico import Attached
from ._stopping import ConvergenceWarning
from ._watch import fingerprint

_ITERATES = ("x", "z_list", "z_list_old", "u_list", "rho_list")


class AdaptiveADMM(scico.optimize.ADMM):
    """Base class of the optimizers. A subclass states its problem in ``_pose``.

    The public attributes are the only copy of the iterates. Each call reads them afresh, so
    whatever the user assigns, in a callback or between calls, takes effect.
    """

    _x_solver: Attached | None = None

    def _configure(
        self,
        problem: Problem,
        x0: Any,
        sizes: Sequence[int],
        rho_list: Any,
        *,
        penalty: Penalty,
        tol: float,
        jit: bool | str,
        rho_bounds: Any,
        pinned: Sequence[int],
        show_rho: bool,
    ) -> None:
        """Check the options and set the starting penalty; each operator has `sizes` constraints."""
        self.penalty, self.tol = as_rule(penalty), number("tol", tol, least=0)
        self.converged = False
        self._engine = Engine(jit)
        self._show_rho = show_rho
        self._sizes = sizes
        number("alpha", problem.alpha, above=0)
        check_data({"x0": x0, **self._inputs()})
        self._real = np.finfo(jax.dtypes.result_type(float, *jax.tree.leaves(x0))).dtype

        count = sum(sizes)
        self._bounds, self._pins = parse_bounds(rho_bounds, count), parse_pins(pinned, count)
        rho = parse_rho(rho_list, count, self._real, allow_none=True)
        self._typical: np.ndarray | None = None
        if (missing := np.isnan(rho)).any():
            for j in np.flatnonzero(missing & self._held(problem))[:1]:
                why = "is pinned" if self._pins[j] else "belongs to a denoiser (has_eval is False)"
                raise ValueError(f"rho_list[{j}] must be given: it {why}, so it will not adapt.")
            self._typical = self._typical_rho(x0)
            start = np.clip(np.nan_to_num(self._typical, nan=1), *self._bounds)
            rho = np.where(missing, start, rho)
        for j in np.flatnonzero((rho < self._bounds[0]) | (rho > self._bounds[1]))[:1]:
            raise ValueError(f"rho_list[{j}] = {rho[j]:g} lies outside rho_bounds.")
        self.rho_list = rho.tolist()

        self._rho_rows: list[np.ndarray] = []
        self._rule: Any = None  # the rule that the memory belongs to
        self._last: State | None = None
        self._last_rho = rho
        self._in_callback = False
        self._solved: Any = None

    def _finish_init(self, **kwargs: Any) -> None:
        """Set up SCICO's counters and statistics, once the iterates exist."""
        scico.optimize.Optimizer.__init__(self, **kwargs)
        options = kwargs.get("itstat_options") or {}
        self._own_statistics = None if "itstat_func" in options else self.itstat_insert_func
        self._first_data = _checkpoint.sketch_data(self)

    def _pose(self) -> Problem:
        """State the problem as the attributes now have it."""
        raise NotImplementedError

    def _typical_rho(self, x: Any) -> np.ndarray:
        """Return penalty parameters of the right order, with NaN where the problem gives none."""
        return typical_rho(self._pose(), x)

    def _inputs(self) -> dict[str, Any]:
        """Return the problem's parts under the names that the user knows them by."""
        raise NotImplementedError

    @property
    def subproblem_solver(self) -> Any:
        """The solver of the x-step, brought up to date with the penalty parameters."""
        return self._x_solver and self._x_solver.current()

    @subproblem_solver.setter
    def subproblem_solver(self, solver: Any) -> None:
        self._attach(solver)
        if self._last:
            self._last = self._last._replace(x_memory=None)

    def _attach(self, solver: Any) -> None:
        self._x_solver = Attached(solver, self)

    def _step_of(self, attached: Attached) -> Any:
        return attached.step(self._engine.compiler.call, isinstance(self.penalty, Auto))

    @property
    def rho_history(self) -> np.ndarray:
        """The penalty parameters that each iteration used, as iterations by constraints."""
        return np.concatenate([np.empty((0, sum(self._sizes))), *self._rho_rows])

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

    def _notice_changes(self) -> None:
        """Wake "auto" up if the problem is not the one that the last call of solve finished with."""
        solved, self._solved, last = self._solved, None, self._last
        if (
            solved
            and last
            and isinstance(self._rule, Auto)
            and solved != fingerprint(self._inputs())
        ):
            self._last = last._replace(memory=self._rule._refreshed(last.memory, last.k))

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
        wanted = _statistics.wanted(self._columns() or ())
        batch = self._engine.advance(problem, policy, wanted, state, most)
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

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo what the block did to the state if it is interrupted or fails."""
        names = *_ITERATES, "itnum", "converged", "_last", "_last_rho", "_rule"
        saved = {name: getattr(self, name) for name in names}
        saved |= {name: list(value) for name, value in saved.items() if type(value) is list}
        rows, records = len(self._rho_rows), len(self.itstat_object.iterations)
        try:
            yield
        except BaseException:
            vars(self).update(saved)
            del self._rho_rows[rows:], self.itstat_object.iterations[records:]
            raise

    def _held(self, problem: Problem) -> np.ndarray:
        """Return the mask of the penalties that are pinned or belong to a denoiser."""
        denoiser = [sub.f is not None and not sub.f.has_eval for sub in problem.z for _ in sub.ops]
        shared = problem.x.f is not None and not problem.x.f.has_eval
        return self._pins | np.repeat(denoiser, self._sizes) | shared

    def _gather(self) -> tuple[Problem, Policy, State]:
        """Read the attributes, taking in whatever the user has changed."""
        rule = self.penalty = as_rule(self.penalty)
        rho = parse_rho(self.rho_list, sum(self._sizes), self._real)
        if type(self.rho_list) is not list:
            self.rho_list = rho.tolist()
        problem, last = self._pose(), self._last
        x, z, z_old, u = _on_device((self.x, self.z_list, self.z_list_old, self.u_list))
        real = self._real = np.finfo(jax.dtypes.result_type(*jax.tree.leaves((x, u)))).dtype
        multipliers = problem.blocks(u)
        if (rho != self._last_rho).any() and not isinstance(rule, Fixed):
            # Multipliers that the user has assigned along with the penalty are taken as meant.
            scaled = multipliers * (self._last_rho / rho).astype(real)
            ours = [last is not None and _same(v, last.u[j]) for j, v in enumerate(u)]
            self.u_list = [s if mine else v for s, v, mine in zip(scaled, u, ours, strict=True)]
            multipliers = problem.blocks(self.u_list)
        self._last_rho = rho

        last = last or State(
            x, z, z_old, multipliers, rho, np.int32(0), None, np.zeros((2, rho.size), real),
            None, [None] * len(z),
        )  # fmt: skip
        if problem.x.step.stateful and not _same(x, last.x):
            last = last._replace(x_memory=None)
        state = last._replace(x=x, z=z, z_old=z_old, u=multipliers, rho=rho.astype(real))
        problem, state = self._engine.prepare(problem, state)
        held = self._held(problem)
        if rule is not self._rule:
            state = state._replace(memory=self._first_memory(problem, state, held))
        self._rule, self._last = rule, state
        bounds = np.where(held, rho, self._bounds).astype(real)
        tol = number("tol", self.tol, least=0)
        watch = tol or "relative_primal" in _statistics.wanted(self._columns() or ())
        return problem, Policy(rule, bounds, tol if watch else None), state

    def _first_memory(self, problem: Problem, state: State, held: np.ndarray) -> Any:
        rule: Any = self.penalty
        if isinstance(rule, Auto):
            if self._typical is None:
                self._typical = self._typical_rho(state.x)
            return rule._first_memory(state.u, state.k, self._typical.astype(self._real), held)
        if getattr(type(rule), "init", None) is Fixed.init:
            return ()
        return rule.init(record(problem, state, state, problem.x.apply(state.x)))

    def _commit(self, batch: Batch) -> None:
        """Write the outcome of some iterations to the attributes, unless it is an error."""
        state, index = batch.state, self.itnum + len(batch.rho) - 1
        if not batch.finite:
            check_data(self._inputs(), thorough=True)
            message = "NaN or Inf value encountered in a working variable"
            if self.nanstop:
                raise ValueError(f"{message} in iteration {index}.")
            warnings.warn(f"{message}: the result is not usable.", ConvergenceWarning, stacklevel=2)
        elif not batch.verdict.usable:
            raise ValueError(
                f"penalty: the rule {rule_name(self._rule)} returned {batch.verdict.proposal} in "
                f"iteration {index}, but every rho must be positive and finite."
            )
        # A penalty that the rule has left alone keeps the digits that the user gave it.
        given, rounded = self._last_rho, self._last_rho.astype(batch.rho.dtype)
        rho = np.where(np.asarray(state.rho) == rounded, given, np.asarray(state.rho))
        self._rho_rows.append(np.where(batch.rho == rounded, given, batch.rho))
        self.x, self.z_list, self.z_list_old = state.x, list(state.z), list(state.z_old)
        self.u_list = list(state.u)
        if (rho != given).any():
            self.rho_list = rho.tolist()
        self._last, self._last_rho = jax.tree.map(lambda leaf: leaf, state), rho
        self.converged = bool(batch.verdict.converged)
        if self._x_solver:
            self._x_solver.publish(batch.info)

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


def _same(a: Any, b: Any) -> bool:
    return list(map(id, jax.tree.leaves(a))) == list(map(id, jax.tree.leaves(b)))


def _on_device(tree: Any) -> Any:
    x, *lists = jax.tree.map(lambda v: v if isinstance(v, jax.Array) else jax.device_put(v), tree)
    return x, *map(list, lists)
