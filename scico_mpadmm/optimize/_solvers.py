"""Subproblem solver objects: keeping them up to date with the penalty, and calling a user's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scico.optimize import admm

from .._settings import users_settings
from .._steps.accuracy import Pace
from .._steps.base import Solution, Solve, Step, Subproblem
from .._steps.generic import REPORTED
from .._trees import on_device

#: What ``internal_init`` builds for each of SCICO's solvers, and our steps have no use for.
_BUILT = {
    admm.GenericSubproblemSolver: (),
    admm.LinearSubproblemSolver: ("lhs_op",),
    admm.MatrixSubproblemSolver: ("lhs_op", "solver"),
    admm.CircularConvolveSolver: ("lhs_op", "A_lhs"),
    admm.FBlockCircularConvolveSolver: ("lhs_op", "solver"),
    admm.G0BlockCircularConvolveSolver: ("solver",),
}


class Attached:
    """A subproblem solver, with the optimizer or stand-in whose attributes it reads.

    Attributes:
        solver: The solver.
        owner: Its ``admm``.
        by_default: Whether the user left the solver out.
        called: Whether the solver does the work itself, rather than one of our steps.
    """

    def __init__(self, solver: Any, owner: Any, by_default: bool = False) -> None:
        if not (hasattr(solver, "internal_init") and hasattr(solver, "solve")):
            raise TypeError(
                "A subproblem solver must be an instance with the methods internal_init and "
                f"solve, as scico.optimize.admm.SubproblemSolver; got {solver!r}."
            )
        self.solver, self.owner, self.by_default, self.called = solver, owner, by_default, False
        self._built_for: Any = None

    def current(self) -> Any:
        """Return the solver, built anew if the penalty, `f` or an operator has been replaced."""
        owner = self.owner
        rho = np.hstack([np.asarray(value, float) for value in owner.rho_list]).tolist()
        wanted = rho, owner.f, list(owner.C_list), self.called
        if wanted != self._built_for:
            self._built_for = wanted  # first, since the solver may ask its owner for itself
            try:
                self._build()
            except BaseException:
                self._built_for = None
                raise
        return self.solver

    def _build(self) -> None:
        names = _BUILT.get(type(self.solver))
        if self.called or names is None:
            self.solver.internal_init(self.owner)
        else:
            self.solver.admm = self.owner
            vars(self.solver).update({name: _OnDemand(self.solver, name) for name in names})

    def publish(self, figures: dict[str, Sequence[Any]]) -> None:
        """Leave the figures of the last solve where SCICO's solver keeps them."""
        if self.called:
            return
        solver, last = self.solver, {name: values[-1] for name, values in figures.items()}
        if type(solver) is admm.GenericSubproblemSolver:
            solver.info = {name: last.get(name) for name in REPORTED}
        elif getattr(solver, "check_solve", False):
            solver.accuracy = last.get("accuracy")
        elif getattr(solver, "cg_function", None) == "scico":
            solver.info = {
                "num_iter": int(last["num_iter"]),
                "rel_res": last.get("rel_res", np.nan),
            }


class _OnDemand:
    """Stands for something that ``internal_init`` builds, which can take longer than the solve."""

    def __init__(self, solver: Any, name: str) -> None:
        self._solver, self._name = solver, name

    def _built(self) -> Any:
        if getattr(self._solver, self._name) is self:
            self._solver.internal_init(self._solver.admm)
        return getattr(self._solver, self._name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("_solver", "_name"):
            raise AttributeError(name)
        return getattr(self._built(), name)

    def __call__(self, x: Any) -> Any:
        return self._built()(x)

    __matmul__ = __call__


class StandIn:
    """The attributes of an ADMM object that make its x-step a given subproblem."""

    def __init__(self, f: Any, ops: Sequence[Any]) -> None:
        self.f, self.C_list = f, list(ops)
        self.z_list: list[Any] = []
        self.u_list: list[Any] = []
        self.pose([], [1.0] * len(ops))

    def pose(self, targets: Sequence[Any], weights: Sequence[Any]) -> None:
        """Set the targets and weights."""
        self.rho_list = [w if np.ndim(w) else float(w) for w in weights]
        self.z_list, self.u_list = list(targets), [0 * v for v in targets]


@dataclass(frozen=True)
class Delegated(Step):
    """Calls the solver itself."""

    attached: Attached

    meddles: ClassVar[bool] = True

    @property
    def obstacle(self) -> str:
        """Why this step cannot be compiled."""
        return f"{type(self.attached.solver).__name__} is called as it is"

    def bind(self, sub: Subproblem) -> Solve:
        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            if isinstance(self.attached.owner, StandIn):
                self.attached.owner.pose(targets, weights)
            with users_settings():
                return Solution(on_device(self.attached.current().solve(x)))

        return solve
