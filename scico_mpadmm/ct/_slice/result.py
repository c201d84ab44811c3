"""The result for a slice, and how well it fits its data."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import bdtrc

from ..._checks import warn
from ...optimize import ConvergenceWarning
from .._shapes import PerRow, Sinogram
from .data import Data, noise_in
from .grid import Grid
from .settings import ValidSettings

_MOST_MISFIT = 3.0  # above this a reconstruction is likely to be wrong
_SETTLED = 100  # iterations after which a misfit is no longer that of an unfinished run
_PHYSICS = 0.025  # share of the change between views that a linear model does not explain
_MISPLACEMENT = 0.08  # of an edge by the projector, in pixels
_MEDIAN_OF_NOISE = 0.36  # mean size of the median of 7 values of unit noise
_OUTLYING = 0.1  # share of a typical line integral by which an outlier stands out, beyond the noise


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    """The result of :func:`reconstruct`.

    Attributes:
        image: The image, oriented as for ``XRayTransform2D``. It is in that operator's units, or
            with `bin_size` in attenuation per unit of length.
        center: The rotation axis used, as an index of the sinogram's bins; ``None`` if a
            projector was given.
        tv_weight: The TV weight used.
        pixel_size: Side of a pixel, in bins after binning.
        converged: Whether the image had settled, or the tolerance was met if one was given.
        iterations: Number of ADMM iterations.
        excluded: Number of sinogram values that were left out, being NaN or infinite.
        rho_history: Penalty parameters by iteration: of the data, TV and non-negativity.
        residual_history: Relative primal and dual residual by iteration.
        notes: Sentences that say what was inferred from the data.
        misfit: Size of the residual without its outliers, divided by the size of the noise. A value
            over 3 gives a warning.
        sinogram: The data that were fitted, after binning and with NaN for those left out.
        residual: `sinogram` minus the projection of the image, and minus any fitted stripes.
    """

    image: np.ndarray
    center: float | None
    tv_weight: float
    pixel_size: float
    converged: bool
    iterations: int
    excluded: int
    rho_history: np.ndarray
    residual_history: np.ndarray
    notes: tuple[str, ...] = ()
    misfit: float = 0.0
    sinogram: np.ndarray | None = None
    residual: np.ndarray | None = None


def misfit_of(residual: Sinogram, data: Data, row: tuple[int, ...], grid: Grid) -> float:
    """Return the mean size of the residual, without its outliers, over what noise would leave.

    Beam hardening and the pixels' coarseness count as noise, up to a small share of what changes
    between views and between bins. A wrong geometry leaves much more of that unexplained. Where
    slices are coupled, `row` is the index of this one, and the change to the next counts too.

    Counts are fitted well, by a hole in a wide block. So where the views dip below a level that
    they hold at the detector's end, as no object's shadow does, the dip counts as unexplained.
    """
    known = np.isfinite(residual)
    if not known.any():
        return 0.0
    values, scale = data.values[row], data.scale
    near = data.smooth[tuple(slice(max(index - 1, 0), index + 2) for index in row)]
    across = float(np.abs(near - data.smooth[row]).mean(axis=(-2, -1)).max()) * grid.thinness
    lasting, smooth = (
        median_filter(np.nan_to_num(z), (1, 7), mode="mirror") for z in (residual, values)
    )
    noise = noise_in(values, scale)
    # Some outliers come in runs that outlast the median. The share that chance gives is clipped.
    outliers = np.mean(np.abs(residual - lasting)[known] > _OUTLYING * scale + 3 * noise)
    sizes = np.abs(lasting[known])
    sizes = np.minimum(sizes, np.quantile(sizes, 1 - bdtrc(3, 7, min(outliers, 0.35))))
    expected = max(
        _MEDIAN_OF_NOISE * noise,
        _PHYSICS * np.abs(smooth - np.median(smooth, axis=0))[known].mean(),
        _MISPLACEMENT * max(grid.pixel, 1) * np.abs(np.diff(smooth, prepend=smooth[:, :1])).mean(),
        _MISPLACEMENT * across,
    )
    return float(max(sizes.mean(), _dip(smooth, known)) / expected)


def _dip(smooth: Sinogram, known: Sinogram) -> float:
    """Return how far the values lie below a level end of the detector, if that is their top."""
    live = smooth[known.any(axis=1)][:, known.any(axis=0)]
    width = max(1, live.shape[1] // 40)
    top, inner = max(
        (np.median(side[:, :width]), np.median(side[:, : 2 * width][:, -width:]))
        for side in (live, live[:, ::-1])
    )
    low, high = np.quantile(smooth[known], [0.02, 0.98])
    level = max(3 * abs(top - inner), high - top) < 0.1 * (top - low)
    return float(np.mean(top - smooth[known])) if level else 0.0


def warn_of_maxiter(subject: str, settings: ValidSettings) -> None:
    """Warn that `subject` ran out of iterations before its stop."""
    goal = "settle" if settings.tol is None else f"reach tol={settings.tol:g}"
    warn(
        f"{subject} did not {goal} within maxiter={settings.maxiter} iterations. The result is "
        "the last iterate.",
        ConvergenceWarning,
    )


def warn_of_misfit(misfit: PerRow, converged: PerRow, iterations: PerRow) -> None:
    """Warn if any slice that has settled leaves too large a `misfit`, and name likely causes."""
    poor = (misfit > _MOST_MISFIT) & (converged | (iterations >= _SETTLED))
    if poor.any():
        where = f", in {poor.sum()} of {poor.size} slices," if poor.size > 1 else ""
        warn(
            f"The image{where} does not fit the data: the misfit is {np.median(misfit[poor]):.0f} "
            "times the noise. Check the range and unit of the angles, the rotation axis, whether "
            "the values are counts or line integrals, and the geometry (beam, distances, "
            "direction). A very large tv_weight has this effect too."
        )
