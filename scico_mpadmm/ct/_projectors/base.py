"""What the parallel and the fan projector share: the image's grid, the detector and the filter."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scico.linop import LinearOperator

from ..._checks import integer, number


class Projector(LinearOperator):
    """An operator from an image to a sinogram, laid out by the arguments of ``XRayTransform2D``."""

    def __init__(
        self,
        input_shape: tuple[int, int],
        angles: ArrayLike,
        x0: ArrayLike | None,
        dx: ArrayLike | None,
        y0: float | None,
        det_count: int | None,
        input_dtype: DTypeLike,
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
        output_shape = len(self.angles), self.det_count
        super().__init__(shape, output_shape, input_dtype=dtype, output_dtype=dtype)

    def _ramp_filtered(self, sinogram: ArrayLike, weights: ArrayLike) -> np.ndarray:
        """Weight a sinogram, filter its views, and scale it from a density to a pixel's mass."""
        if np.shape(sinogram) != self.output_shape:
            raise ValueError(
                f"sinogram must have shape {self.output_shape}; got {np.shape(sinogram)}."
            )
        bins = self.det_count
        lag = np.fft.fftfreq(2 * bins, 1 / (2 * bins)).round()
        ramp = np.where(lag % 2 == 1, -1 / (np.pi * np.maximum(np.abs(lag), 1)) ** 2, 0)
        ramp[0] = 1 / 4
        spectrum = np.fft.rfft(np.asarray(sinogram) * weights, 2 * bins) * np.fft.rfft(ramp)
        return np.fft.irfft(spectrum)[:, :bins] * (self.dx[0] * self.dx[1])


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
