"""Solving a slice or a slab by ADMM, with its geometry settled."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import lru_cache

import jax
import numpy as np
from scico import functional, linop
from scico.diagnostics import IterationStats
from tqdm import tqdm

from ...optimize import ADMM, PreconditionedCGSolver
from .._prepare.stripes import find_stripes
from .._shapes import Image, PerRow, PerView
from .data import Data
from .data_term import DataTerm, StripedDataTerm
from .grid import Grid
from .result import Reconstruction, misfit_of
from .settings import ValidSettings, default_weight, is_auto

_CG_STEPS = 2  # with the last move carried over, more cost more time than they save
# The first penalties, as shares of the TV weight over a pixel's value. That of the data is 1.
_TV_PENALTY = 0.5
_BOUND_PENALTY = 0.1
_RESIDUALS = {"Prml Rsdl": "%9.3e", "Dual Rsdl": "%9.3e"}
# The residuals fall about as this power of the iteration's number, which tells how far a run is.
_DECAY = 1.5
_LARGEST_START = 100  # in typical values; a cluster of outliers survives the median filter
_NO_LEEWAY = 1e-6  # for the offsets of a row without stripes, beside rows that have them
RINGS_NOTE = "Rings: the detector's stripes were fitted."

#: Whether a long run shows a bar (``None``: on a terminal), or a function of the share done.
Watch = bool | None | Callable[[float], None]


def solve(
    data: Data,
    angles: PerView,
    grid: Grid,
    settings: ValidSettings,
    watch: Watch,
    callback: Callable[[Image], None] | None = None,
) -> list[Reconstruction]:
    """Solve for the image on `grid`, and return a result for each sinogram of `data`.

    The caller adds what only it knows: the results have no `center`, and count nothing as
    `excluded`. A misfit is not warned of, so that a volume can warn once for all its slices.

    Args:
        data: A sinogram, or a stack of them.
        angles: Angle of each view, as the projector counts them.
        grid: The projector.
        settings: The problem, and when to stop.
        watch: How the run shows its progress.
        callback: Function of the image, called after every iteration.
    """
    weight = _tv_weight(data, len(angles), grid, settings)
    term, striped = _data_term(data, angles, grid, settings)
    # Both terms are homogeneous, so the problem is solved for data of the order of 1. That divides
    # the total variation and the l1 term by the scale, but the l2 term by its square.
    solver = _solver(grid, term, weight / data.scale if term.squared else weight, settings)
    start = np.clip(data.smooth / data.scale, -_LARGEST_START, _LARGEST_START)
    dtype = grid.projector.output_dtype
    solver.z_list[0] = start.astype(dtype)

    def image() -> Image:
        inside = grid.crop(np.asarray(solver.x)) * (data.scale * grid.unit)
        return np.maximum(inside, 0) if settings.nonnegative else inside

    with closing(_RunProgress(settings, watch)) as solver.itstat_object:
        solver.solve(None if callback is None else lambda _: callback(image()))
    images = image()
    rho_history = solver.rho_history / (1.0 if term.squared else data.scale)
    residual_history = np.array([row[-2:] for row in solver.history()], float)
    converged = bool(solver.converged)
    views = grid.projector(solver.x)
    solver.__dict__.clear()  # it and its x-step refer to each other, and so hold their arrays
    explained = np.asarray(views, data.values.dtype) + np.asarray(term.offsets(views))
    residual = data.values - data.scale * explained

    return [
        Reconstruction(
            image=images[row],
            center=None,
            tv_weight=weight,
            pixel_size=settings.pixel_size,
            converged=converged,
            iterations=len(rho_history),
            excluded=0,
            rho_history=rho_history,
            residual_history=residual_history,
            notes=notes_on(grid.margin, bool(striped[row]), settings),
            misfit=misfit_of(residual[row], data, row, grid),
            sinogram=data.values[row].astype(dtype, copy=False),
            residual=residual[row].astype(dtype, copy=False),
        )
        for row in np.ndindex(striped.shape)
    ]


def notes_on(margin: int, striped: bool, settings: ValidSettings) -> tuple[str, ...]:
    """Say what was decided for a slice: its `margin`, and whether it was taken as `striped`."""
    notes = []
    if margin:
        notes.append(
            f"Margin: the object is wider than the image, so {margin} pixels were added on "
            "each side for the solve."
        )
    if striped and is_auto(settings.rings):
        notes.append(RINGS_NOTE)
    return tuple(notes)


def _tv_weight(data: Data, views: int, grid: Grid, settings: ValidSettings) -> float:
    if settings.tv_weight is not None:
        return settings.tv_weight
    weight = grid.gain * default_weight(views, grid.pixel)
    if settings.data_term == "l2":
        return weight * data.noise  # which is how hard a view pulls in that distance
    return weight


def _data_term(
    data: Data, angles: PerView, grid: Grid, settings: ValidSettings
) -> tuple[DataTerm, PerRow]:
    """Return the term for the scaled data, and in which sinograms it fits the stripes."""
    scaled = data.values / data.scale
    y = scaled.astype(grid.projector.output_dtype)
    squared = settings.data_term == "l2"
    *rows, _, bins = scaled.shape
    striped = np.zeros(rows, bool)
    leeway = np.full((*rows, 1, bins), _NO_LEEWAY)
    if settings.rings:
        for row, center in np.ndenumerate(grid.center):
            stripes = find_stripes(scaled[row], angles, center)
            if stripes.present or not is_auto(settings.rings):
                striped[row] = True
                leeway[row] = stripes.leeway
    if striped.any():
        return StripedDataTerm(y, data.known, squared, leeway, data.noise / data.scale), striped
    return DataTerm(y, data.known, squared), striped


def _solver(grid: Grid, term: DataTerm, weight: float, settings: ValidSettings) -> ADMM:
    """Return the solver that minimises ``term(A x)`` plus `weight` times the total variation."""
    A = grid.projector
    gradient, identity = _image_operators(tuple(A.input_shape), np.dtype(A.input_dtype))
    if grid.tie != 1:
        weights = np.array([grid.tie, 1, 1], A.input_dtype).reshape(3, 1, 1, 1)
        gradient = linop.Diagonal(jax.device_put(weights), gradient.output_shape) @ gradient
    pixel_value = grid.pixel / (grid.gain * grid.side)  # its order of size
    force = weight / pixel_value
    g_list = [term, weight * functional.L21Norm()]
    C_list = [A, gradient]
    rho_list = [1.0, _TV_PENALTY * force]
    if settings.nonnegative:
        g_list.append(functional.NonNegativeIndicator())
        C_list.append(identity)
        rho_list.append(_BOUND_PENALTY * force)
    return ADMM(
        None,
        g_list,
        C_list,
        rho_list,
        subproblem_solver=PreconditionedCGSolver(_CG_STEPS),
        penalty=settings.penalty,
        maxiter=settings.maxiter,
        tol=settings.tol,
        nanstop=True,
        relative_stats=True,  # since SCICO's statistics would cost a back projection
    )


@lru_cache(maxsize=2)
def _image_operators(
    shape: tuple[int, ...], dtype: np.dtype
) -> tuple[linop.FiniteDifference, linop.Identity]:
    gradient = linop.FiniteDifference(shape, input_dtype=dtype, append=0)
    return gradient, linop.Identity(shape, input_dtype=dtype)


class _RunProgress(IterationStats):
    """Statistics that advance a progress bar, or report the share of the run that is done."""

    def __init__(self, settings: ValidSettings, watch: Watch) -> None:
        super().__init__({"Iter": "%d", "Time": "%8.2e", **_RESIDUALS})
        self._tol = settings.tol
        self._maxiter = settings.maxiter
        self._report = watch if callable(watch) else None
        hidden = None if watch is None else callable(watch) or not watch
        total = None if self._tol else self._maxiter
        self._bar = tqdm(total=total, delay=1, leave=False, disable=hidden)

    def insert(self, values: Sequence[float]) -> None:
        super().insert(values)
        residual = float(max(values[-2:]))
        self._bar.set_postfix_str(f"residual {residual:.1e}, tol {self._tol:g}", False)
        self._bar.update()
        if self._report is not None:
            near = (self._tol / residual) ** (1 / _DECAY) if residual > self._tol else 1.0
            self._report(max(near, len(self.iterations) / self._maxiter))

    def close(self) -> None:
        self._bar.close()
