r"""The cone-beam projector, with the tables of its geometry and the kernels that read them.

For each view the volume is taken as upright planes of voxels, along the axis that is most nearly
parallel to the detector. A point lies at :math:`a` along such a plane and :math:`c` across it.
Its depth :math:`m`, from the source in units of the distance to the axis, and its sideways
position :math:`s` are both linear in those, and it falls on the detector at :math:`(s, z) / m`.

A voxel is shared among the bins and the rows that its shadow overlaps, which is the distance-driven
method of De Man and Basu (2004). The sharing among bins is the same for a whole column of voxels,
and so is cheap. That among rows is not, and so is done once for a band of two planes, if a ray
rises little between them. The tables grow only with the sides of the volume and the detector.

Both kernels hold running sums along z, which is their last axis. A whole column is then a
contiguous slice, which XLA vectorises, and the overlap of slices with rows is the difference of two
reads. Neither scatters, as that is slow on a CPU: each looks up what meets its own values.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scico.linop import LinearOperator

from ..._checks import integer, number
from ..._fusion import stored
from ..._kernels.linear import linear_pair
from ..._kernels.response import EVEN_PROJECTORS
from ..._types import Array
from .._shapes import PerView, Series
from .base import DEFAULT_SIDE, as_angles, as_dtype, by_axis
from .fbp import cosine_weights, ramp_filtered, ray_weights
from .kernel_tools import for_kernels, middles, running_sum
from .lengths import Rays, check_distances, check_source, rays_of

# Slices by which the steepest ray may rise from a plane to the next, for the two to form a band.
# Taller bands would be faster in a narrow cone, but they shift small details by as much.
_MOST_RISE = 2 / 3

_PLANES_AT_ONCE = 16  # in a back projection, so that their sums stay in the cache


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
        axis_offset: For a stage that is shifted sideways, how far the axis lies from the ray that
            meets the detector squarely, in bins and towards the higher ones. Both distances are
            then along that ray, and `y0` still counts from where the axis falls.
        input_dtype: Type of the volume and the views. 64-bit types need JAX's ``jax_enable_x64``.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import ct
        >>> angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)
        >>> distances = {"source_distance": 40, "detector_distance": 80}
        >>> A = ct.ConeRadon((8, 16, 16), angles, **distances, det_shape=(12, 24))
        >>> A(np.ones((8, 16, 16), np.float32)).shape  # (rows, views, bins)
        (12, 10, 24)
    """

    _is_endless = False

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
        axis_offset: float = 0.0,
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
        self._rays = rays_of(source, detector, axis_offset=axis_offset)
        self.axis_offset = float(axis_offset)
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
        # The lowest and the highest that any ray gets within the volume's width.
        rays = np.outer(row_edges[[0, -1]], [1 - reach / detector, 1 + reach / detector])
        bounds = edges[0].copy()
        if self._is_endless:
            bounds[[0, -1]] = min(rays.min(), bounds[0]), max(rays.max(), bounds[-1])
        _check_seen(bounds, rays, self.center_row)
        # In bins as seen at the axis, the source is as far from the axis as from the real detector.
        tables = _tabulate(edges, bounds, self.angles, self._rays, row_edges, self._bin_edges)
        self._tables = for_kernels(tables, dtype)
        output_shape = rows, len(self.angles), bins
        super().__init__(shape, output_shape, input_dtype=dtype, output_dtype=dtype)

    def _eval(self, volume: Array) -> jax.Array:
        return _transform(volume, self._tables, self.output_shape, adjoint=False)

    def _adj(self, views: Array) -> jax.Array:
        return _transform(views, self._tables, self.input_shape, adjoint=True)

    def fbp(self, sinogram: ArrayLike) -> jax.Array:
        """Return the FDK (Feldkamp) reconstruction of a full turn, a short scan or a shorter arc.

        It is exact in the source's plane, and for objects that do not change with height.

        Args:
            sinogram: Array of shape (rows, views, bins).
        """
        bins = middles(self._bin_edges)
        heights = (np.arange(self.det_shape[0])[:, None, None] - self.center_row) * self.row_height
        weights = ray_weights(self.angles, bins, self._rays)
        weights = weights * cosine_weights(bins, self._rays, heights)
        filtered = ramp_filtered(sinogram, self.output_shape, weights)
        cosine = 1 / np.asarray(self._tables.obliquity)
        # The adjoint weights by the size of a voxel's shadow, which is Feldkamp's 1 / depth².
        scale = self.dx[1] * self.dx[2] * self.row_height / self.dx[0]
        return self.adj(jax.device_put((filtered * cosine * scale).astype(self.output_dtype)))


class EndlessConeRadon(ConeRadon):
    """The transform of a volume whose first and last slices go on as far as any ray does.

    Slices of their own there would be seen in few views or none, which slows a solver and rounds a
    long object off.
    """

    _is_endless = True


EVEN_PROJECTORS.add(EndlessConeRadon)


def _checked_shape(name: str, shape: tuple[int, ...], *axes: str) -> tuple[int, ...]:
    if np.shape(shape) != (len(axes),):
        raise ValueError(f"{name} must be ({', '.join(axes)}); got {shape!r}.")
    return tuple(integer(f"{name}[{axis}]", count) for axis, count in enumerate(shape))


def _check_seen(slices: Series, heights: Annotated[NDArray, "2 2"], center_row: float) -> None:
    """Refuse rays whose extreme `heights` all miss the `slices`."""
    if heights.min() >= slices[-1] or heights.max() <= slices[0]:
        raise ValueError(
            f"center_row ({center_row:g}) makes every ray pass above or below the volume. It is "
            "the index of the row that is level with the source, and x0 places the volume."
        )


class _Group(NamedTuple):
    """The views that take the volume along the same axis. Some arrays serve only by their size."""

    views: Array  # (views,): their places in the sinogram
    slopes: Array  # (views, 4): of s along and across the planes, and then of m
    planes: Array  # (bands, planes in a band): c of each
    sides: Array  # (voxels + 1,): a of the voxels' sides
    voxel_taps: Array  # 0, 1, ... for the most voxels of a plane's line that meet a bin
    bin_taps: Array  # 0, 1, ... for the most bins that a voxel meets


class ConeTables(NamedTuple):
    """A geometry, as the kernels need it."""

    groups: tuple[_Group, _Group]  # whose planes lie across the x and the y axis
    order: Array  # (views,): where each view lies in the two groups, joined
    bin_edges: Array  # (bins + 1,), a unit apart
    row_edges: Array  # (rows + 1,): their heights
    slice_edges: Array  # (slices + 1,): their heights, which are evenly spaced
    slice_bounds: Array  # the same, but with the two ends as far out as the volume goes on
    obliquity: Array  # (rows, 1, bins): a ray's length over its depth


def _tabulate(
    edges: tuple[NDArray, ...],
    bounds: Series,
    angles: PerView,
    rays: Rays,
    row_edges: Series,
    bin_edges: Series,
) -> ConeTables:
    """Work out the tables of a geometry, in whose lengths the detector passes through the axis.

    Args:
        edges: Positions of the voxels' faces along z, x and y.
        bounds: Those along z, with the two ends as far out as the volume goes on.
        angles: View angles.
        rays: The beam, whose source must never enter the volume.
        row_edges: Heights of the rows' edges.
        bin_edges: Positions of the bins' edges.
    """
    slice_edges, *sides = edges
    distance, shift = rays
    sideways = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    onward = np.stack([-np.sin(angles), np.cos(angles)], axis=1) / distance
    # Planes are crossed most squarely from the side on which the source is farthest from them.
    source = distance**2 * onward + shift * sideways
    clearance = np.abs(source) - [np.abs(side).max() for side in sides]
    sideways -= shift * onward  # so that it is counted from the ray through the axis
    chosen = np.argmax(clearance, axis=1)
    heights = np.abs(bounds).max(), slice_edges[1] - slice_edges[0]

    def group(across: int) -> _Group:
        views = np.flatnonzero(chosen == across)
        axes = [1 - across, across]
        slopes = np.hstack([sideways[views][:, axes], onward[views][:, axes]])
        planes = middles(sides[across])
        return _group(views, slopes, planes, sides[1 - across], heights, row_edges, bin_edges)

    groups = group(0), group(1)
    order = np.argsort(np.concatenate([group.views for group in groups]))
    aslant = np.hypot(middles(row_edges)[:, None, None], middles(bin_edges) + shift)
    obliquity = np.hypot(1, aslant / distance)
    return ConeTables(groups, order, bin_edges, row_edges, slice_edges, bounds, obliquity)


def _group(
    views: PerView,
    slopes: Annotated[NDArray, "views 4"],
    planes: Series,
    sides: Series,
    heights: tuple[float, float],
    row_edges: Series,
    bin_edges: Series,
) -> _Group:
    """Size the taps and the bands by the ends of the planes, where all their extremes lie.

    The `heights` are that of the volume's farther end, and that of a slice.
    """
    farthest, slice_height = heights
    s_along, s_across, m_along, m_across = slopes.T[:, :, None, None]
    c = planes[:, None]
    depth = 1 + sides[[0, -1]] * m_along + c * m_across
    # The source's distance from a plane, in units of that from the axis.
    apart = np.abs(s_along + c * (s_along * m_across - s_across * m_along))

    shadow = (sides[1] - sides[0]) * apart / depth**2  # of a voxel, in bins
    voxel_taps = min(math.ceil(1 / shadow.min(initial=1)) + 1, len(sides) - 1)
    bin_taps = min(math.ceil(shadow.max(initial=1)) + 1, len(bin_edges) - 1)

    highest = np.minimum(farthest, np.abs(row_edges).max() * depth)
    spacing = np.diff(planes).max(initial=0) * np.hypot(m_along, m_across)
    rise = (highest * spacing / apart).max(initial=0) / slice_height
    in_band = 2 if rise <= _MOST_RISE else 1
    bands = np.pad(planes, (0, -len(planes) % in_band), "edge").reshape(-1, in_band)
    return _Group(views, slopes, bands, sides, np.arange(voxel_taps), np.arange(bin_taps))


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


def project(volume: Annotated[jax.Array, "slices x y"], tables: ConeTables) -> jax.Array:
    """Return the views of `volume`, as (rows, views, bins)."""
    sums = _column_sums(volume)
    parts = [_project(sums, across, tables) for across in (0, 1)]
    views = jnp.diff(jnp.concatenate(parts)[tables.order])
    return jnp.moveaxis(views, -1, 0) * tables.obliquity


def back_project(
    views: Annotated[jax.Array, "rows views bins"], tables: ConeTables, shape: tuple[int, ...]
) -> jax.Array:
    """Apply the transpose of :func:`project`."""
    sums = _column_sums(views * tables.obliquity)
    volume = jnp.zeros(shape, sums.dtype)
    for across in (0, 1):
        volume = _add_back_projection(volume, sums, across, tables)
    return volume


_transform = linear_pair("cone_radon", project, back_project)


def in_parts(A: ConeRadon, at_once: int) -> Iterator[tuple[PerView, Callable[..., jax.Array]]]:
    """Yield the indices of a few views at a time, each with a function of a volume and those views.

    It adds their back projection, without the obliquity, and overwrites the volume. It takes
    `at_once` views, which are zeros beyond those indices.
    """
    tables = A._tables  # noqa: SLF001, as this is the class's own module
    for across, group in enumerate(tables.groups):
        views, slopes = np.asarray(group.views), np.asarray(group.slopes)
        for start in range(0, len(views), at_once):
            own = slopes.take(range(start, start + at_once), 0, mode="clip")
            part = group._replace(views=np.arange(at_once, dtype=views.dtype), slopes=own)
            few = tables._replace(groups=(part, part))
            yield views[start : start + at_once], partial(_add_views, across=across, tables=few)


@partial(jax.jit, static_argnames="across", donate_argnames="volume")
def _add_views(volume: jax.Array, views: Array, across: int, tables: ConeTables) -> jax.Array:
    return _add_back_projection(volume, _column_sums(views), across, tables)


def _project(sums: Annotated[Array, "x y slices+1"], across: int, tables: ConeTables) -> Array:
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
        at_rows = _read(joined, tables.slice_edges, tables.row_edges, depth, tables.slice_bounds)
        return total + at_rows * (slice_height / depth), None

    places = jnp.arange(group.planes.size, dtype=group.views.dtype).reshape(group.planes.shape)
    total, _ = lax.scan(add_band, zero, (group.planes, places))
    return total / (tables.row_edges[1] - tables.row_edges[0])


def _add_back_projection(
    volume: Annotated[jax.Array, "slices x y"],
    sums: Annotated[Array, "views bins rows+1"],
    across: int,
    tables: ConeTables,
) -> jax.Array:
    """Add that of the views whose planes lie `across` x or y, in place and a few at a time."""
    group = tables.groups[across]
    if not len(group.views):
        return volume
    axis = 1 + across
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
        read = _read(view, tables.row_edges, tables.slice_bounds, magnification)
        return read.reshape(-1, read.shape[-1])

    def add_chunk(volume: jax.Array, chunk: tuple[Array, Array]) -> tuple[jax.Array, None]:
        planes, first = chunk
        middles = planes.mean(axis=1, keepdims=True)

        def add_view(total: jax.Array, step: tuple[Array, Array]) -> tuple[jax.Array, None]:
            view, slopes = step
            depth = stored(always, _depth, slopes, middles, sides, edges)
            columns = stored(always, at_slices, sums[view], 1 / depth)
            return total + _weighted_sum(columns, *stored(always, taps, slopes, planes)), None

        total, _ = lax.scan(add_view, zero, (group.views, group.slopes))
        found = jnp.diff(total.reshape(-1, *zero.shape[2:]))
        # A last chunk that sticks out is moved back, with zeros for the planes before it.
        start = jnp.minimum(first, volume.shape[axis] - width)
        found = jnp.pad(found, ((width, 0), (0, 0), (0, 0)))
        found = lax.dynamic_slice_in_dim(found, width - (first - start), width)
        part = lax.dynamic_slice_in_dim(volume, start, width, axis)
        part += jnp.moveaxis(found, (0, 2), (axis, 0))
        return lax.dynamic_update_slice_in_dim(volume, part, start, axis), None

    width = min(at_once * in_band, volume.shape[axis])
    firsts = jnp.arange(0, chunks.size, at_once * in_band, group.views.dtype)
    return lax.scan(add_chunk, volume, (chunks.reshape(-1, at_once, in_band), firsts))[0]


def _column_sums(stack: Annotated[Array, "z m n"]) -> Array:
    """Return the running sums along axis 0, as the last axis.

    Half their totals are taken off, which keeps round-off small.
    """
    sums = running_sum(jnp.pad(stack, ((1, 0), (0, 0), (0, 0))))
    return jnp.moveaxis(sums - sums[-1] / 2, 0, -1)


def _lines(slopes: Annotated[Array, "*views 4"], c: Array) -> _Lines:
    s_along, s_across, m_along, m_across = jnp.moveaxis(slopes, -1, 0)
    return _Lines(c * s_across, s_along, 1 + c * m_across, m_along)


def _depth(slopes: Annotated[Array, "*views 4"], c: Array, sides: Array, edges: Array) -> Array:
    """Return the depth at which the ray to each bin crosses the plane `c`, with an axis for z."""
    lines = _lines(slopes, c)
    return lines.depth(lines.crossing(edges[:-1] + 0.5, sides))[..., None]


def _window(start: Array, edges: Array, taps: Array) -> Array:
    """Return, along a new first axis, the cells between `edges` from the one at `start` on."""
    position = (start - edges[0]) * ((len(edges) - 1) / (edges[-1] - edges[0]))
    first = jnp.clip(position, 0, len(edges) - 1 - len(taps)).astype(taps.dtype)
    return first + taps.reshape(-1, *[1] * first.ndim)


def _weighted_sum(columns: Annotated[Array, "count z"], indices: Array, weights: Array) -> Array:
    """Add up, over the first axis of `indices`, those `columns` times their `weights`."""
    numbers = lax.GatherDimensionNumbers((indices.ndim - 1,), (0,), (0,))
    size = 1, columns.shape[1]
    total = jnp.zeros((), columns.dtype)
    for index, weight in zip(indices[..., None], weights[..., None], strict=True):
        total += weight * lax.gather(columns, index, numbers, size, mode="promise_in_bounds")
    return total


def _read(
    sums: Annotated[Array, "*columns edges"],
    edges: Array,
    heights: Array,
    stretch: Array,
    bounds: Array | None = None,
) -> Array:
    """Interpolate each column of `sums` at the `heights` times its own `stretch`.

    The sums are known at the `edges`. They keep their slope up to the ends of any `bounds`, and are
    level beyond. Half of a projection's time is spent here, so nothing is done for each value that
    can be done for its column.
    """
    cells = len(edges) - 1
    density = cells / (edges[-1] - edges[0])
    last = np.nextafter(cells, 0, dtype=edges.dtype)
    unbounded = heights * (stretch * density) - edges[0] * density
    position = jnp.clip(unbounded, 0, last)
    cell = jnp.floor(position)
    if bounds is not None:
        position = jnp.clip(unbounded, *((bounds[end] - edges[0]) * density for end in (0, -1)))
    flat = sums.ravel()
    starts = jnp.arange(0, flat.size, cells + 1, jnp.int32).reshape(*sums.shape[:-1], 1)
    index = (starts + cell.astype(jnp.int32)).astype(jnp.uint32)  # spares a check of its sign
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    below, above = (
        lax.gather(values, index[..., None], numbers, (1,), mode="promise_in_bounds")
        for values in (flat[:-1], flat[1:])
    )
    return below + (position - cell) * (above - below)
