"""The cone-beam projector."""

import math

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scico.linop import LinearOperator

from ..._checks import integer, number
from ..._types import Array
from .base import DEFAULT_SIDE, as_angles, as_dtype, by_axis
from .cone_kernels import back_project, project
from .cone_tables import tabulate
from .fan import check_distances, check_source
from .filters import ramp_filtered, ray_weights
from .linear_pair import linear_pair
from .tables import middles

_transform = linear_pair("cone_radon", project, back_project)


class ConeRadon(LinearOperator):
    r"""Cone-beam X-ray transform of a volume, for a circular orbit and a flat detector.

    It takes a volume of (slices, x, y) to views of (rows, views, bins). The source circles in the
    plane :math:`z = 0`, where all is as for :class:`FanRadon`. The point :math:`(x, y, z)` falls on
    the same bin as :math:`(x, y)` does there, and above `center_row` by

    .. math::
        \frac{L \, z}{D - x \sin\theta + y \cos\theta} \;.

    A detector pixel holds the mean integral, along the rays that meet it, of the volume divided by
    a voxel's area in a slice. The adjoint is exact, and no matrix is stored. The volume is measured
    in bins **as seen at the axis**, so ``dx=1`` matches the detector's resolution.

    Args:
        input_shape: Shape of the volume, (slices, x, y). Slices and rows count in the same sense.
        angles: View angles in radians. Negate them for a scanner that turns the other way.
        source_distance: :math:`D`, from the source to the rotation axis, in bins.
        detector_distance: :math:`L`, from the source to the detector, in bins.
        det_shape: Numbers of rows and bins. By default there is a row for each slice, and a bin
            for each voxel along a slice's diagonal.
        center_row: The row that is level with the source, which may be a fraction or lie off the
            detector. By default the middle.
        x0: Position (z, x, y) of the corner of voxel ``[0, 0, 0]``, in bins as seen at the axis.
            By default the volume is centred on the axis and on the source's plane.
        dx: Side of a voxel, or its three sides, in bins as seen at the axis. By default
            :math:`\sqrt{1/2}`.
        y0: Position of the first bin's edge. By default the detector is centred on the axis.
        row_height: Height of a row, in widths of a bin.
        input_dtype: Type of the volume and the views. 64-bit types need JAX's ``jax_enable_x64``.
    """

    def __init__(
        self,
        input_shape: tuple[int, int, int],
        angles: ArrayLike,
        source_distance: float,
        detector_distance: float,
        det_shape: tuple[int, int] | None = None,
        center_row: float | None = None,
        x0: ArrayLike | None = None,
        dx: ArrayLike | None = None,
        y0: float | None = None,
        *,
        row_height: float = 1.0,
        input_dtype: DTypeLike = np.float32,
    ) -> None:
        shape = _checked_shape("input_shape", input_shape, "slices", "x", "y")
        if det_shape is None:
            det_shape = shape[0], math.ceil(math.hypot(*shape[1:]))
        self.det_shape = rows, bins = _checked_shape("det_shape", det_shape, "rows", "bins")
        dtype = as_dtype(input_dtype)
        self.angles = as_angles(angles)
        source, detector = check_distances(source_distance, detector_distance)
        self.source_distance = source
        self.detector_distance = detector
        self.center_row = number("center_row", (rows - 1) / 2 if center_row is None else center_row)
        self.row_height = number("row_height", row_height, above=0)
        self.dx = by_axis("dx", DEFAULT_SIDE if dx is None else dx, 3, above=0)
        extent = np.array(shape) * self.dx
        self.x0 = by_axis("x0", -extent / 2 if x0 is None else x0, 3)
        self.y0 = number("y0", -bins / 2 if y0 is None else y0)

        grid = zip(self.x0, self.dx, shape, strict=True)
        edges = tuple(start + side * np.arange(count + 1) for start, side, count in grid)
        reach = np.hypot(np.abs(edges[1]).max(), np.abs(edges[2]).max())
        check_source(source, reach * source / detector)
        self._bin_edges = self.y0 + np.arange(bins + 1)
        row_edges = (np.arange(rows + 1) - 0.5 - self.center_row) * self.row_height
        _check_seen(edges[0], row_edges, reach / detector, self.center_row)
        # In bins as seen at the axis, the source is as far from the axis as from the real detector.
        self._tables = tabulate(edges, self.angles, detector, row_edges, self._bin_edges, dtype)
        output_shape = rows, len(self.angles), bins
        super().__init__(shape, output_shape, input_dtype=dtype, output_dtype=dtype)

    def _eval(self, volume: Array) -> jax.Array:
        return _transform(volume, self._tables, adjoint=False)

    def _adj(self, views: Array) -> jax.Array:
        return _transform(views, self._tables, adjoint=True)

    def fbp(self, sinogram: ArrayLike) -> jax.Array:
        """Return Feldkamp's filtered back projection of a full turn, a short scan or a shorter arc.

        It is exact in the source's plane, and for objects that do not change with height.

        Args:
            sinogram: Array of shape (rows, views, bins).
        """
        cosine = 1 / np.asarray(self._tables.obliquity)
        tilt = np.arctan(middles(self._bin_edges) / self.detector_distance)
        weights = cosine * ray_weights(self.angles, tilt)
        filtered = ramp_filtered(sinogram, self.output_shape, weights)
        # The adjoint weights by the size of a voxel's shadow, which is Feldkamp's 1 / depth².
        scale = self.dx[1] * self.dx[2] * self.row_height / self.dx[0]
        return self.adj(jax.device_put((filtered * cosine * scale).astype(self.output_dtype)))


def _checked_shape(name: str, shape: tuple[int, ...], *axes: str) -> tuple[int, ...]:
    if np.shape(shape) != (len(axes),):
        raise ValueError(f"{name} must be ({', '.join(axes)}); got {shape!r}.")
    return tuple(integer(f"{name}[{axis}]", count) for axis, count in enumerate(shape))


def _check_seen(slices: np.ndarray, rows: np.ndarray, reach: float, center_row: float) -> None:
    """Refuse `rows` whose rays all miss the `slices`. The `reach` is in distances to the source."""
    heights = np.outer(rows[[0, -1]], [1 - reach, 1 + reach])
    if heights.min() >= slices[-1] or heights.max() <= slices[0]:
        raise ValueError(
            f"center_row ({center_row:g}) makes every ray pass above or below the volume. It is "
            "the index of the row that is level with the source, and x0 places the volume."
        )
