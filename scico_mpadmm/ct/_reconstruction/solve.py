"""Solving a slice or a slab whose settings are settled."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scico.linop import LinearOperator

from .._prepare.despeckle import with_gaps
from .._prepare.preprocess import bin_detector
from .._prepare.stripes import find_stripes
from .data import Data, measure
from .data_term import DataTerm, StripedDataTerm
from .grid import Grid, given_grid, own_grid
from .misfit import misfit_of
from .problem import Solved, Watch, minimize
from .result import Reconstruction
from .settings import Settings, default_weight, is_auto

_LARGEST_START = 100  # in typical values; a cluster of outliers survives the median filter
_NO_LEEWAY = 1e-6  # for the offsets of a row without stripes, beside rows that have them


class Fit(NamedTuple):
    """The solution for a sinogram or a stack of them."""

    image: NDArray
    residual: NDArray  # what the image and the stripes leave unexplained
    striped: NDArray  # for each sinogram, whether its stripes were fitted
    tv_weight: float
    solved: Solved

    @property
    def figures(self) -> dict[str, float | NDArray]:
        """The fields of a ``Reconstruction`` that speak of the whole run."""
        return {
            "tv_weight": self.tv_weight,
            "converged": self.solved.converged,
            "iterations": len(self.solved.rho_history),
            "rho_history": self.solved.rho_history,
            "residual_history": self.solved.residual_history,
        }


def solve_slice(
    sinogram: ArrayLike,
    angles: ArrayLike,
    settings: Settings,
    *,
    projector: LinearOperator | None = None,
    callback: Callable[[np.ndarray], None] | None = None,
    progress: Watch = None,
) -> Reconstruction:
    """Reconstruct a slice with `settings` as ``infer_settings`` returns them.

    The other arguments are those of ``reconstruct``. Gaps and a misfit are reported in the result
    and not warned of, so that a volume can warn once for all its slices.
    """
    unbinned = with_gaps(sinogram)
    data = measure(bin_detector(unbinned, settings.binning) if settings.binning > 1 else unbinned)
    angles = settings.turned(angles)
    grid = own_grid(data.values, angles, settings) if projector is None else given_grid(projector)
    found = fit(data, angles, grid, settings, progress, callback)
    dtype = grid.projector.output_dtype
    return Reconstruction(
        image=found.image,
        center=settings.known_center,
        pixel_size=settings.pixel_size,
        excluded=int(np.isnan(unbinned).sum()),
        notes=notes_on(grid.margin, bool(found.striped), settings),
        misfit=misfit_of(found.residual, data.values, data.scale, grid.pixel),
        sinogram=data.values.astype(dtype),
        residual=found.residual.astype(dtype),
        **found.figures,  # type: ignore[arg-type]
    )


def fit(
    data: Data,
    angles: NDArray,
    grid: Grid,
    settings: Settings,
    watch: Watch,
    callback: Callable[[np.ndarray], None] | None = None,
) -> Fit:
    """Solve for the image on `grid`, with `angles` as its projector counts them."""
    A = grid.projector
    weight = _tv_weight(data, len(angles), grid, settings)

    # Both terms are homogeneous, so the problem is solved for data of the order of 1. That divides
    # the total variation and the l1 term by the scale, but the l2 term by its square.
    term, striped = _data_term(data, angles, grid, settings)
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
        pixel_value=grid.pixel / (grid.gain * grid.side),
        penalty=settings.penalty,
        maxiter=settings.maxiter,
        tol=settings.settled_tol,
        progress=watch,
        callback=None if callback is None else lambda x: callback(image(x)),
        tie=grid.tie,
    )
    residual = _residual(data, term, A(jax.device_put(solved.x)))
    solved = solved._replace(rho_history=solved.rho_history / rho_scale)
    return Fit(image(solved.x), residual, striped, weight, solved)


def notes_on(margin: int, striped: bool, settings: Settings) -> tuple[str, ...]:
    """Say what was decided for a slice: its `margin`, and whether it was taken as `striped`."""
    notes = []
    if margin:
        notes.append(
            f"Margin: the object is wider than the image, so {margin} pixels were added on "
            "each side for the solve."
        )
    if striped and is_auto(settings.rings):
        notes.append("Rings: the detector's stripes were fitted.")
    return tuple(notes)


def _tv_weight(data: Data, views: int, grid: Grid, settings: Settings) -> float:
    if settings.tv_weight is not None:
        return settings.tv_weight
    weight = grid.gain * default_weight(views, grid.pixel)
    if settings.data_term == "l2":
        return weight * data.noise  # which is how hard a view pulls in that distance
    return weight


def _data_term(
    data: Data, angles: NDArray, grid: Grid, settings: Settings
) -> tuple[DataTerm, NDArray]:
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


def _residual(data: Data, term: DataTerm, views: jax.Array) -> NDArray:
    """Return what the `views` of the solution and the stripes leave unexplained of the data."""
    explained = np.asarray(views, data.values.dtype) + np.asarray(term.offsets(views))
    return data.values - data.scale * explained
