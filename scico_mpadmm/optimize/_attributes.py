"""SCICO's attributes, and the progress of the iteration that they stand for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scico.optimize.admm import SubproblemSolver

from .._adapt.attached import Attached
from .._adapt.data import check_data, data_within, is_double, layout_of
from .._adapt.internals import HookedADMM
from .._adapt.reader import Reader
from .._adapt.variable import Statement
from .._checks import number, warn
from .._control import Birthplace, is_outermost, is_staging, is_traced
from .._core.engine import Engine
from .._core.state import State
from .._methods import overridden
from .._planning.options import Options, Purpose
from .._planning.plan import Plan, make_plan
from .._planning.scale import first_penalties
from .._settings import solvers_settings
from .._sharding import Layout
from .._trees import numpy_for, real_type
from .._types import Array, Flag, Scalar, Vector, Weight
from ..rules._names import Penalty, as_rule
from ._arguments import RhoList, left_out_of, parse_jit, parse_rho
from ._custody import ITERATES, Custody, Watched
from ._progress import Progress
from ._reading import Iterates, Reading, read

#: What an iteration or a checkpoint replaces.
_STATE = *ITERATES, "rho_list", "itnum", "converged", "_progress", "_given_options", "_terms"


class Attributes(Watched, HookedADMM):
    """Carries the state between the public attributes and the algorithm.

    Each call reads the attributes afresh, so whatever the user assigns, in a callback or between
    calls, takes effect. Reading changes nothing. Only a call that iterates *accepts* what it read.
    """

    x: Vector = None
    z_list: list[Vector]
    z_list_old: list[Vector]
    u_list: list[Vector]
    rho_list: list[Weight]
    itnum: int
    converged: Flag = False
    penalty: Penalty
    _x_solver: Attached | None = None
    _progress: Progress
    _terms: Sequence[tuple[object, object]] = ()

    def _begin(self, options: Options, tol: float, jit: bool | str) -> None:
        """Set up all that needs no problem."""
        self.penalty = options.rule
        self.tol = number("tol", tol, least=0)
        self.converged = False
        self._given_options = options
        self._jit = parse_jit(jit)
        self._engine = Engine(self._jit)
        self._reader = Reader(trusting=self._jit is True)
        self._reader.configure(options.substitutes)
        self._birthplace = Birthplace()
        self._custody = Custody()

    def _start(self, statement: Statement, rho_list: RhoList) -> Plan:
        """Make the first plan, and set the penalties that it starts with."""
        check_data({"x0": statement.x.value, **self._inputs()})
        count = len(self._given_options.pins)
        rho = parse_rho(rho_list, count, real_type(statement.x.value), allow_none=True)
        options = self._options(left_out_of(rho_list, count), (), Purpose.START)
        _require_given(options, statement)
        plan = make_plan(statement, options)
        _warn_of_lost_precision(statement)
        rho = _checked_start(rho, plan)
        self.rho_list = list(rho) if is_traced(rho) else rho.tolist()
        self._progress = Progress(
            plan=plan,
            fingerprint=plan.fingerprint,
            alpha=plan.chosen_alpha,
            left_out=options.left_out,
            rho=rho,
            given=rho,
        )
        _tell_solvers(statement, plan)
        return plan

    def _state_problem(self, x: Vector, z: Sequence[Vector], u: Sequence[Vector]) -> Statement:
        """State the problem as the attributes now have it, for variables like these."""
        raise NotImplementedError

    def _follow_shards(self, x: Vector, *others: Sequence[Vector]) -> Layout:
        """Take in how x and the data, or else the other iterates, are divided, and return that."""
        layout = layout_of({"x": x, **self._inputs()})
        self._reader.layout = layout if layout.mesh else layout_of({"z_list": others})
        return self._reader.layout

    def _follow_terms(self) -> None:
        """Take in any terms that have been added or removed, where the form allows that."""

    def _inputs(self) -> dict[str, object]:
        """Return the problem's parts under the names that the user knows them by."""
        raise NotImplementedError

    def _attach(self, solver: SubproblemSolver) -> None:
        """Make `solver` that of the x-step."""
        raise NotImplementedError

    def _figures(self) -> tuple[str, ...]:
        """Return the names of the figures that the statistics show."""
        raise NotImplementedError

    @property
    def alpha(self) -> Scalar:
        """The relaxation parameter: as given, or else as chosen for the problem."""
        return self._progress.relaxation if self._given_alpha is None else self._given_alpha

    @alpha.setter
    def alpha(self, value: Scalar | None) -> None:
        if value is not None and not is_traced(value):
            number("alpha", value, above=0)
        self._given_alpha = value

    @property
    def subproblem_solver(self) -> SubproblemSolver:
        """The solver of the x-step, brought up to date with the penalty parameters."""
        if self._x_solver is None:
            return None
        if self._holds_placeholders():
            return self._x_solver.solver
        return self._x_solver.current()

    @subproblem_solver.setter
    def subproblem_solver(self, solver: SubproblemSolver) -> None:
        self._attach(solver)
        reading = self._read_anew()
        _tell_solvers(reading.statement, reading.plan)
        self._let_the_solver_check()

    def _let_the_solver_check(self) -> None:
        """Have the solver of the x-step raise its own error if it does not suit the problem."""
        if self._x_solver and not self._holds_placeholders():
            self._x_solver.current()

    def _holds_placeholders(self) -> bool:
        """Tell whether the solver is known to be part of one of JAX's transformations."""
        if is_outermost():
            return False
        own = self._given_alpha, self.rho_list, self.x
        return self._reader.transformed or is_traced(own) or is_staging()

    def _options(self, left_out: np.ndarray, figures: Sequence[str], purpose: Purpose) -> Options:
        """Return the options as the attributes now have them."""
        return replace(
            self._given_options,
            rule=as_rule(self.penalty),
            alpha=self._given_alpha,
            tol=number("tol", self.tol, least=0),
            own_step=overridden(self, "step"),
            left_out=left_out,
            figures=tuple(figures),
            purpose=purpose,
        )

    @solvers_settings()
    def _read(
        self, figures: Sequence[str] | None = None, purpose: Purpose = Purpose.ITERATE
    ) -> Reading:
        """Read the attributes, and plan for them.

        Args:
            figures: Those to be computed. By default those that the statistics show.
            purpose: What the plan is for.
        """
        self._follow_terms()
        progress = self._progress
        options = self._options(
            progress.left_out, self._figures() if figures is None else figures, purpose
        )
        iterates = self.x, [*self.z_list], [*self.z_list_old], [*self.u_list]
        x, z, z_old, u = self._follow_shards(*iterates).placed(iterates)
        rho = parse_rho(self.rho_list, len(options.pins), real_type((x, u)))
        statement = self._state_problem(x, z, u)
        plan = make_plan(statement, options, progress.plan)
        return read(statement, plan, Iterates(x, z, z_old, u, rho), progress)

    def _read_anew(self, figures: Sequence[str] | None = None) -> Reading:
        """Read the attributes after the user's code has run, so that anything may have changed."""
        self._reader.parts.suspect()
        return self._read(figures)

    @solvers_settings()
    def _accept(self, reading: Reading) -> Reading:
        """Go on from `reading`, and return it with the rule."""
        reading = reading.with_rule()
        self._progress = reading.progress()
        self.penalty = reading.plan.options.rule
        # A subproblem solver, or the user's own step, reads these.
        self.u_list = list(reading.state.u)
        if type(self.rho_list) is not list and not is_traced(reading.rho):
            self.rho_list = reading.rho.tolist()
        _tell_solvers(reading.statement, reading.plan)
        return reading

    def _publish(self, state: State) -> None:
        """Write the iterates to the attributes."""
        self.x = state.x
        self.z_list = list(state.z)
        self.z_list_old = list(state.z_old)
        self.u_list = list(state.u)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo what the block did to the state if it is interrupted or fails."""
        self._custody.release()
        saved = {name: copy_of(getattr(self, name)) for name in _STATE}
        records = len(self.itstat_object.iterations)
        try:
            yield
        except BaseException:
            self.__dict__.update(saved)
            del self.itstat_object.iterations[records:]
            raise


def copy_of(attribute: object) -> object:
    """Copy a list, which a user's ``step`` may change in place. Return anything else as it is."""
    return list(attribute) if type(attribute) is list else attribute


def _warn_of_lost_precision(statement: Statement) -> None:
    functionals = [variable.f for variable in statement.variables]
    if not is_double([statement.x.value, statement.c, data_within(functionals)]):
        return
    if names := [name for variable in statement.variables for name in variable.in_single()]:
        warn(
            f"The data are float64, but are solved for in float32 only, which is the type of "
            f"{', '.join(names)}. Make each with input_dtype=float64, and from float64 arrays.",
            UserWarning,
        )


def _tell_solvers(statement: Statement, plan: Plan) -> None:
    for variable, choice in zip(statement.variables, plan.steps, strict=True):
        if variable.solver:
            variable.solver.follow(variable.f, list(variable.operators.values()), choice.step)


def _require_given(options: Options, statement: Statement) -> None:
    """Raise an error if a penalty that will not adapt is left out."""
    missing = options.left_out & (options.pins | statement.denoisers())
    if missing.any():
        j = missing.argmax()
        why = "is pinned" if options.pins[j] else "belongs to a denoiser (has_eval is False)"
        raise ValueError(f"rho_list[{j}] must be given: it {why}, so it will not adapt.")


def _checked_start(rho: Array, plan: Plan) -> Array:
    """Fill in those that are left out from the problem's scale, and check the others' bounds."""
    lower, upper = plan.options.bounds
    if plan.options.left_out.any():
        assert plan.scale is not None
        derived = first_penalties(plan.scale)
        xp = numpy_for(derived, rho)
        rho = xp.where(plan.options.left_out, xp.clip(derived, lower, upper), rho)
    if is_traced(rho):
        return rho
    outside = (rho < lower) | (rho > upper)
    if outside.any():
        j = outside.argmax()
        raise ValueError(f"rho_list[{j}] = {rho[j]:g} lies outside rho_bounds.")
    return rho
