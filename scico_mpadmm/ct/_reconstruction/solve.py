"""Solving one slice whose settings are settled, for ``reconstruct`` and for a volume alike."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scico.linop import LinearOperator
from scipy.ndimage import median_filter

from .._prepare.despeckle import with_gaps
from .._prepare.preprocess import bin_detector
from .._prepare.stripes import find_stripes
from .data_term import DataTerm, StripedDataTerm
from .grid import Grid, given_grid, own_grid
from .misfit import misfit_of, noise_in
from .problem import minimize
from .result import Reconstruction
from .settings import Settings, default_weight, is_auto

_MEDIAN_WINDOW = (1, 7)  # within a view, so it removes runs of up to three outliers
_TYPICAL_QUANTILE = 0.7  # above the air, and below the outliers
_LARGEST_START = 100  # in typical values; a cluster of outliers survives the median filter


class _Data(NamedTuple):
    """A binned sinogram and what is measured of it, all in the sinogram's own unit."""

    values: NDArray  # with NaN for those that are left out
    known: NDArray  # where they are not
    smooth: NDArray  # the values without their outliers
    scale: float  # a typical line integral
    noise: float


def solve_slice(
    sinogram: ArrayLike,
    angles: ArrayLike,
    settings: Settings,
    *,
    projector: LinearOperator | None = None,
    callback: Callable[[np.ndarray], None] | None = None,
    progress: bool | None = None,
) -> Reconstruction:
    """Reconstruct a slice with `settings` as ``infer_settings`` returns them.

    The other arguments are those of ``reconstruct``. Gaps and a misfit are reported in the result
    and not warned of, so that a volume can warn once for all its slices.
    """
    unbinned = with_gaps(sinogram)
    data = _binned_data(unbinned, settings.binning)
    angles = settings.turned(angles)
    grid = own_grid(data.values, angles, settings) if projector is None else given_grid(projector)
    A = grid.projector
    weight = _tv_weight(data, grid, settings)

    # Both terms are homogeneous, so the problem is solved for data of the order of 1. That divides
    # the total variation and the l1 term by the scale, but the l2 term by its square.
    term = _data_term(data, angles, grid, settings)
    start = np.clip(data.smooth / data.scale, -_LARGEST_START, _LARGEST_START)
    if term.squared:
        scaled_weight = weight / data.scale
        rho_scale = 1.0
    else:
        scaled_weight = weight
        rho_scale = data.scale

    def image(x: np.ndarray) -> np.ndarray:
        inside = grid.crop(x) * (data.scale * grid.unit)
        return np.maximum(inside, 0) if settings.nonnegative else inside

    solved = minimize(
        A,
        term,
        start.astype(A.output_dtype),
        scaled_weight,
        nonnegative=settings.nonnegative,
        pixel_value=grid.pixel / (grid.gain * max(A.input_shape)),
        penalty=settings.penalty,
        maxiter=settings.maxiter,
        tol=settings.settled_tol,
        progress=progress,
        callback=None if callback is None else lambda x: callback(image(x)),
    )
    residual = _residual(data, term, A(jax.device_put(solved.x)))
    return Reconstruction(
        image=image(solved.x),
        center=settings.known_center,
        tv_weight=weight,
        pixel_size=settings.pixel_size,
        converged=solved.converged,
        iterations=len(solved.rho_history),
        excluded=int(np.isnan(unbinned).sum()),
        rho_history=solved.rho_history / rho_scale,
        residual_history=solved.residual_history,
        notes=_notes(grid, term, settings),
        misfit=misfit_of(residual, data.values, data.scale, grid.pixel),
        sinogram=data.values.astype(A.output_dtype),
        residual=residual.astype(A.output_dtype),
    )


def _binned_data(values: NDArray, binning: int) -> _Data:
    if binning > 1:
        values = bin_detector(values, binning)
    known = np.isfinite(values)
    smooth = median_filter(np.where(known, values, 0), _MEDIAN_WINDOW)
    # The median leaves nothing of an object that is only a few bins wide.
    scale = _magnitude(smooth if smooth.any() else values[known])
    return _Data(values, known, smooth, scale, noise_in(values, scale))


def _magnitude(values: NDArray) -> float:
    """Return a typical size of the object's line integrals."""
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return 1.0
    return float(np.quantile(sizes, _TYPICAL_QUANTILE))


def _tv_weight(data: _Data, grid: Grid, settings: Settings) -> float:
    if settings.tv_weight is not None:
        return settings.tv_weight
    weight = grid.gain * default_weight(len(data.values), grid.pixel)
    if settings.data_term == "l2":
        return weight * data.noise  # which is how hard a view pulls in that distance
    return weight


def _data_term(data: _Data, angles: NDArray, grid: Grid, settings: Settings) -> DataTerm:
    """Return the term for the scaled data, with offsets for the detector's stripes if wanted."""
    scaled = data.values / data.scale
    y = scaled.astype(grid.projector.output_dtype)
    squared = settings.data_term == "l2"
    if settings.rings:
        stripes = find_stripes(scaled, angles, grid.center)
        if stripes.present or not is_auto(settings.rings):
            return StripedDataTerm(y, data.known, squared, stripes.leeway, data.noise / data.scale)
    return DataTerm(y, data.known, squared)


def _residual(data: _Data, term: DataTerm, views: jax.Array) -> NDArray:
    """Return what the `views` of the solution and the stripes leave unexplained of the data."""
    explained = np.asarray(views, float) + np.asarray(term.offsets(views))
    return data.values - data.scale * explained


def _notes(grid: Grid, term: DataTerm, settings: Settings) -> tuple[str, ...]:
    """Say what was decided for this slice alone."""
    notes = []
    if grid.margin:
        notes.append(
            f"Margin: the object is wider than the image, so {grid.margin} pixels were added on "
            "each side for the solve."
        )
    if isinstance(term, StripedDataTerm) and is_auto(settings.rings):
        notes.append("Rings: the detector's stripes were fitted.")
    return tuple(notes)
