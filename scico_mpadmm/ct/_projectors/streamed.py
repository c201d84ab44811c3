"""Filtered back projection of views that are read a few at a time, into a volume held in place.

All lengths are in bins as seen at the axis, and the volume is centred on that.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from ..._types import Array
from .._shapes import Image, PerBin, PerView, Sinograms
from .cone import ConeRadon, in_parts
from .fbp import cosine_weights, ramp_filtered, ray_weights
from .lengths import Rays

_VIEWS_AT_ONCE = 16  # so that a pass over the volume is shared, and they are still small beside it
_SLICES_AT_ONCE = 32  # of fans, whose working arrays are that thick
_TAIL = 0.25  # of the detector, over which a shadow that is cut off is taken to fade out

#: Returns the gap-free line integrals in some rows of the views with the given indices.
ReadViews = Callable[[range, PerView], Sinograms]


@dataclass(frozen=True, eq=False)
class BackProjection:
    """A scanner, and the grid of `size`² pixels, each `pixel` wide, that has a slice for each row.

    Attributes:
        angles: Angle of each view, as the projectors count them.
        rays: The beam.
        bins: Number of bins.
        center: The bin on which the axis falls.
        rows: Number of rows.
        spacing: From one row to the next.
        center_row: The row that is level with a cone's source; ``None`` for any other beam.
    """

    angles: PerView
    rays: Rays
    bins: int
    center: float
    size: int
    pixel: float
    rows: int
    spacing: float
    center_row: float | None

    def images(self, slices: range, read: ReadViews) -> Iterator[Image]:
        """Yield these `slices`, in which a pixel holds its mass."""
        if self.center_row is None:
            return self._of_fans(slices, read)
        return self._of_cone(slices, read, self.center_row)

    @cached_property
    def _margins(self) -> tuple[int, int]:
        """The bins to add at either end, for a detector that sees all of the grid."""
        reach = self.size * self.pixel / math.sqrt(2)
        distance, shift = self.rays
        slant = math.atan(shift / distance)
        spread = math.asin(reach / math.hypot(distance, shift))
        shadow = reach / math.cos(slant) / max(math.cos(abs(slant) + spread), 0.5)
        ends = self.center, self.bins - 1 - self.center
        low, high = (max(math.ceil(shadow - end), 0) + 1 for end in ends)
        return low, high

    @cached_property
    def _offsets(self) -> PerBin:
        return np.arange(self.bins) - self.center

    @cached_property
    def _weights(self) -> Sinograms:
        return ray_weights(self.angles, self._offsets, self.rays, lopsided=True) * self.pixel**2

    def _filtered(self, views: Sinograms, indices: PerView, cosines: Sinograms) -> Sinograms:
        """Weight, widen and filter some `views`, and add zeros up to the usual number."""
        low, high = self._margins
        outward = np.r_[low:0:-1, np.zeros(self.bins), 1 : high + 1]
        fading = np.cos(np.pi / 2 * np.minimum(outward / (_TAIL * self.bins), 1)) ** 2
        filtered = np.zeros((len(views), _VIEWS_AT_ONCE, len(fading)), np.float32)
        for place, index in enumerate(indices):
            weighted = views[:, place] * cosines * self._weights[index]
            wide = np.pad(weighted, ((0, 0), (low, high)), "edge")
            filtered[:, place] = ramp_filtered(wide, wide.shape, fading)
        return filtered

    def _of_cone(self, slices: range, read: ReadViews, center_row: float) -> Iterator[Image]:
        """Follow Feldkamp, Davis and Kress (1984). The end rows stand for those beyond them."""
        distance, shift = self.rays
        reach = self.size * self.pixel / math.sqrt(2) / distance
        ends = np.array([slices.start, slices.stop]) - 0.5 - center_row
        falls = center_row + ends[:, None] / [1 - reach, 1 + reach]
        falls = np.clip(falls, -self.rows, 2 * self.rows)
        wanted = np.arange(math.floor(falls.min()), math.ceil(falls.max()) + 1)
        nearest = np.clip(wanted, 0, self.rows - 1)
        rows = range(nearest[0], nearest[-1] + 1)
        heights = (np.array(rows)[:, None] - center_row) * self.spacing
        cosines = cosine_weights(self._offsets, self.rays, heights)
        side = -self.size * self.pixel / 2
        A = ConeRadon(
            (len(slices), self.size, self.size),
            self.angles,
            distance,
            distance,
            det_shape=(len(wanted), self.bins + sum(self._margins)),
            center_row=center_row - wanted[0],
            x0=(ends[0] * self.spacing, side, side),
            dx=(self.spacing, self.pixel, self.pixel),
            y0=-(self.center + self._margins[0] + 0.5),
            row_height=self.spacing,
            axis_offset=shift,
        )
        volume = jnp.zeros(A.input_shape, np.float32)
        for indices, add in in_parts(A, _VIEWS_AT_ONCE):
            views = self._filtered(read(rows, indices), indices, cosines)[nearest - rows.start]
            volume = add(volume.block_until_ready(), views)  # which runs while the next are read
        yield from np.asarray(volume)

    def _of_fans(self, slices: range, read: ReadViews) -> Iterator[Image]:
        thickness = min(_SLICES_AT_ONCE, len(slices))
        starts = range(0, len(slices), thickness)
        stacks = [jnp.zeros((self.size, self.size, thickness), np.float32) for _ in starts]
        cosines = cosine_weights(self._offsets, self.rays)
        along = self.pixel * (np.arange(self.size, dtype=np.float32) - (self.size - 1) / 2)
        distance, shift = self.rays
        geometry = np.array([self.center + self._margins[0], 1 / distance, shift], np.float32)
        turned = (self.angles % (2 * np.pi)).astype(np.float32)
        for first in range(0, len(self.angles), _VIEWS_AT_ONCE):
            indices = np.arange(first, min(first + _VIEWS_AT_ONCE, len(self.angles)))
            angles = np.resize(turned[indices], _VIEWS_AT_ONCE)
            views = self._filtered(read(slices, indices), indices, cosines)
            views = np.pad(views, ((0, -len(slices) % thickness), (0, 0), (0, 0)))
            for k, start in enumerate(starts):
                part = np.moveaxis(views[start : start + thickness], 0, -1)
                stacks[k] = _add_fans(stacks[k].block_until_ready(), part, angles, along, geometry)
        for stack, start in zip(stacks, starts, strict=True):
            yield from np.moveaxis(np.asarray(stack), -1, 0)[: len(slices) - start]


@partial(jax.jit, donate_argnames="stack")
def _add_fans(
    stack: jax.Array, views: Array, angles: Array, along: Array, geometry: Array
) -> jax.Array:
    """Add `views` of (views, bins, slices) to a `stack` of (x, y, slices), pixel by pixel."""
    center, curvature, shift = geometry
    x, y = along[:, None], along

    def add_view(total: jax.Array, step: tuple[Array, Array]) -> tuple[jax.Array, None]:
        view, angle = map(jnp.asarray, step)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        magnification = 1 / (1 + (y * cos - x * sin) * curvature)
        falls = (x * cos + y * sin + shift) * magnification - shift + center
        cell = jnp.clip(jnp.floor(falls), 0, len(view) - 2)
        share = jnp.clip(falls - cell, 0, 1)
        weights = jax.lax.optimization_barrier(magnification**2 * jnp.stack([1 - share, share]))
        below, above = (view.at[cell.astype(int) + k].get(mode="promise_in_bounds") for k in (0, 1))
        return total + weights[0, ..., None] * below + weights[1, ..., None] * above, None

    return jax.lax.scan(add_view, stack, (views, angles))[0]
