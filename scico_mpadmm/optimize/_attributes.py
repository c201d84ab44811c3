"""SCICO's attributes, and the state of the iteration that they stand for."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import scico.optimize

from .._checks import number
from ..rules import Auto, Fixed
from ..rules._names import Penalty, as_rule, rule_name
from ._diagnose import check_data
from ._engine import Batch, Engine
from ._iteration import Policy, Problem, State, record
from ._penalties import parse_bounds, parse_pins, parse_rho
from ._start import typical_rho
from ._steps._scico import Attached
from ._stopping import ConvergenceWarning
from ._watch import fingerprint

_ITERATES = ("x", "z_list", "z_list_old", "u_list", "rho_list")


class Attributes(scico.optimize.ADMM):
    """Carries the state between the public attributes and the engine.

    The attributes are the only copy of the iterates. Each call reads them afresh, so whatever the
    user assigns, in a callback or between calls, takes effect.
    """

    x: Any
    z_list: list[Any]
    z_list_old: list[Any]
    u_list: list[Any]
    itnum: int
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

    def _notice_changes(self) -> None:
        """Wake "auto" up if the problem has changed since solve last returned."""
        solved, self._solved, last = self._solved, None, self._last
        if (
            solved
            and last
            and isinstance(self._rule, Auto)
            and solved != fingerprint(self._inputs())
        ):
            self._last = last._replace(memory=self._rule._refreshed(last.memory, last.k))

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
            self._assign(saved)
            del self._rho_rows[rows:], self.itstat_object.iterations[records:]
            raise

    def _assign(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            setattr(self, name, value)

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
        watch = tol or "relative_primal" in self._wanted()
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

    def _wanted(self) -> Sequence[str]:
        """Return the names of the figures that the statistics show."""
        raise NotImplementedError


def _same(a: Any, b: Any) -> bool:
    return list(map(id, jax.tree.leaves(a))) == list(map(id, jax.tree.leaves(b)))


def _on_device(tree: Any) -> Any:
    x, *lists = jax.tree.map(lambda v: v if isinstance(v, jax.Array) else jax.device_put(v), tree)
    return x, *map(list, lists)
