"""The drop-in replacement for SCICO's ADMM."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scico.functional import Functional
from scico.linop import LinearOperator
from scico.numpy import BlockArray
from scico.numpy.util import is_nested
from scico.optimize.admm import GenericSubproblemSolver, SubproblemSolver

from ..rules._names import Penalty
from ._iteration import Problem
from ._optimizer import AdaptiveADMM
from ._steps._base import Step, Subproblem
from ._steps._prox import ProxStep


class ADMM(AdaptiveADMM):
    r"""ADMM that chooses its own penalty parameters: a drop-in for ``scico.optimize.ADMM``.

    Solve

    .. math::
        \min_x \; f(x) + \sum_{j=1}^J g_j(C_j x)

    by splitting :math:`z_j = C_j x`, with a penalty parameter :math:`\rho_j` for each constraint
    that a rule adjusts between iterations.

    Args:
        f: Functional :math:`f`, usually a loss, or ``None``.
        g_list: Functionals :math:`g_j`.
        C_list: Operators :math:`C_j`.
        rho_list: Starting :math:`\rho_j`: a list, an array, or one number for all. Where it or an
            entry is ``None``, the start is derived from the problem. A denoiser (a :math:`g_j`
            that cannot be evaluated) needs a value, and keeps it.
        alpha: Relaxation parameter; 1 is no relaxation.
        x0: Starting :math:`x`. Zero by default.
        subproblem_solver: Solver of the x-step: any of SCICO's, or your own. By default SCICO's
            ``GenericSubproblemSolver``, which suits small problems only.
        penalty: ``"auto"``, ``"fixed"``, ``"rb"``, ``"bbs"``, ``"mpbbs"``, ``"srb"``, ``"sra"``,
            ``"mpsra"``, a :class:`~scico_mpadmm.rules.Rule`, or a function from an
            :class:`~scico_mpadmm.rules.Iteration` to the next :math:`\rho`.
        tol: Stop when every constraint's relative primal and dual residuals are at most this.
            With 0, run ``maxiter`` iterations.
        jit: ``"auto"`` compiles what can be compiled without changing the result. ``True`` takes
            your code to be free of side effects, and insists. ``False`` compiles nothing.
        rho_bounds: Pair of lower and upper bounds on :math:`\rho`, each ``None``, a number, or a
            list with one of those for each constraint.
        pinned: Indices of the constraints whose :math:`\rho_j` stays as given.
        show_rho: Add :math:`\rho` to the iteration statistics.
        **kwargs: SCICO's ``maxiter``, ``iter0``, ``nanstop`` and ``itstat_options``.

    Attributes:
        rho_list (list of float): The :math:`\rho_j` that the next iteration will use.
        converged (bool): Whether the last iteration met `tol`.
    """

    def __init__(
        self,
        f: Functional | None,
        g_list: list[Functional],
        C_list: list[LinearOperator],
        rho_list: Any = None,
        alpha: float = 1.0,
        x0: Any = None,
        subproblem_solver: SubproblemSolver | None = None,
        *,
        penalty: Penalty = "auto",
        tol: float = 0.0,
        jit: bool | str = "auto",
        rho_bounds: Any = None,
        pinned: Sequence[int] = (),
        show_rho: bool = False,
        **kwargs: Any,
    ) -> None:
        self.f, self.g_list, self.C_list, self.alpha = f, g_list, C_list, alpha
        self._check_lists()
        if x0 is None:
            x0 = zeros(C_list[0].input_shape, C_list[0].input_dtype)
        for j, C in enumerate(C_list):
            if C.input_shape != x0.shape:
                raise ValueError(
                    f"C_list[{j}] takes shape {C.input_shape}, but x has shape {x0.shape} "
                    "(from x0, or else from C_list[0])."
                )
        self._configure(
            self._pose(),
            x0,
            [1] * len(g_list),
            rho_list,
            penalty=penalty,
            tol=tol,
            jit=jit,
            rho_bounds=rho_bounds,
            pinned=pinned,
            show_rho=show_rho,
        )
        self.subproblem_solver = subproblem_solver or GenericSubproblemSolver()
        self._pose()
        self.x = x0
        self.z_list, self.z_list_old = self.z_init(x0)
        self.u_list = self.u_init(x0)
        self._finish_init(**kwargs)

    def _check_lists(self) -> None:
        for name, value in (("g_list", self.g_list), ("C_list", self.C_list)):
            if not isinstance(value, list | tuple):
                raise TypeError(f"{name} must be a list; got {type(value).__name__}.")
        if len(self.C_list) != len(self.g_list) or not self.g_list:
            raise ValueError(
                "g_list and C_list must have the same length, of at least 1; got "
                f"len(g_list)={len(self.g_list)} and len(C_list)={len(self.C_list)}."
            )

    def _pose(self) -> Problem:
        self._check_lists()
        step = self._step_of(self._x_solver) if self._x_solver else Step()
        z = [Subproblem(g, [-1], ProxStep()) for g in self.g_list]
        return Problem(Subproblem(self.f, list(self.C_list), step), z, None, float(self.alpha))

    def _inputs(self) -> dict[str, Any]:
        return {"f": self.f, "g_list": self.g_list, "C_list": self.C_list}

    def u_init(self, x0: Any) -> list[Any]:
        """Return the starting scaled multipliers, which are zero. Override this to change them."""
        return [zeros(C.output_shape, C.output_dtype) for C in self.C_list]


def zeros(shape: Any, dtype: Any) -> Any:
    """Return ``scico.numpy.zeros(shape, dtype)`` without compiling anything."""
    if is_nested(shape):
        return BlockArray([zeros(block, dtype) for block in shape])
    return jax.device_put(np.zeros(shape, dtype))
