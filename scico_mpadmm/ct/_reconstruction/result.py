"""The result of reconstructing one slice."""

from dataclasses import dataclass

import numpy as np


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
