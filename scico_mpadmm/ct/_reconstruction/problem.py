"""The reconstruction problem, posed to ADMM."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from scico import functional, linop
from scico.diagnostics import IterationStats
from tqdm import tqdm

from ...optimize import ADMM, PreconditionedCGSolver
from ...rules._names import Penalty

_CG_STEPS = 2  # with the last move carried over, more cost more time than they save
# The first penalties, as shares of the TV weight over a pixel's value. That of the data is 1.
_TV_PENALTY = 0.5
_BOUND_PENALTY = 0.1
_RESIDUALS = {"Prml Rsdl": "%9.3e", "Dual Rsdl": "%9.3e"}
# The residuals fall about as this power of the iteration's number, which tells how far a run is.
_DECAY = 1.5

#: Whether a long run shows a bar (``None``: on a terminal), or a function of the share done.
Watch = bool | None | Callable[[float], None]


class Solved(NamedTuple):
    """The outcome of :func:`minimize`. The histories have a row for each iteration."""

    x: np.ndarray
    converged: bool
    rho_history: np.ndarray
    residual_history: np.ndarray


def minimize(
    A: linop.LinearOperator,
    data: functional.Functional,
    smooth: np.ndarray,
    weight: float,
    *,
    nonnegative: bool,
    pixel_value: float,
    penalty: Penalty,
    maxiter: int,
    tol: float,
    progress: Watch,
    callback: Callable[[np.ndarray], None] | None = None,
    x0: np.ndarray | None = None,
    tie: float = 1.0,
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
        progress: How the run shows its progress.
        callback: Function of x, called after every iteration.
        x0: Starting image. Zero by default.
        tie: For a volume, the weight of its differences along axis 0.
    """
    gradient, identity = _image_operators(tuple(A.input_shape), np.dtype(A.input_dtype))
    if tie != 1:
        weights = np.array([tie, 1, 1], A.input_dtype).reshape(3, 1, 1, 1)
        gradient = linop.Diagonal(jax.device_put(weights), gradient.output_shape) @ gradient
    force = weight / pixel_value
    g_list = [data, weight * functional.L21Norm()]
    C_list = [A, gradient]
    rho_list = [1.0, _TV_PENALTY * force]
    if nonnegative:
        g_list.append(functional.NonNegativeIndicator())
        C_list.append(identity)
        rho_list.append(_BOUND_PENALTY * force)
    solver = ADMM(
        None,
        g_list,
        C_list,
        rho_list,
        x0=x0,
        subproblem_solver=PreconditionedCGSolver(_CG_STEPS),
        penalty=penalty,
        maxiter=maxiter,
        tol=tol,
        nanstop=True,
        relative_stats=True,  # since SCICO's statistics would cost a back projection
    )
    if x0 is None:
        solver.z_list[0] = smooth
    report = progress if callable(progress) else None
    hidden = None if progress is None else report is not None or not progress
    with tqdm(total=None if tol else maxiter, delay=1, leave=False, disable=hidden) as bar:
        solver.itstat_object = _Progress(bar, tol, maxiter, report)
        solver.solve(None if callback is None else lambda s: callback(np.asarray(s.x)))
    residuals = np.array([row[-2:] for row in solver.history()], float)
    solved = Solved(np.asarray(solver.x), bool(solver.converged), solver.rho_history, residuals)
    solver.__dict__.clear()  # it and its x-step refer to each other, and so hold their arrays
    return solved


class _Progress(IterationStats):
    """Statistics that advance a progress bar, and `report` the share of the run that is done."""

    def __init__(
        self, bar: tqdm, tol: float, maxiter: int, report: Callable[[float], None] | None
    ) -> None:
        super().__init__({"Iter": "%d", "Time": "%8.2e", **_RESIDUALS})
        self._bar = bar
        self._tol = tol
        self._maxiter = maxiter
        self._report = report

    def insert(self, values: Sequence[float]) -> None:
        super().insert(values)
        residual = float(max(values[-2:]))
        self._bar.set_postfix_str(f"residual {residual:.1e}, tol {self._tol:g}", False)
        self._bar.update()
        if self._report is not None:
            near = (self._tol / residual) ** (1 / _DECAY) if residual > self._tol else 1.0
            self._report(max(near, len(self.iterations) / self._maxiter))


@lru_cache(maxsize=2)
def _image_operators(
    shape: tuple[int, ...], dtype: np.dtype
) -> tuple[linop.FiniteDifference, linop.Identity]:
    gradient = linop.FiniteDifference(shape, input_dtype=dtype, append=0)
    return gradient, linop.Identity(shape, input_dtype=dtype)
