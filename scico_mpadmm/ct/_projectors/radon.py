"""The parallel-beam projector."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scico.linop import LinearOperator

from ..._checks import integer, number
from ..._kernels.primitive import transform
from ..._kernels.shear import tabulate


class Radon(LinearOperator):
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
    ) -> None:
        if np.shape(input_shape) != (2,):
            raise ValueError(f"input_shape must be (rows, columns); got {input_shape!r}.")
        shape = integer("input_shape[0]", input_shape[0]), integer("input_shape[1]", input_shape[1])
        dtype = np.dtype(input_dtype)
        if dtype.kind not in "fc" or jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise ValueError(
                f"input_dtype must be a floating-point type that JAX has enabled; got {dtype}. "
                "64-bit types need jax.config.update('jax_enable_x64', True)."
            )
        self.angles = as_angles(angles)
        self.dx = _pair("dx", np.sqrt(0.5) if dx is None else dx, above=0)
        self.x0 = _pair("x0", -np.multiply(shape, self.dx) / 2 if x0 is None else x0)
        diagonal = int(np.ceil(np.hypot(*shape)))
        self.det_count = diagonal if det_count is None else integer("det_count", det_count)
        self.y0 = number("y0", -self.det_count / 2 if y0 is None else y0)
        tables = tabulate(shape, self.angles, self.x0, self.dx, self.y0, self.det_count, dtype)
        self._tables = tables
        output_shape = len(self.angles), self.det_count
        super().__init__(shape, output_shape, input_dtype=dtype, output_dtype=dtype)

    def _eval(self, image: Any) -> jax.Array:
        return transform(image, self._tables, self.input_shape, adjoint=False)

    def _adj(self, sinogram: Any) -> jax.Array:
        return transform(sinogram, self._tables, self.input_shape, adjoint=True)

    def fbp(self, sinogram: ArrayLike) -> jax.Array:
        """Return the filtered back projection of a sinogram whose views are evenly spread.

        Args:
            sinogram: Array of shape (views, bins).
        """
        if np.shape(sinogram) != self.output_shape:
            raise ValueError(
                f"sinogram must have shape {self.output_shape}; got {np.shape(sinogram)}."
            )
        views, bins = self.output_shape
        lag = np.fft.fftfreq(2 * bins, 1 / (2 * bins)).round()
        ramp = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(np.abs(lag), 1)) ** 2, 0)
        ramp[0] = 1 / 4
        spectrum = np.fft.rfft(np.asarray(sinogram), 2 * bins) * np.fft.rfft(ramp)
        filtered = np.fft.irfft(spectrum)[:, :bins] * (np.pi * self.dx[0] * self.dx[1] / views)
        return self.adj(jax.device_put(filtered.astype(self.output_dtype)))


def as_angles(angles: ArrayLike) -> np.ndarray:
    """Return the view angles as a vector of finite floats."""
    values = np.asarray(angles)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(f"angles must be a non-empty vector of numbers; got shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError("angles contains NaN or infinite values.")
    return values.astype(float)


def _pair(name: str, value: Any, above: float | None = None) -> tuple[float, float]:
    if np.shape(value) not in ((), (2,)):
        raise ValueError(f"{name} must be a number or a pair of numbers; got {value!r}.")
    first, second = np.broadcast_to(value, 2).tolist()
    return number(name, first, above=above), number(name, second, above=above)
