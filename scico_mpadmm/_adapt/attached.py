"""Subproblem solver objects: keeping them up to date with the penalty, and calling a user's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scico.functional import Functional
from scico.linop import LinearOperator
from scico.optimize import admm
from scico.optimize.admm import SubproblemSolver

from .._control import Uncompiled
from .._core.engine import Column
from .._settings import users_settings
from .._steps.base import Solution, Solve, Step, Subproblem, Task
from .._steps.generic import REPORTED
from .._trees import on_device
from .._types import Vector, Weight
from .internals import BUILT_BY_SOLVERS


class Owner(Protocol):
    """The attributes of an ADMM object that state its x-step."""

    f: Functional
    g_list: list[Functional]
    C_list: list[LinearOperator]
    rho_list: list[Weight]


class StandIn:
    """The attributes of an ADMM object that make its x-step a given subproblem."""

    def __init__(self) -> None:
        self.f: Functional = None
        self.g_list: list[Functional] = []
        self.C_list: list[LinearOperator] = []
        self.rho_list: list[Weight] = []
        self.z_list: list[Vector] = []
        self.u_list: list[Vector] = []

    def state(self, f: Functional, ops: Sequence[LinearOperator]) -> None:
        """Set the functional and the operators."""
        self.f = f
        self.C_list = list(ops)
        if len(self.rho_list) != len(ops):
            self.rho_list = [1.0] * len(ops)

    def pose(self, targets: Sequence[Vector], weights: Sequence[Weight]) -> None:
        """Set the targets and the weights."""
        self.rho_list = [w if np.ndim(w) else float(w) for w in weights]
        self.z_list = list(targets)
        self.u_list = [0 * target for target in targets]


class Attached:
    """A subproblem solver, with the optimizer or stand-in whose attributes it reads.

    Attributes:
        solver: The solver.
        owner: Its ``admm``.
        by_default: Whether the user left the solver out.
    """

    def __init__(self, solver: SubproblemSolver, owner: Owner, by_default: bool = False) -> None:
        if not (hasattr(solver, "internal_init") and hasattr(solver, "solve")):
            raise TypeError(
                "A subproblem solver must be an instance with the methods internal_init and "
                f"solve, as scico.optimize.admm.SubproblemSolver; got {solver!r}."
            )
        self.solver = solver
        self.owner = owner
        self.by_default = by_default
        self._is_called = False
        self._built_for: object = None

    def follow(self, f: Functional, ops: Sequence[LinearOperator], step: Step) -> None:
        """Take note of the subproblem as it is now, and of the step that is to solve it."""
        self._is_called = isinstance(step, Delegated)
        if isinstance(self.owner, StandIn):
            self.owner.state(f, ops)

    def current(self) -> SubproblemSolver:
        """Return the solver, built anew if the penalty, `f` or an operator has been replaced."""
        owner = self.owner
        rho = np.hstack([np.asarray(value, float) for value in owner.rho_list]).tolist()
        wanted = rho, owner.f, list(owner.C_list), self._is_called
        if wanted != self._built_for:
            self._built_for = wanted  # first, since the solver may ask its owner for itself
            try:
                self._build()
            except BaseException:
                self._built_for = None
                raise
        return self.solver

    def _build(self) -> None:
        names = BUILT_BY_SOLVERS.get(type(self.solver))
        if self._is_called or names is None:
            self.solver.internal_init(self.owner)
            return
        self.solver.admm = self.owner
        for name in names:
            setattr(self.solver, name, _OnDemand(self.solver, name))

    def publish(self, figures: Mapping[str, Column]) -> None:
        """Leave the figures of the last solve where SCICO's solver keeps them."""
        if self._is_called:
            return
        solver = self.solver
        last = {name: values[-1] for name, values in figures.items()}
        if isinstance(solver, admm.GenericSubproblemSolver):
            solver.info = {name: last.get(name) for name in REPORTED}
        elif type(solver) is admm.LinearSubproblemSolver and solver.cg_function == "scico":
            solver.info = {
                "num_iter": int(last["num_iter"]),
                "rel_res": last.get("rel_res", np.nan),
            }
        elif getattr(solver, "check_solve", False):
            solver.accuracy = last.get("accuracy")


class _OnDemand:
    """Stands for something that ``internal_init`` builds, which can take longer than the solve."""

    # Copying looks attributes up before it has set any, which must not build anything.
    _solver: SubproblemSolver = None

    def __init__(self, solver: SubproblemSolver, name: str) -> None:
        self._solver = solver
        self._name = name

    def _built(self) -> LinearOperator:
        if getattr(self._solver, self._name) is self:
            self._solver.internal_init(self._solver.admm)
        return getattr(self._solver, self._name)

    def __getattr__(self, name: str) -> object:
        is_pythons_own = name.startswith("__")
        if self._solver is None or is_pythons_own:
            raise AttributeError(name)
        return getattr(self._built(), name)

    def __call__(self, x: Vector) -> Vector:
        return self._built()(x)

    __matmul__ = __call__


@dataclass(frozen=True)
class Delegated(Step, Uncompiled):
    """Calls the solver itself."""

    attached: Attached
    obstacle: str
    meddles: bool = True

    def bind(self, sub: Subproblem) -> Solve:
        def solve(task: Task) -> Solution:
            if isinstance(self.attached.owner, StandIn):
                self.attached.owner.pose(task.targets, task.weights)
            with users_settings():
                return Solution(on_device(self.attached.current().solve(task.x)))

        return solve
