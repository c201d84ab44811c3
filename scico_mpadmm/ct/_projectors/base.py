"""What the projectors share: the image's grid, the detector, and the checks of both."""

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scico.linop import LinearOperator

from ..._checks import integer, number
from .fbp import ramp_filtered

DEFAULT_SIDE = 0.5**0.5  # of a pixel, in bins, as in XRayTransform2D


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
        dtype = as_dtype(input_dtype)
        self.angles = as_angles(angles)
        self.dx = by_axis("dx", DEFAULT_SIDE if dx is None else dx, 2, above=0)
        self.x0 = by_axis("x0", -np.multiply(shape, self.dx) / 2 if x0 is None else x0, 2)
        diagonal = int(np.ceil(np.hypot(*shape)))
        self.det_count = diagonal if det_count is None else integer("det_count", det_count)
        self.y0 = number("y0", -self.det_count / 2 if y0 is None else y0)
        output_shape = len(self.angles), self.det_count
        super().__init__(shape, output_shape, input_dtype=dtype, output_dtype=dtype)

    def _ramp_filtered(self, sinogram: ArrayLike, weights: ArrayLike) -> np.ndarray:
        """Weight a sinogram, filter its views, and scale it from a density to a pixel's mass."""
        return ramp_filtered(sinogram, self.output_shape, weights) * (self.dx[0] * self.dx[1])


def as_dtype(input_dtype: DTypeLike) -> np.dtype:
    """Return the type of an image, if JAX can compute in it."""
    dtype = np.dtype(input_dtype)
    if dtype.kind not in "fc" or jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"input_dtype must be a floating-point type that JAX has enabled; got {dtype}. "
            "64-bit types need jax.config.update('jax_enable_x64', True)."
        )
    return dtype


def as_angles(angles: ArrayLike) -> np.ndarray:
    """Return the view angles as a vector of finite floats."""
    values = np.asarray(angles)
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        raise ValueError(f"angles must be a non-empty vector of numbers; got shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError("angles contains NaN or infinite values.")
    return values.astype(float)


def by_axis(
    name: str, value: ArrayLike, axes: int, above: float | None = None
) -> tuple[float, ...]:
    """Return a number for each of two or three `axes`, from one for all or one for each."""
    if np.shape(value) not in ((), (axes,)):
        several = "a pair of numbers" if axes == 2 else "three numbers"
        raise ValueError(f"{name} must be a number or {several}; got {value!r}.")
    return tuple(number(name, one, above=above) for one in np.broadcast_to(value, axes).tolist())
