"""The parallel-beam projector."""

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._checks import flag
from ..._kernels.response import parallel_beam
from ..._kernels.shear import tabulate, transform
from ..._types import Array
from .base import Projector


@parallel_beam
class Radon(Projector):
    r"""Parallel-beam X-ray transform of an image: SCICO's ``XRayTransform2D``, faster.

    Each pixel projects to a box of width :math:`\max(|dx_0 \cos\theta|, |dx_1 \sin\theta|)`, which
    is shared between the detector bins, of width 1, that it overlaps. The adjoint is exact, and no
    matrix is stored. Pixels wider than a bin, which ``XRayTransform2D`` does not allow, are shared
    out in the same way.

    Args:
        input_shape: Shape of the image.
        angles: View angles in radians. At 0 the rays run along the image's rows.
        x0: Position of the corner of pixel ``[0, 0]``. By default the image is centred on the
            rotation axis.
        dx: Side of a pixel, or its two sides, in bins. By default :math:`\sqrt{1/2}`.
        y0: Position of the first bin's edge. By default the detector is centred on the axis.
        det_count: Number of bins. By default the length of the image's diagonal in pixels.
        input_dtype: Type of the image and the sinogram. 64-bit types need JAX's
            ``jax_enable_x64``.
        centered: Whether each box is centred on its pixel's own projection, as in measured data.
            By default it lies up to 0.35 pixels lower in oblique views, as in ``XRayTransform2D``.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import ct
        >>> A = ct.Radon((8, 8), np.linspace(0, np.pi, 4, endpoint=False))
        >>> print(A(np.ones((8, 8), np.float32)).sum(axis=1).round())  # each view holds all pixels
        [64. 64. 64. 64.]
    """

    def __init__(
        self,
        input_shape: tuple[int, int],
        angles: ArrayLike,
        x0: ArrayLike | None = None,
        dx: ArrayLike | None = None,
        y0: float | None = None,
        det_count: int | None = None,
        *,
        input_dtype: DTypeLike = np.float32,
        centered: bool = False,
    ) -> None:
        super().__init__(input_shape, angles, x0, dx, y0, det_count, input_dtype)
        self.centered = flag("centered", centered)
        geometry = self.angles, self.x0, self.dx, self.y0, self.det_count
        self._tables = tabulate(self.input_shape, *geometry, input_dtype, self.centered)

    def _eval(self, image: Array) -> jax.Array:
        return transform(image, self._tables, self.output_shape, adjoint=False)

    def _adj(self, sinogram: Array) -> jax.Array:
        return transform(sinogram, self._tables, self.input_shape, adjoint=True)

    def fbp(self, sinogram: ArrayLike) -> jax.Array:
        """Return the filtered back projection of a sinogram whose views are evenly spread.

        Args:
            sinogram: Array of shape (views, bins).
        """
        filtered = self._ramp_filtered(sinogram, np.pi / len(self.angles))
        return self.adj(jax.device_put(filtered.astype(self.output_dtype)))
