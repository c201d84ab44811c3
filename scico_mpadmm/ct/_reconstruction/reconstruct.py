"""Reconstruction of one slice."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scico.linop import LinearOperator
from scipy.ndimage import median_filter

from ...rules._names import Penalty
from .._prepare.center import find_center
from .._prepare.preprocess import bin_detector
from .._projectors.geometry import projector_for
from .._projectors.radon import as_angles
from .data_term import DataTerm
from .problem import minimize
from .settings import MAXITER, check_settings, default_weight

_LARGEST_START = 100  # in typical values; a cluster of outliers survives the median filter


@dataclass(frozen=True, kw_only=True, eq=False)
class Reconstruction:
    """The result of :func:`reconstruct`.

    Attributes:
        image: The image, in the orientation and units of ``XRayTransform2D``.
        center: The rotation axis used, as an index of the sinogram's bins; ``None`` if a
            projector was given.
        tv_weight: The TV weight used.
        pixel_size: Side of a pixel, in bins after binning.
        converged: Whether the tolerance was met.
        iterations: Number of ADMM iterations.
        excluded: Number of sinogram values that were left out, being NaN or infinite.
        rho_history: Penalty parameters by iteration: of the data, TV and non-negativity.
        residual_history: Relative primal and dual residual by iteration.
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


def reconstruct(
    sinogram: ArrayLike,
    angles: ArrayLike,
    *,
    size: int | None = None,
    pixel_size: float = 1.0,
    center: float | str | None = None,
    tv_weight: float | None = None,
    penalty: Penalty = "auto",
    maxiter: int = MAXITER,
    tol: float | None = None,
    nonnegative: bool = False,
    data_term: str = "l1",
    binning: int = 1,
    projector: LinearOperator | None = None,
    callback: Callable[[np.ndarray], None] | None = None,
    progress: bool | None = None,
) -> Reconstruction:
    r"""Reconstruct an image from few parallel-beam views, despite outliers.

    Solve

    .. math::
        \min_x \; \| A x - d \|_1 + \delta \| \nabla x \|_{2,1}

    by ADMM, with a penalty parameter for each term that adapts.

    Args:
        sinogram: Line integrals :math:`d`, of shape (views, bins). NaN and infinite values are
            left out of the data term, with a warning.
        angles: View angles in radians, in any order.
        size: Side of the image in pixels. By default it spans the detector.
        pixel_size: Side of a pixel, in bins after binning.
        center: The rotation axis as an index of the sinogram's bins, or ``"auto"`` to find it. By
            default the middle.
        tv_weight: :math:`\delta`. By default :math:`\sqrt{0.9 \, \text{views}}` / `pixel_size`,
            times an estimate of the noise for the least-squares data term.
        penalty: The penalty rule, as in :class:`~scico_mpadmm.ADMM`.
        maxiter: Most iterations to run.
        tol: Tolerance on the relative residuals: by default 2e-3, and less for under 12 views.
            With 0, run `maxiter` iterations.
        nonnegative: Constrain the image to be non-negative.
        data_term: ``"l1"``, or ``"l2"`` for :math:`\frac{1}{2} \| A x - d \|_2^2`.
        binning: Number of neighbouring bins to average into one.
        projector: SCICO operator to use as :math:`A`, in place of the :class:`Radon` that `size`,
            `pixel_size` and `center` describe.
        callback: Function of the current image, called after every iteration.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
    """
    data: np.ma.MaskedArray = np.ma.asarray(sinogram)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"sinogram must hold real numbers; got {data.dtype}.")
    settings = check_settings(
        data.shape,
        angles,
        size=size,
        pixel_size=pixel_size,
        center=center,
        tv_weight=tv_weight,
        penalty=penalty,
        maxiter=maxiter,
        tol=tol,
        nonnegative=nonnegative,
        data_term=data_term,
        binning=binning,
        projector=projector,
    )
    values, excluded = _measured(data)
    angles, axis, weight = as_angles(angles), settings["center"], settings["tv_weight"]
    if axis == "auto":
        axis = find_center(values, angles)
    if binning > 1:
        values = bin_detector(values, binning)
    views, bins = values.shape

    if projector is None:
        binned_axis = (axis + 0.5) / binning - 0.5
        A = projector_for(
            settings["size"], tuple(angles), settings["pixel_size"], binned_axis, bins
        )
        gain, width = 1.0, settings["pixel_size"]
    else:
        A, (gain, width) = projector, _calibrate(projector)

    # Both terms are homogeneous, so the problem is solved for data of the order of 1.
    known, squared = np.isfinite(values), data_term == "l2"
    smooth = median_filter(np.where(known, values, 0), (1, 7))
    scale = _magnitude(smooth if smooth.any() else values[known])
    if weight is None:
        weight = gain * default_weight(views, width) * (_noise(values, scale) if squared else 1)

    def image(x: np.ndarray) -> np.ndarray:
        return np.maximum(x * scale, 0) if nonnegative else x * scale

    solved = minimize(
        A,
        DataTerm((values / scale).astype(A.output_dtype), known, squared),
        (np.clip(smooth / scale, -_LARGEST_START, _LARGEST_START)).astype(A.output_dtype),
        weight / scale if squared else weight,
        nonnegative=nonnegative,
        pixel_value=width / (gain * max(A.input_shape)),
        penalty=penalty,
        maxiter=maxiter,
        tol=settings["tol"],
        progress=progress,
        callback=None if callback is None else lambda x: callback(image(x)),
    )
    return Reconstruction(
        image=image(solved.x),
        center=axis,
        tv_weight=weight,
        pixel_size=settings["pixel_size"],
        converged=solved.converged,
        iterations=len(solved.rho_history),
        excluded=excluded,
        rho_history=solved.rho_history / (1 if squared else scale),
        residual_history=solved.residual_history,
    )


def _measured(data: np.ma.MaskedArray) -> tuple[np.ndarray, int]:
    """Return the data with NaN wherever there is no measurement, and how often that is."""
    values = np.ma.masked_invalid(data.astype(float)).filled(np.nan)
    excluded = int(np.isnan(values).sum())
    if excluded == values.size:
        raise ValueError("sinogram has no finite value: all are NaN or infinite.")
    if excluded:
        message = f"sinogram has {excluded} NaN or infinite value(s); they are left out of the fit."
        warnings.warn(message, stacklevel=3)
    return values, excluded


def _magnitude(values: np.ndarray) -> float:
    """Return a typical size of the object's line integrals."""
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.7)) if sizes.size else 1.0


def _noise(values: np.ndarray, scale: float) -> float:
    """Estimate the noise from second differences, allowing at least for the model's error."""
    rough = np.abs(np.diff(values, 2, axis=1))
    rough = rough[np.isfinite(rough)]
    return max(float(np.median(rough)) / (0.6745 * 6**0.5) if rough.size else 0, 0.003 * scale)


def _calibrate(projector: Any) -> tuple[float, float]:
    """Return the mass that a projector gives a pixel in a view, and the pixel's width in bins."""
    shape = projector.input_shape
    radius = max(min(shape) / 4, 1)
    disc = sum(np.ix_(*((np.arange(n) - (n - 1) / 2) ** 2 for n in shape))) <= radius**2
    shadow = np.abs(np.asarray(projector(jax.device_put(disc.astype(projector.input_dtype)))))
    if not (np.isfinite(shadow).all() and shadow.any()):
        raise ValueError("projector gives zeros or NaN for an object in the middle of the image.")
    mass = shadow.sum(axis=1).mean()
    return float(mass / disc.sum()), float(mass / shadow.max(axis=1).mean() / (np.pi * radius / 2))
