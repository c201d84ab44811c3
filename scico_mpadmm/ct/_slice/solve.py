"""Solving a slice or a slab by ADMM, with its geometry settled."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import jax
import numpy as np
from scico import functional, linop

from ...optimize import ADMM, PreconditionedCGSolver
from .._prepare.stripes import find_stripes
from .._projectors.arc import covered_arc
from .._shapes import Image, PerRow, PerView
from .course import Course, SlabSolver, Watch
from .data import Data
from .data_term import DataTerm, StripedDataTerm
from .grid import Grid
from .result import Reconstruction, misfit_of
from .settings import ValidSettings, default_weight, is_auto
from .stop import ImageStop, iterations_to

# Steps of CG in an iteration. With the last move carried over, one gets to the default stop
# soonest. It is too inexact for a tight tolerance, and can make the iterates of the l2 term swing.
_QUICK_CG_STEPS = 1
_CG_STEPS = 2
_SAFE_TOL = 2e-3  # to which a run starts again with those, if it has stalled with the one
_ROOM_TO_RESTART = 1000  # the least maxiter that leaves enough iterations for that
_CG_STEPS_IN_A_CONE = 3  # whose end slices are unlike the rest, and so suit the preconditioner less
# The first penalty of the data. At a lower one the l1 term's prox would move a value by more than a
# typical line integral, and the rule can take a hundred iterations to come back from there.
_DATA_PENALTY = 1.0
# The other first penalties, as shares of the TV weight over a pixel's value.
_TV_PENALTY = 0.5
_BOUND_PENALTY = 0.1
# On a short arc the rule raises the data's penalty until one step hardly moves what no view sees.
_SHORT_ARC = np.deg2rad(120)
_MOST_DATA_PENALTY = 12.0  # there, for the default weight
# The iterations that a run usually takes, for the time that it is expected to take.
_USUAL_TO_STOP = 90  # with one step of CG; they fall as the root of the steps
_SHORT_ARC_FACTOR = 3
_USUAL_TO_TOL = 120, 2e-3  # iterations, to this tolerance
_LARGEST_START = 100  # in typical values; a cluster of outliers survives the median filter
_NO_LEEWAY = 1e-6  # for the offsets of a row without stripes, beside rows that have them
RINGS_NOTE = "Rings: the detector's stripes were fitted."


def solve(
    data: Data,
    angles: PerView,
    grid: Grid,
    settings: ValidSettings,
    watch: Watch,
    callback: Callable[[Image], None] | None = None,
    kept_in: Path | None = None,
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
        kept_in: File for the state, from which a run that was stopped goes on.
    """
    weight = settings.tv_weight or _default_weight(data, len(angles), grid, settings)
    term, striped = _data_term(data, angles, grid, settings)
    # Both terms are homogeneous, so the problem is solved for data of the order of 1. That divides
    # the total variation and the l1 term by the scale, but the l2 term by its square.
    is_short = covered_arc(angles).span < _SHORT_ARC
    solver = _solver(
        grid, term, weight / data.scale if term.squared else weight, settings, is_short
    )
    dtype = grid.projector.output_dtype
    start = np.clip(data.smooth / data.scale, -_LARGEST_START, _LARGEST_START)
    solver.z_list[0] = start.astype(dtype, copy=False)
    del start

    def image() -> Image:
        inside = grid.crop(np.asarray(solver.x)) * (data.scale * grid.unit)
        return np.maximum(inside, 0) if settings.nonnegative else inside

    typical = grid.typical * data.scale * grid.unit
    smoothing = weight / _default_weight(data, len(angles), grid, settings)
    is_quick = _cg_steps(settings, grid) == _QUICK_CG_STEPS
    may_restart = is_quick and settings.maxiter >= _ROOM_TO_RESTART
    stop = ImageStop(typical, len(angles), smoothing, may_restart) if settings.tol is None else None
    course = Course(solver, stop, _usual_iterations(settings, grid, is_short), watch)
    converged = course.run(solver, image, callback, kept_in)
    if stop and stop.has_stalled:
        safe = replace(settings, tol=_SAFE_TOL, maxiter=settings.maxiter - solver.itnum)
        solver.__dict__.clear()
        return solve(data, angles, grid, safe, watch, callback)
    images = image()
    rho_history = solver.rho_history / (1.0 if term.squared else data.scale)
    residual_history = np.array([row[-2:] for row in solver.history()], float)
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


def _default_weight(data: Data, views: int, grid: Grid, settings: ValidSettings) -> float:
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


def _solver(
    grid: Grid, term: DataTerm, weight: float, settings: ValidSettings, on_short_arc: bool
) -> ADMM:
    """Return the solver that minimises ``term(A x)`` plus `weight` times the total variation."""
    A = grid.projector
    gradient, identity = _image_operators(tuple(A.input_shape), np.dtype(A.input_dtype))
    if grid.tie != 1:
        weights = np.array([grid.tie, 1, 1], A.input_dtype).reshape(3, 1, 1, 1)
        gradient = linop.Diagonal(jax.device_put(weights), gradient.output_shape) @ gradient
    force = weight / grid.typical
    g_list = [term, weight * functional.L21Norm()]
    C_list = [A, gradient]
    rho_list = [_DATA_PENALTY, _TV_PENALTY * force]
    if settings.nonnegative:
        g_list.append(functional.NonNegativeIndicator())
        C_list.append(identity)
        rho_list.append(_BOUND_PENALTY * force)
    lowest, highest = [0.0] * len(rho_list), [math.inf] * len(rho_list)
    if settings.tol is None and is_auto(settings.penalty) and not term.squared:
        lowest[0] = _DATA_PENALTY
    if on_short_arc and _cg_steps(settings, grid) == _QUICK_CG_STEPS:
        usual = grid.gain * default_weight(A.output_shape[-2], grid.pixel)
        highest[0] = max(_MOST_DATA_PENALTY * weight / usual, rho_list[0])
    return SlabSolver(
        None,
        g_list,
        C_list,
        rho_list,
        subproblem_solver=PreconditionedCGSolver(_cg_steps(settings, grid)),
        penalty=settings.penalty,
        maxiter=settings.maxiter,
        tol=settings.tol or 0.0,
        rho_bounds=(lowest, highest),
        nanstop=True,
        relative_stats=True,  # since SCICO's statistics would cost a back projection
    )


def _cg_steps(settings: ValidSettings, grid: Grid) -> int:
    if settings.tol is not None:
        return _CG_STEPS
    if grid.is_cone:
        return _CG_STEPS_IN_A_CONE
    return _QUICK_CG_STEPS if settings.data_term == "l1" else _CG_STEPS


def _usual_iterations(settings: ValidSettings, grid: Grid, on_short_arc: bool) -> float:
    if settings.tol == 0:
        return settings.maxiter
    iterations, tol = _USUAL_TO_TOL
    usual = _USUAL_TO_STOP / math.sqrt(_cg_steps(settings, grid))
    if settings.tol is not None:
        usual = iterations_to(settings.tol, tol, iterations)
    return usual * (_SHORT_ARC_FACTOR if on_short_arc else 1)


@lru_cache(maxsize=2)
def _image_operators(
    shape: tuple[int, ...], dtype: np.dtype
) -> tuple[linop.FiniteDifference, linop.Identity]:
    gradient = linop.FiniteDifference(shape, input_dtype=dtype, append=0)
    return gradient, linop.Identity(shape, input_dtype=dtype)
