"""SCICO's attributes, and the state of the iteration that they stand for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import scico.optimize

from .._checks import number
from .._control import Birthplace, is_outermost, is_staging, is_traced
from .._core import start
from .._core.problem import Policy, Problem, State
from .._settings import solvers_settings
from .._tracing import rule as traced_rules
from .._tracing.engine import Engine
from .._trees import numpy_for, on_device, real_type, same
from ..rules import Blocks, Fixed
from ..rules._names import Penalty, as_rule
from ._diagnose import check_data
from ._penalties import parse_rho
from ._setup import Setup
from ._sketches import FirstSketch
from ._solvers import Attached
from ._statistics import overridden
from ._tuning import Tuned, Tuning
from ._variable import Statement

_ITERATES = ("x", "z_list", "z_list_old", "u_list", "rho_list")


class Attributes(scico.optimize.ADMM):
    """Carries the state between the public attributes and the algorithm.

    The attributes are the only copy of the iterates. Each call reads them afresh, so whatever the
    user assigns, in a callback or between calls, takes effect.
    """

    x: Any
    z_list: list[Any]
    z_list_old: list[Any]
    u_list: list[Any]
    itnum: int
    converged: Any
    _x_solver: Attached | None = None
    _tuned: Tuned
    _first_data: list[Any]

    def _begin(self, penalty: Penalty, tol: float, jit: bool | str, show_rho: bool) -> None:
        """Check the options that need no problem, and start with no state."""
        self.penalty, self.tol = as_rule(penalty), number("tol", tol, least=0)
        self.converged = False
        self._engine = Engine(jit)
        self._setup = Setup(self._engine.jit)
        self._show_rho = show_rho
        self._birthplace = Birthplace()
        self._rho_rows: list[np.ndarray] = []
        self._rule: Any = None  # the rule that the memory belongs to
        self._last: State | None = None
        self._last_version = self._last_layout = 0
        self._in_callback = False

    def _is_scicos_algorithm(self) -> bool:
        """Tell whether SCICO's own ``step`` could do the work."""
        return False

    def _start_penalties(self, statement: Statement, tuning: Tuning, rho_list: Any) -> None:
        """Derive the problem for the first time, and set the penalties that it starts with."""
        self._tuning, self._real = tuning, real_type(statement.x.value)
        check_data({"x0": statement.x.value, **self._inputs()})
        rho, tuning.left_out = parse_rho(rho_list, len(tuning.pins), self._real, allow_none=True)
        for j in np.flatnonzero(tuning.left_out & (tuning.pins | tuning.denoisers(statement)))[:1]:
            why = "is pinned" if tuning.pins[j] else "belongs to a denoiser (has_eval is False)"
            raise ValueError(f"rho_list[{j}] must be given: it {why}, so it will not adapt.")
        self._first_sketch = FirstSketch(self._derive(statement, objective=False), statement)
        if tuning.left_out.any():
            typical = self._setup.scale().typical
            xp = numpy_for(typical, rho)
            derived = xp.clip(xp.where(xp.isnan(typical), 1, typical), *tuning.bounds)
            rho = xp.where(tuning.left_out, derived, rho)
        if not is_traced(rho):
            for j in np.flatnonzero((rho < tuning.bounds[0]) | (rho > tuning.bounds[1]))[:1]:
                raise ValueError(f"rho_list[{j}] = {rho[j]:g} lies outside rho_bounds.")
        self.rho_list, self._last_rho = list(rho) if is_traced(rho) else rho.tolist(), rho

    def _state_problem(self, x: Any, z: Sequence[Any], u: Sequence[Any]) -> Statement:
        """State the problem as the attributes now have it, for variables like these."""
        raise NotImplementedError

    def _inputs(self) -> dict[str, Any]:
        """Return the problem's parts under the names that the user knows them by."""
        raise NotImplementedError

    def _wanted(self) -> Sequence[str]:
        """Return the names of the figures that the statistics show."""
        raise NotImplementedError

    @property
    def alpha(self) -> Any:
        """The relaxation parameter: as given, or else as chosen for the problem."""
        return self._tuned.alpha if self._alpha is None else self._alpha

    @alpha.setter
    def alpha(self, value: Any) -> None:
        if value is not None and not is_traced(value):
            number("alpha", value, above=0)
        self._alpha = value

    @property
    def subproblem_solver(self) -> Any:
        """The solver of the x-step, brought up to date with the penalty parameters."""
        if self._x_solver is None:
            return None
        return self._x_solver.solver if self._is_transformed() else self._x_solver.current()

    @subproblem_solver.setter
    def subproblem_solver(self, solver: Any) -> None:
        self._attach(solver)
        self._current_problem()
        self.subproblem_solver  # noqa: B018, which lets the solver check the problem

    def _attach(self, solver: Any) -> None:
        raise NotImplementedError

    @property
    def rho_history(self) -> np.ndarray:
        """The penalty parameters that each iteration used, as iterations by constraints."""
        return np.concatenate([np.empty((0, len(self._tuning.pins))), *self._rho_rows])

    def _is_transformed(self) -> bool:
        """Tell whether the solver is being used inside one of JAX's transformations."""
        if is_outermost():
            return False
        own = self._alpha, self.rho_list, getattr(self, "x", None)
        return self._setup.parts.differentiable or is_traced(own) or is_staging()

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo what the block did to the state if it is interrupted or fails."""
        names = *_ITERATES, "itnum", "converged", "_rule", *(n for n in vars(self) if "_last" in n)
        saved = {name: getattr(self, name) for name in names}
        saved |= {name: list(value) for name, value in saved.items() if type(value) is list}
        rows, records = len(self._rho_rows), len(self.itstat_object.iterations)
        try:
            yield
        except BaseException:
            self.__dict__.update(saved)
            del self._rho_rows[rows:], self.itstat_object.iterations[records:]
            raise

    def _derive(self, statement: Statement, objective: bool) -> Problem:
        rule = self.penalty = as_rule(self.penalty)
        self._setup.parts.can_unroll = self._is_scicos_algorithm()
        self._tuning.plain_update = self._alpha is not None
        self._tuning.own_step = overridden(self, "step")
        needs = self._tuning.needs(statement, rule, objective, self.tol > 0)
        problem = self._setup.refresh(statement, needs)
        self._tuned = self._tuning.choose(statement, rule, self._setup)
        return problem

    def _current_problem(self) -> Problem:
        """Return the problem as it is now."""
        self._setup.parts.suspect()
        return self._gather()[0]

    @solvers_settings()
    def _gather(self, wanted: Sequence[str] | None = None) -> tuple[Problem, Policy, State]:
        """Read the attributes, taking in whatever the user has changed.

        Args:
            wanted: The figures to be computed. By default those that the statistics show.
        """
        tol, wanted = number("tol", self.tol, least=0), self._wanted() if wanted is None else wanted
        rho = parse_rho(self.rho_list, len(self._tuning.pins), self._real)[0]
        x, z, z_old, u = _as_lists((self.x, self.z_list, self.z_list_old, self.u_list))
        statement, setup, last = self._state_problem(x, z, u), self._setup, self._last
        problem = self._derive(statement, "objective" in wanted)
        rule, tuned, real = self.penalty, self._tuned, real_type((x, u))
        multipliers = self._rescaled(Blocks(u, statement.per_row), rho, real)
        self._real, self._last_rho = real, rho

        state = State(x, z, z_old, multipliers, rho.astype(real), *(last or start.EMPTY)[5:])
        state = start.complete(
            problem,
            state,
            rows=setup.rows,
            free_rows=setup.free_rows,
            depth=tuned.depth,
            relaid=setup.layout != self._last_layout,
            changed=setup.version != self._last_version,
            disturbed=not _continues(state, last),
            new_x=not last or not same(x, last.x),
        )
        watched = tol > 0 or "relative_primal" in wanted
        xp = numpy_for(rho)
        policy = Policy(
            rule=None,
            bounds=xp.where(tuned.held, rho, self._tuning.bounds).astype(real),
            goal=tuned.goal.astype(real),
            alpha=self.alpha if is_traced(self.alpha) else real.type(self.alpha),
            tol=real.type(tol) if watched else None,
            scale=setup.scale() if watched or getattr(rule, "automatic", False) else None,
            doubts_start=getattr(rule, "automatic", False),
            ease_in=self._alpha is None and tuned.alpha != 1,
            free_rows=setup.free_rows,
        )
        policy, state = traced_rules.attach(
            setup.parts,
            rule,
            problem,
            policy,
            state,
            new=rule is not self._rule,
            changed=setup.version != self._last_version,
        )
        self._rule, self._last = rule, state
        self._last_version, self._last_layout = setup.version, setup.layout
        return problem, policy, state

    def _rescaled(self, u: Blocks, rho: Any, real: Any) -> Blocks:
        """Keep the unscaled multipliers as they are if the user has assigned the penalty."""
        if is_traced((rho, self._last_rho)):
            return u
        if type(self.rho_list) is not list:
            self.rho_list = rho.tolist()
        if (rho == self._last_rho).all() or isinstance(self.penalty, Fixed) or not self._last:
            return u
        # Multipliers that the user has assigned along with the penalty are taken as meant.
        scaled = zip(u * (self._last_rho / rho).astype(real), u, self._last.u, strict=True)
        self.u_list = [new if same(now, ours) else now for new, now, ours in scaled]
        return u._like(self.u_list)

    def _publish(self, state: State) -> None:
        """Write the iterates to the attributes."""
        self.x, self.z_list, self.z_list_old = state.x, list(state.z), list(state.z_old)
        self.u_list = list(state.u)
        # A BlockArray can be changed in place, so the attributes' are not the ones that are kept.
        x, z, u = jax.tree.map(lambda leaf: leaf, (state.x, state.z, state.u))
        self._last = state._replace(x=x, z=z, u=u)


def _continues(state: State, last: State | None) -> bool:
    return last is not None and same((state.z, state.u), (last.z, last.u))


def _as_lists(tree: Any) -> Any:
    x, *lists = on_device(tree)
    return x, *map(list, lists)
