"""Reconstruction of one slice."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike
from scico.linop import LinearOperator
from scipy.ndimage import median_filter

from ...rules._names import Penalty
from .._prepare.despeckle import with_gaps
from .._prepare.preprocess import bin_detector
from .._prepare.stripes import find_stripes
from .data_term import DataTerm, StripedDataTerm
from .grid import given_grid, own_grid
from .infer import infer_settings, turned_angles
from .misfit import SETTLED, misfit_of, noise_in, warn_of_misfit
from .problem import minimize
from .settings import MAXITER, default_weight

_LARGEST_START = 100  # in typical values; a cluster of outliers survives the median filter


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
        converged: Whether the tolerance was met.
        iterations: Number of ADMM iterations.
        excluded: Number of sinogram values that were left out, being NaN or infinite.
        rho_history: Penalty parameters by iteration: of the data, TV and non-negativity.
        residual_history: Relative primal and dual residual by iteration.
        notes: Sentences that say what was inferred from the data.
        misfit: Size of the residual, outliers apart, over that of the noise. Over 3 it warns.
        sinogram: The data that were fitted, after binning and with NaN for those left out.
        residual: What the image and the detector's stripes leave unexplained of `sinogram`.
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
    rings: bool | str = "auto",
    bin_size: float | None = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    direction: int | str = "auto",
    projector: LinearOperator | None = None,
    callback: Callable[[np.ndarray], None] | None = None,
    progress: bool | None = None,
) -> Reconstruction:
    r"""Reconstruct an image from few parallel-beam or fan-beam views, despite outliers.

    Solve

    .. math::
        \min_x \; \| A x - d \|_1 + \delta \| \nabla x \|_{2,1}

    by ADMM, with a penalty parameter for each term that adapts. An object wider than the image is
    solved on a margin, which is cut off again. A result that does not fit the data is warned of.

    Args:
        sinogram: Line integrals :math:`d`, of shape (views, bins). NaN and infinite values are
            left out of the data term, with a warning.
        angles: View angles in radians, in any order.
        size: Side of the image in pixels. By default it spans the detector, or the whole field
            that a half acquisition sweeps.
        pixel_size: Side of a pixel, in bins after binning; for a fan, in bins as seen at the axis.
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
        rings: Whether to give each bin an offset, the same in every view, so that the detector's
            stripes leave no rings. With ``"auto"``, if the sinogram shows stripes.
        bin_size: Width of a bin before binning. The distances are then in its unit, and the image
            is the attenuation per that unit. By default lengths are in bins.
        source_distance: For a fan beam, the distance from the source to the rotation axis.
        detector_distance: For a fan beam, the distance from the source to the flat detector.
        direction: 1 if the scanner turns as :class:`FanRadon` does, or -1 to negate the angles.
            With ``"auto"``, a fan's is found from the data.
        projector: SCICO operator to use as :math:`A`, in place of the :class:`Radon` or
            :class:`FanRadon` that the other arguments describe.
        callback: Function of the current image, called after every iteration.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.
    """
    data: np.ma.MaskedArray = np.ma.asarray(sinogram)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"sinogram must hold real numbers; got {data.dtype}.")
    if data.ndim == 2 and data.size and np.isnan(with_gaps(data)).all():
        raise ValueError("sinogram has no finite value: all are NaN or infinite.")
    settings, notes = infer_settings(
        [data],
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
        rings=rings,
        bin_size=bin_size,
        source_distance=source_distance,
        detector_distance=detector_distance,
        direction=direction,
        projector=projector,
    )
    values, angles = with_gaps(data), turned_angles(angles, settings)
    if excluded := int(np.isnan(values).sum()):
        message = f"sinogram has {excluded} NaN or infinite value(s); they are left out of the fit."
        warnings.warn(message, stacklevel=2)
    if binning > 1:
        values = bin_detector(values, binning)
    grid = own_grid(values, angles, settings) if projector is None else given_grid(projector)
    if grid.margin:
        notes.append(
            f"Margin: the object is wider than the image, so {grid.margin} pixels were added on "
            "each side for the solve."
        )

    # Both terms are homogeneous, so the problem is solved for data of the order of 1.
    A, squared, known = grid.projector, data_term == "l2", np.isfinite(values)
    smooth = median_filter(np.where(known, values, 0), (1, 7))
    scale = _magnitude(smooth if smooth.any() else values[known])
    noise, weight = noise_in(values, scale), settings["tv_weight"]
    if weight is None:
        weight = grid.gain * default_weight(len(values), grid.pixel) * (noise if squared else 1)
    scaled = (values / scale).astype(A.output_dtype)
    term = DataTerm(scaled, known, squared)
    if settings["rings"]:
        stripes = find_stripes(values / scale, angles, grid.center)
        if stripes.present or settings["rings"] is True:
            term = StripedDataTerm(scaled, known, squared, stripes.leeway, noise / scale)
            notes += ["Rings: the detector's stripes were fitted."] * (rings == "auto")

    def image(x: np.ndarray) -> np.ndarray:
        inside = grid.crop(x) * (scale * grid.unit)
        return np.maximum(inside, 0) if nonnegative else inside

    solved = minimize(
        A,
        term,
        (np.clip(smooth / scale, -_LARGEST_START, _LARGEST_START)).astype(A.output_dtype),
        weight / scale if squared else weight,
        nonnegative=nonnegative,
        pixel_value=grid.pixel / (grid.gain * max(A.input_shape)),
        penalty=penalty,
        maxiter=maxiter,
        tol=settings["tol"],
        progress=progress,
        callback=None if callback is None else lambda x: callback(image(x)),
    )
    views = A(jax.device_put(solved.x))
    residual = values - scale * (np.asarray(views, float) + np.asarray(term.offsets(views)))
    misfit = misfit_of(residual, values, scale, grid.pixel)
    if solved.converged or len(solved.rho_history) >= SETTLED:
        warn_of_misfit(misfit)
    return Reconstruction(
        image=image(solved.x),
        center=settings["center"],
        tv_weight=weight,
        pixel_size=settings["pixel_size"],
        converged=solved.converged,
        iterations=len(solved.rho_history),
        excluded=excluded,
        rho_history=solved.rho_history / (1 if squared else scale),
        residual_history=solved.residual_history,
        notes=tuple(notes),
        misfit=misfit,
        sinogram=values.astype(A.output_dtype),
        residual=residual.astype(A.output_dtype),
    )


def _magnitude(values: np.ndarray) -> float:
    """Return a typical size of the object's line integrals."""
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.7)) if sizes.size else 1.0
