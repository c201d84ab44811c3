"""Driving a SCICO subproblem solver through changes of the penalty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scico.solver
from scico.optimize import admm

from ._base import Solution, Solve, Step, Subproblem
from ._cg import CGStep
from ._fourier import BlockCircularStep, CircularStep
from ._generic import GenericStep
from ._matrix import MatrixStep

#: What CG must make of its first residual when it may not stall.
CG_REDUCTION = 0.3


class Attached:
    """A subproblem solver, with the optimizer or stand-in whose attributes it reads."""

    def __init__(self, solver: Any, owner: Any) -> None:
        if not (hasattr(solver, "internal_init") and hasattr(solver, "solve")):
            raise TypeError(
                "A subproblem solver must be an instance with the methods internal_init and "
                f"solve, as scico.optimize.admm.SubproblemSolver; got {solver!r}."
            )
        self.solver = solver
        self.owner = owner
        self._built_for: Any = None

    def current(self) -> Any:
        """Return the solver, built anew if the penalty, `f` or an operator has been replaced."""
        owner = self.owner
        rho = np.hstack([np.asarray(value, float) for value in owner.rho_list]).tolist()
        wanted = rho, owner.f, list(owner.C_list)
        if wanted != self._built_for:
            self._built_for = wanted  # first, since the solver may ask its owner for itself
            try:
                self.solver.internal_init(owner)
            except BaseException:
                self._built_for = None
                raise
        return self.solver

    def step(self, call: Callable[..., Any], never_stall: bool) -> Step:
        """Return the step that does this solver's work.

        Args:
            call: Runs a function of a problem, compiled if possible.
            never_stall: Whether CG must make progress even where it has met its tolerance.
        """
        solver, kind = self.solver, type(self.solver)
        if self._built_for is None or self._built_for[1:] != (
            self.owner.f,
            list(self.owner.C_list),
        ):
            self.current()  # which checks that the solver suits the problem
        if {"solve", "compute_rhs", "internal_init"} & set(getattr(solver, "__dict__", ())):
            return _Delegated(self)
        if "_as_step" in vars(kind):
            return solver._as_step()
        if kind is admm.GenericSubproblemSolver:
            settings = solver.minimize_kwargs
            if not settings.get("args"):
                return GenericStep(
                    settings.get("method", "L-BFGS-B"), settings.get("options"), call
                )
        if kind is admm.LinearSubproblemSolver:
            settings, from_jax = solver.cg_kwargs, solver.cg is jax.scipy.sparse.linalg.cg
            if (from_jax or solver.cg is scico.solver.cg) and settings.get("maxiter") is not None:
                tol, atol = float(settings["tol"]), float(settings.get("atol", 0))
                reduction = CG_REDUCTION if never_stall else 1.0
                return CGStep(
                    tol, atol, settings["maxiter"], settings.get("M"), from_jax, reduction
                )
        if kind is admm.MatrixSubproblemSolver:
            return MatrixStep(check=solver.check_solve)
        if kind is admm.CircularConvolveSolver:
            return CircularStep(solver.A_lhs.ndims)
        if kind is admm.FBlockCircularConvolveSolver:
            return BlockCircularStep(None, solver.check_solve)
        if kind is admm.G0BlockCircularConvolveSolver:
            return BlockCircularStep(2 * float(self.owner.g_list[0].scale), solver.check_solve)
        return _Delegated(self)

    def publish(self, info: dict[str, Any] | None) -> None:
        """Leave the figures of the last solve where SCICO's solver keeps them."""
        if info and "accuracy" in info:
            self.solver.accuracy = info["accuracy"]
        elif info and getattr(self.solver, "cg_function", None) != "jax":
            self.solver.info = info


class StandIn:
    """The attributes of an ADMM object that make its x-step a given subproblem."""

    def __init__(self, f: Any, ops: Sequence[Any], weights: Sequence[Any]) -> None:
        self.f, self.C_list = f, list(ops)
        self.z_list: list[Any] = []
        self.u_list: list[Any] = []
        self.pose([], weights)

    def pose(self, targets: Sequence[Any], weights: Sequence[Any]) -> None:
        """Set the targets and weights."""
        self.rho_list = [w if np.ndim(w) else float(w) for w in weights]
        self.z_list, self.u_list = list(targets), [0 * v for v in targets]


@dataclass(frozen=True)
class _Delegated(Step):
    """Calls the solver itself."""

    attached: Attached

    def obstacle(self) -> str:
        return f"{type(self.attached.solver).__name__} is the user's own subproblem solver"

    def bind(self, sub: Subproblem) -> Solve:
        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            if isinstance(self.attached.owner, StandIn):
                self.attached.owner.pose(targets, weights)
            return Solution(self.attached.current().solve(x))

        return solve
