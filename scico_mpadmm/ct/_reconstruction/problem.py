"""The reconstruction problem, posed to ADMM."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from scico import functional, linop
from tqdm import tqdm

from ...optimize import ADMM
from ...optimize._admm import zeros
from ...rules import Auto
from ...rules._names import Penalty, as_rule
from .._solver import PreconditionedCGSolver

_CG_STEPS = 2
_RELAXATION = 1.6  # with "auto"; the published rules run without, as published


class Solved(NamedTuple):
    """The outcome of :func:`minimize`. The histories have a row for each iteration."""

    x: np.ndarray
    converged: bool
    rho_history: np.ndarray
    residual_history: np.ndarray


def minimize(
    A: Any,
    data: functional.Functional,
    smooth: np.ndarray,
    weight: float,
    *,
    nonnegative: bool,
    pixel_value: float,
    penalty: Penalty,
    maxiter: int,
    tol: float,
    progress: bool | None,
    callback: Callable[[np.ndarray], None] | None = None,
    x0: np.ndarray | None = None,
) -> Solved:
    """Minimise ``data(A x)`` plus `weight` times the total variation of x.

    Args:
        A: The projector.
        data: The data term, with values of the order of 1.
        smooth: The data without their outliers, which the first iteration fits.
        weight: Weight of the total variation.
        nonnegative: Whether to constrain x to be non-negative.
        pixel_value: The order of the image's values.
        penalty: The penalty rule.
        maxiter: Most iterations to run.
        tol: Tolerance on the relative residuals.
        progress: Whether a long run shows a progress bar; ``None`` for only on a terminal.
        callback: Function of x, called after every iteration.
        x0: Starting image. Zero by default.
    """
    hidden = None if progress is None else not progress
    bar = tqdm(total=None if tol else maxiter, delay=1, leave=False, disable=hidden)
    solver = TotalVariationADMM(
        A, data, smooth, weight, nonnegative, pixel_value, penalty, bar,
        maxiter=maxiter, tol=tol, nanstop=True, x0=x0,
    )  # fmt: skip
    solver.solve_once(callback and (lambda s: callback(np.asarray(s.x))))
    residuals = np.array([row[-2:] for row in solver.history()], float)
    return Solved(np.asarray(solver.x), solver.converged, solver.rho_history, residuals)


class TotalVariationADMM(ADMM):
    """ADMM for a data term of `A`, total variation and, if wanted, non-negativity.

    It records the relative residuals in place of SCICO's statistics, whose dual residual would
    cost a back projection in each iteration.

    Args:
        A: The projector.
        data: The data term, with values of the order of 1.
        smooth: The data without their outliers.
        weight: Weight of the total variation.
        nonnegative: Whether to add the third constraint.
        pixel_value: The order of the image's values.
        penalty: The penalty rule.
        bar: Progress bar to update.
        **kwargs: Passed on to ADMM.
    """

    def __init__(
        self,
        A: Any,
        data: functional.Functional,
        smooth: np.ndarray,
        weight: float,
        nonnegative: bool,
        pixel_value: float,
        penalty: Penalty,
        bar: Any,
        **kwargs: Any,
    ) -> None:
        gradient, identity = _image_operators(tuple(A.input_shape), np.dtype(A.input_dtype))
        g_list = [data, weight * functional.L21Norm(), functional.NonNegativeIndicator()]
        force = weight / pixel_value
        self._start = np.array([1.0, 0.5 * force, 0.1 * force])
        self._bar, self._smooth = bar, smooth
        count = 3 if nonnegative else 2
        super().__init__(
            None,
            g_list[:count],
            [A, gradient, identity][:count],
            subproblem_solver=PreconditionedCGSolver(_CG_STEPS),
            alpha=_RELAXATION if isinstance(as_rule(penalty), Auto) else 1.0,
            penalty=penalty,
            **kwargs,
        )

    def solve_once(self, callback: Any) -> None:
        """Solve, and let go of the x-step, whose reference back would keep the arrays alive."""
        try:
            with self._bar:
                self.solve(callback)
        finally:
            self._x_solver = None

    def z_init(self, x0: Any) -> tuple[list[Any], list[Any]]:
        z_list = [zeros(C.output_shape, C.output_dtype) for C in self.C_list]
        if np.any(np.asarray(x0)):
            return super().z_init(x0)
        # The first x-step then fits the data without their outliers, which serves as a start.
        z_list[0] = jax.device_put(self._smooth)
        return z_list, list(z_list)

    def _typical_rho(self, x: Any) -> np.ndarray:
        return self._start[: len(self.C_list)]

    def _objective_evaluatable(self) -> bool:
        return False

    def _itstat_extra_fields(self) -> tuple[dict[str, str], list[str]]:
        fields = {"Prml Rsdl": "%9.3e", "Dual Rsdl": "%9.3e"}
        return fields, ["_relative_primal", "_relative_dual"]

    def _report_progress(self) -> None:
        residual = max(self.history()[-1][-2:])
        self._bar.set_postfix_str(f"residual {residual:.1e}, tol {self.tol:g}", refresh=False)
        self._bar.update(self.itnum - self._bar.n)


@lru_cache(maxsize=2)
def _image_operators(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any]:
    gradient = linop.FiniteDifference(shape, input_dtype=dtype, append=0)
    return gradient, linop.Identity(shape, input_dtype=dtype)
