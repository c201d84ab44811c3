"""The cone projector's kernels, whose method is set out with their tables.

Both hold running sums along z, which is their last axis. A whole column is then a contiguous
slice, which XLA vectorises, and the overlap of slices with rows is the difference of two reads.
Neither scatters, as that is slow on a CPU: each looks up what meets its own values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._types import Array
from .arrays import running_sum, stored
from .cone_tables import Group, Tables

_PLANES_AT_ONCE = 16  # in a back projection, so that their sums stay in the cache


class _Lines(NamedTuple):
    """Level lines across the volume as views see them: s and m at a = 0, and their slopes."""

    s: Array
    s_slope: Array
    m: Array
    m_slope: Array

    def depth(self, a: Array) -> Array:
        return self.m + a * self.m_slope

    def falls(self, a: Array) -> Array:
        """Return where the point `a` falls on the detector."""
        return (self.s + a * self.s_slope) / self.depth(a)

    def crossing(self, ray: Array, sides: Array) -> Array:
        """Invert :meth:`falls`. A `ray` that misses a line's `sides` gives the nearer end."""
        ends = self.falls(sides[0]), self.falls(sides[-1])
        ray = jnp.clip(ray, jnp.minimum(*ends), jnp.maximum(*ends))
        return (ray * self.m - self.s) / (self.s_slope - ray * self.m_slope)

    def weight(self, near: Array, far: Array, edge: Array) -> Array:
        """Return what the voxel from `near` to `far` gives to the bin that begins at `edge`."""
        start = self.falls(near)
        width = self.falls(far) - start
        below, above = (jnp.clip((at - start) / width, 0, 1) for at in (edge, edge + 1))
        return jnp.abs(above - below) / self.depth((near + far) / 2)


def project(volume: jax.Array, tables: Tables) -> jax.Array:
    """Return the views of `volume`, as (rows, views, bins)."""
    sums = _column_sums(volume)
    parts = [_project(sums, across, tables) for across in (0, 1)]
    views = jnp.diff(jnp.concatenate(parts)[tables.order])
    return jnp.moveaxis(views, -1, 0) * tables.obliquity


def back_project(views: jax.Array, tables: Tables) -> jax.Array:
    """Apply the transpose of :func:`project`."""
    sums = _column_sums(views * tables.obliquity)
    by_x, by_y = (_back_project(sums, group, tables) for group in tables.groups)
    total = by_x[: by_y.shape[1]] + jnp.swapaxes(by_y[: by_x.shape[1]], 0, 1)
    return jnp.moveaxis(jnp.diff(total), -1, 0)


def _project(sums: Array, across: int, tables: Tables) -> Array:
    """Return the running sums of the views whose planes lie `across` that axis of `sums`."""
    group = tables.groups[across]
    edges = tables.bin_edges
    sides = group.sides
    zero = jnp.zeros((len(group.views), len(edges) - 1, len(tables.row_edges)), sums.dtype)
    if not len(group.views):
        return zero
    always = edges[1] > edges[0]
    columns = sums.reshape(-1, sums.shape[-1])
    strides = (sums.shape[1], 1)
    count = sums.shape[across]
    slice_height = tables.slice_edges[1] - tables.slice_edges[0]

    def taps(planes: Array, places: Array) -> tuple[Array, Array]:
        lines = _lines(group.slopes[:, None], planes[:, None, None])
        crossing = lines.crossing(edges, sides)
        first = jnp.minimum(crossing[..., :-1], crossing[..., 1:])
        voxels = _window(first, sides, group.voxel_taps)
        weights = lines.weight(sides[voxels], sides[voxels + 1], edges[:-1])
        places = places[:, None, None]
        plane = jnp.minimum(places, count - 1)
        indices = plane * strides[across] + voxels * strides[1 - across]
        weights = jnp.where(places < count, weights, 0)
        return indices.reshape(-1, *zero.shape[:2]), weights.reshape(-1, *zero.shape[:2])

    def add_band(total: jax.Array, band: tuple[Array, Array]) -> tuple[jax.Array, None]:
        planes, places = band
        joined = stored(always, _weighted_sum, columns, *stored(always, taps, planes, places))
        depth = stored(always, _depth, group.slopes[:, None], planes.mean(), sides, edges)
        at_rows = _read(joined, tables.slice_edges, tables.row_edges, depth)
        return total + at_rows * (slice_height / depth), None

    places = jnp.arange(group.planes.size, dtype=group.views.dtype).reshape(group.planes.shape)
    total, _ = lax.scan(add_band, zero, (group.planes, places))
    return total / (tables.row_edges[1] - tables.row_edges[0])


def _back_project(sums: Array, group: Group, tables: Tables) -> Array:
    """Return the running sums of the back projection of a `group`, in planes that fill it."""
    edges = tables.bin_edges
    sides = group.sides
    always = edges[1] > edges[0]
    bands, in_band = group.planes.shape
    at_once = min(max(_PLANES_AT_ONCE // in_band, 1), bands)
    chunks = jnp.pad(group.planes, ((0, -bands % at_once), (0, 0)), "edge")
    zero = jnp.zeros((at_once, in_band, len(sides) - 1, len(tables.slice_edges)), sums.dtype)

    def taps(slopes: Array, planes: Array) -> tuple[Array, Array]:
        lines = _lines(slopes, planes[..., None])
        falls = lines.falls(sides)
        bins = _window(jnp.minimum(falls[..., :-1], falls[..., 1:]), edges, group.bin_taps)
        firsts = jnp.arange(at_once, dtype=bins.dtype)[:, None, None] * (len(edges) - 1)
        return firsts + bins, lines.weight(sides[:-1], sides[1:], edges[bins])

    def at_slices(view: Array, magnification: Array) -> Array:
        read = _read(view, tables.row_edges, tables.slice_edges, magnification)
        return read.reshape(-1, read.shape[-1])

    def chunk(planes: Array) -> Array:
        middles = planes.mean(axis=1, keepdims=True)

        def add_view(total: jax.Array, step: tuple[Array, Array]) -> tuple[jax.Array, None]:
            view, slopes = step
            depth = stored(always, _depth, slopes, middles, sides, edges)
            columns = stored(always, at_slices, sums[view], 1 / depth)
            return total + _weighted_sum(columns, *stored(always, taps, slopes, planes)), None

        return lax.scan(add_view, zero, (group.views, group.slopes))[0]

    return lax.map(chunk, chunks.reshape(-1, at_once, in_band)).reshape(-1, *zero.shape[2:])


def _column_sums(stack: Array) -> Array:
    """Return the running sums along axis 0, as the last axis.

    Half their totals are taken off, which keeps round-off small.
    """
    sums = running_sum(jnp.pad(stack, ((1, 0), (0, 0), (0, 0))))
    return jnp.moveaxis(sums - sums[-1] / 2, 0, -1)


def _lines(slopes: Array, c: Array) -> _Lines:
    s_along, s_across, m_along, m_across = jnp.moveaxis(slopes, -1, 0)
    return _Lines(c * s_across, s_along, 1 + c * m_across, m_along)


def _depth(slopes: Array, c: Array, sides: Array, edges: Array) -> Array:
    """Return the depth at which the ray to each bin crosses the plane `c`, with an axis for z."""
    lines = _lines(slopes, c)
    return lines.depth(lines.crossing(edges[:-1] + 0.5, sides))[..., None]


def _window(start: Array, edges: Array, taps: Array) -> Array:
    """Return, along a new first axis, the cells between `edges` from the one at `start` on."""
    position = (start - edges[0]) * ((len(edges) - 1) / (edges[-1] - edges[0]))
    first = jnp.clip(position, 0, len(edges) - 1 - len(taps)).astype(taps.dtype)
    return first + taps.reshape(-1, *[1] * first.ndim)


def _weighted_sum(columns: Array, indices: Array, weights: Array) -> Array:
    """Add up, over the first axis of `indices`, those `columns` times their `weights`."""
    numbers = lax.GatherDimensionNumbers((indices.ndim - 1,), (0,), (0,))
    size = 1, columns.shape[1]
    total = jnp.zeros((), columns.dtype)
    for index, weight in zip(indices[..., None], weights[..., None], strict=True):
        total += weight * lax.gather(columns, index, numbers, size, mode="promise_in_bounds")
    return total


def _read(sums: Array, edges: Array, heights: Array, stretch: Array) -> Array:
    """Interpolate each column of `sums` at the `heights` times its own `stretch`.

    The sums are known at the `edges`, and level beyond them. Half of a projection's time is spent
    here, so nothing is done for each value that can be done for its column.
    """
    cells = len(edges) - 1
    density = cells / (edges[-1] - edges[0])
    last = np.nextafter(cells, 0, dtype=edges.dtype)
    position = jnp.clip(heights * (stretch * density) - edges[0] * density, 0, last)
    cell = jnp.floor(position)
    flat = sums.ravel()
    starts = jnp.arange(0, flat.size, cells + 1, jnp.int32).reshape(*sums.shape[:-1], 1)
    index = (starts + cell.astype(jnp.int32)).astype(jnp.uint32)  # spares a check of its sign
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    below, above = (
        lax.gather(values, index[..., None], numbers, (1,), mode="promise_in_bounds")
        for values in (flat[:-1], flat[1:])
    )
    return below + (position - cell) * (above - below)
