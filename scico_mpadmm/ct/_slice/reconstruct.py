"""Reconstruction of one slice: from the user's arguments to a result and its warnings."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scico.linop import LinearOperator

from ..._checks import warn
from ...rules._names import Penalty
from .._prepare.gaps import bin_detector, with_gaps
from .._shapes import Sinogram
from .data import measure
from .grid import given_grid, own_grid
from .inference import ScanSample, infer_geometry
from .result import Reconstruction, warn_of_maxiter, warn_of_misfit
from .settings import MAXITER, GivenSettings, check_settings, checked_angles
from .solve import solve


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
    centered: bool = False,
    axis_offset: float = 0.0,
    projector: LinearOperator | None = None,
    callback: Callable[[np.ndarray], None] | None = None,
    progress: bool | None = None,
) -> Reconstruction:
    r"""Reconstruct an image from few parallel-beam or fan-beam views, despite outliers.

    Solve

    .. math::
        \min_x \; \| A x - d \|_1 + \delta \| \nabla x \|_{2,1}

    by ADMM, with a penalty parameter for each term that adapts. An object wider than the image is
    solved on a larger grid and then cropped. You are warned if the result does not fit the data.

    Args:
        sinogram: Line integrals :math:`d`, of shape (views, bins). NaN and infinite values are
            left out of the data term, with a warning.
        angles: View angles in radians, in any order.
        size: Side of the image in pixels. By default it spans the detector, or the whole field
            of view that an offset detector sweeps.
        pixel_size: Side of a pixel, in bins after binning; for a fan, in bins as seen at the axis.
        center: The centre of rotation, as an index of the sinogram's bins, or ``"auto"`` to find
            it. By default the middle. An offset detector needs nothing else.
        tv_weight: :math:`\delta`. By default :math:`\sqrt{0.9 \, \text{views}}` / `pixel_size`,
            times an estimate of the noise for the least-squares data term.
        penalty: The penalty rule, as in :class:`~scico_mpadmm.ADMM`.
        maxiter: Most iterations to run.
        tol: Tolerance on the relative residuals. By default the run stops instead when the image is
            within about 1% of the minimizer. With 0, run `maxiter` iterations.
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
        centered: The model of a parallel beam, as in :class:`Radon`: true for measured data and
            exact line integrals, and false for those simulated with SCICO's projector.
        axis_offset: For a fan whose rotation stage is shifted sideways, how far the axis lies from
            the ray that meets the detector squarely, towards the higher bins. It is in the unit of
            the distances, which are measured along that ray. The axis still falls on `center`.
        projector: SCICO operator to use as :math:`A`, in place of the :class:`Radon` or
            :class:`FanRadon` that the other arguments describe.
        callback: Function of the current image, called after every iteration.
        progress: Whether a long run shows a progress bar. By default it does on a terminal.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import ct
        >>> angles = np.linspace(0, np.pi, 20, endpoint=False)
        >>> sinogram = ct.Radon((32, 32), angles, dx=1.0)(ct.siemens_star(32))
        >>> result = ct.reconstruct(sinogram, angles, size=32)
        >>> result.image.shape, result.converged
        ((32, 32), True)
    """
    given = GivenSettings(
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
        centered=centered,
        axis_offset=axis_offset,
    )
    values = _line_integrals(sinogram)
    theta = checked_angles(angles, values.shape)
    checked = check_settings(given, values.shape, projector)
    if excluded := int(np.isnan(values).sum()):
        warn(f"sinogram has {excluded} NaN or infinite value(s); they are left out of the fit.")
    data = measure(bin_detector(values, checked.binning) if checked.binning > 1 else values)
    axis: float | None = None
    notes: tuple[str, ...] = ()
    if projector is None:
        sample = ScanSample(values.shape[1], lambda: {0: values})
        settings, _, _, notes = infer_geometry(checked, sample, theta)
        theta, axis = settings.turned(theta), settings.center
        grid = own_grid(data.values, theta, settings)
    else:
        grid = given_grid(projector)
    (result,) = solve(data, theta, grid, checked, progress, callback)
    if checked.tol is None and not result.converged:  # of a tolerance the solver has warned
        warn_of_maxiter("The image", checked)
    warn_of_misfit(*(np.array([x]) for x in (result.misfit, result.converged, result.iterations)))
    return replace(result, center=axis, excluded=excluded, notes=(*notes, *result.notes))


def _line_integrals(sinogram: ArrayLike) -> Sinogram:
    """Return the user's sinogram as floats, with NaN for the values that were not measured."""
    data: np.ma.MaskedArray = np.ma.asarray(sinogram)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"sinogram must hold real numbers; got {data.dtype}.")
    if data.ndim != 2 or not data.size:
        raise ValueError(f"sinogram must have the shape (views, bins); got {data.shape}.")
    values = with_gaps(data)
    if np.isnan(values).all():
        raise ValueError("sinogram has no finite value: all are NaN or infinite.")
    return values
