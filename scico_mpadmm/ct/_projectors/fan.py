r"""The fan-beam projector, with the tables of its geometry and the kernels that read them.

For each view the image is taken line by line, along the axis that is most nearly parallel to the
detector. The ray to a bin's edge crosses the parallel line through the rotation axis at :math:`p`,
and so line :math:`i` at :math:`m_i p + o_i`. With :math:`S_i` the running sum of that line, a bin
measures the difference between its two edges of

.. math::
    \sum_i S_i(m_i p + o_i) / m_i \;,

times a factor of its own. The sum is taken in two stages. Within a band of a few lines the
:math:`m_i` are so alike that the lines are only shifted against each other, by a whole number of
pixels and a fraction that changes slowly along them. They are added up at the pixels' edges on the
band's middle line, and only that line is read ray by ray. The tables grow with side x views.

XLA vectorises contiguous slices, reads single values slowly, and scatters more slowly still. So
lines are joined into bands by slices, with quadratic interpolation, which does not blur them. Only
the bands are read value by value, and the transpose reads the views in the same way.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ..._fusion import stored
from ..._kernels.linear import linear_pair
from ..._types import Array
from .._shapes import PerView, Series
from .base import Projector
from .fbp import cosine_weights, ray_weights
from .kernel_tools import for_kernels, middles, running_sum
from .lengths import Rays, check_distances, check_source, rays_of

_TALLEST_BAND = 8
_MOST_DRIFT = 0.85  # of a fraction in pixels, which only the corners nearest the source reach
_SPILL = 3  # pixels beyond the end of a line over which interpolation may spread it


class FanRadon(Projector):
    r"""Fan-beam X-ray transform of an image, for a flat detector.

    With :math:`x` along the image's axis 0 and :math:`y` along axis 1, the source of the view at
    :math:`\theta` stands at :math:`D (\sin\theta, -\cos\theta)`, and the point :math:`(x, y)` falls
    on the detector at

    .. math::
        \frac{L \, (x \cos\theta + y \sin\theta)}{D - x \sin\theta + y \cos\theta} \;.

    A bin holds the mean integral, along the rays that meet it, of the image divided by a pixel's
    area. The adjoint is exact, and no matrix is stored. The interpolation is quadratic, so a
    shadow may dip slightly below zero beside a sharp edge.

    The image is measured in bins **as seen at the axis**, which are :math:`D / L` bins wide. So
    ``dx=1`` matches the detector's resolution, and with a distant source the same arguments give
    :class:`Radon` with ``centered=True``, at any magnification.

    Args:
        input_shape: Shape of the image.
        angles: View angles in radians. Negate them for a scanner that turns the other way.
        source_distance: :math:`D`, from the source to the rotation axis, in bins.
        detector_distance: :math:`L`, from the source to the detector, in bins.
        x0: Position of the corner of pixel ``[0, 0]``, in bins as seen at the axis. By default the
            image is centred on the axis.
        dx: Side of a pixel, or its two sides, in bins as seen at the axis. By default
            :math:`\sqrt{1/2}`.
        y0: Position of the first bin's edge. By default the detector is centred on the axis.
        det_count: Number of bins. By default the length of the image's diagonal in pixels.
        axis_offset: For a stage that is shifted sideways, how far the axis lies from the ray that
            meets the detector squarely, in bins and towards the higher ones. Both distances are
            then along that ray, and `y0` still counts from where the axis falls.
        input_dtype: Type of the image and the sinogram. 64-bit types need JAX's
            ``jax_enable_x64``.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import ct
        >>> angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)
        >>> A = ct.FanRadon((16, 16), angles, source_distance=40, detector_distance=80)
        >>> A(ct.siemens_star(16)).shape
        (10, 23)
    """

    def __init__(
        self,
        input_shape: tuple[int, int],
        angles: ArrayLike,
        source_distance: float,
        detector_distance: float,
        x0: ArrayLike | None = None,
        dx: ArrayLike | None = None,
        y0: float | None = None,
        det_count: int | None = None,
        *,
        axis_offset: float = 0.0,
        input_dtype: DTypeLike = np.float32,
    ) -> None:
        super().__init__(input_shape, angles, x0, dx, y0, det_count, input_dtype)
        source, detector = check_distances(source_distance, detector_distance)
        self.source_distance, self.detector_distance = source, detector
        corners = np.stack([self.x0, self.x0 + np.multiply(self.input_shape, self.dx)], axis=1)
        check_source(source, np.hypot(*np.abs(corners).max(axis=1)) * source / detector)
        edges = self.y0 + np.arange(self.det_count + 1)
        # In bins as seen at the axis, the source is as far from the axis as from the real detector.
        self._rays = rays_of(source, detector, axis_offset=axis_offset)
        self.axis_offset = float(axis_offset)
        geometry = self.angles, self._rays, edges
        self._tables = _tabulate(corners, self.input_shape, *geometry, input_dtype)

    def _eval(self, image: Array) -> jax.Array:
        return _transform(image, self._tables, self.output_shape, adjoint=False)

    def _adj(self, sinogram: Array) -> jax.Array:
        return _transform(sinogram, self._tables, self.input_shape, adjoint=True)

    def fbp(self, sinogram: ArrayLike) -> jax.Array:
        """Return the filtered back projection of a full turn, a short scan or a shorter arc.

        Args:
            sinogram: Array of shape (views, bins).
        """
        distance, shift = self._rays
        bins = self.y0 + 0.5 + np.arange(self.det_count)
        weights = ray_weights(self.angles, bins, self._rays) * cosine_weights(bins, self._rays)
        filtered = self._ramp_filtered(sinogram, weights)
        grid = zip(self.x0, self.dx, self.input_shape, strict=True)
        x, y = np.ix_(*(start + step * (np.arange(count) + 0.5) for start, step, count in grid))
        image = np.zeros(self.input_shape)
        for cos, sin, view in zip(np.cos(self.angles), np.sin(self.angles), filtered, strict=True):
            magnification = distance / (distance - x * sin + y * cos)
            falls = (x * cos + y * sin + shift) * magnification - shift
            image += np.interp(falls, bins, view, left=0, right=0) * magnification**2
        return jax.device_put(image.astype(self.input_dtype))


class _Group(NamedTuple):
    """The views that take the image along the same axis.

    Positions along a line are in pixels, from the centre of the pixel ``length // 2``.
    """

    views: Array  # (views,): their places in the sinogram
    crossing: Array  # (views, bins + 1): p
    factor: Array  # (views, bins): each bin's factor
    to_bin: Array  # (views, 3): the ray through p meets the detector at p / (a + b p) + c
    stretch: Array  # (views, bands): m of each band's middle line
    offset: Array  # (views, bands): its o
    shift: Array  # (views, bands, height): from the middle line to each line, in whole pixels
    fraction: Array  # the same shape: the rest of that way, at position 0
    drift: Array  # the same shape: how much the fraction grows with the position
    weight: Array  # the same shape: 1 / m_i
    knots: Array  # (length + 1 + 2 rim,): the positions at which a band is added up
    rim: Array  # (rim,): 0, 1, ... up to how far the knots go beyond the image


class FanTables(NamedTuple):
    """A geometry, as the kernels need it."""

    by_rows: _Group
    by_columns: _Group
    order: Array  # (views,): where each view lies in the two groups, joined


def _tabulate(
    corners: Annotated[NDArray, "2 2"],
    shape: tuple[int, int],
    angles: PerView,
    rays: Rays,
    edges: Series,
    dtype: DTypeLike,
) -> FanTables:
    """Work out the tables of a geometry, in whose lengths the detector passes through the axis.

    Args:
        corners: The lowest and the highest coordinate along each axis of the image, (2, 2).
        shape: Shape of the image.
        angles: View angles.
        rays: The beam, whose source must never enter the image.
        edges: Positions of the bins' edges, a unit apart.
        dtype: Type of the image.
    """
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    sideways, onward = (cos, sin), (-sin, cos)
    nearest = np.floor(-edges[0])
    pixel = np.diff(corners)[:, 0] / shape
    # From here on the origin is on the square ray, so each view has the image in another place.
    distance, shift = rays
    edges = edges + shift
    moved = corners + shift * np.stack(sideways, axis=1)

    def group(views: PerView, across: int) -> _Group:
        along, reach = 1 - across, moved[views]
        first = moved[views, :, :1]
        reach[:, along] += _SPILL * pixel[along] * np.array([-1, 1])
        # A ray that misses the image might run along its lines, and never cross them.
        seen = np.clip(edges, *_shadow(reach, cos[views], sin[views], distance))
        # p is counted from the ray to the middle of a bin, which makes c whole.
        seen = np.pad(seen, ((0, 0), (1, 0)), constant_values=edges[0] + nearest + 0.5)
        slope = seen / distance
        squarely, forward = sideways[along][views], onward[across][views]
        climb = forward + slope * sideways[across][views]
        crossing = seen * forward / squarely / climb
        bend = onward[along][views] / distance
        spread = 1 + bend * crossing
        path = np.hypot(1, middles(slope[:, 1:])) / np.abs(middles(climb[:, 1:]))

        def place(index: Series) -> tuple[np.ndarray, np.ndarray]:
            line = first[:, across] + pixel[across] * (index + 0.5)
            stretch = 1 + line / (distance * forward)
            offset = line * onward[along][views] / forward + stretch * crossing[:, :1]
            return stretch, (offset - first[:, along]) / pixel[along] - middle

        middle = shape[along] // 2 + 0.5
        scale = spread[:, :1] / squarely
        to_bin = scale * spread[:, :1] / pixel[along], scale * bend, np.full_like(bend, nearest)
        return _Group(
            views=views,
            crossing=(crossing[:, 1:] - crossing[:, :1]) / pixel[along],
            factor=path * squarely / (spread[:, 1:-1] * spread[:, 2:]),
            to_bin=np.hstack(to_bin),
            **_bands(place, shape[across], shape[along]),
        )

    # Lines are crossed most squarely from the side on which the source is farthest from the image.
    source = distance * np.hstack(onward) + shift * np.hstack(sideways)
    clearance = np.abs(source) - np.abs(corners).max(axis=1)
    across = np.argmax(clearance, axis=1)
    by_rows, by_columns = (group(np.flatnonzero(across == axis), axis) for axis in (0, 1))
    tables = FanTables(by_rows, by_columns, np.argsort(np.r_[by_rows.views, by_columns.views]))
    return for_kernels(tables, dtype)


def _shadow(
    corners: Annotated[NDArray, "views 2 2"],
    cos: Annotated[NDArray, "views 1"],
    sin: Annotated[NDArray, "views 1"],
    distance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a rectangle's shadow, which lie far out if it reaches past the source."""
    x, y = corners[:, 0, [0, 1, 0, 1]], corners[:, 1, [0, 0, 1, 1]]
    falls = (x * cos + y * sin) / np.maximum(1 + (y * cos - x * sin) / distance, 1e-12)
    return falls.min(axis=1, keepdims=True), falls.max(axis=1, keepdims=True)


def _bands(place: Callable[[np.ndarray], Any], lines: int, length: int) -> dict[str, np.ndarray]:
    """Return the tables of the tallest bands that drift little; `place` gives a line's m and o."""
    for height in range(_TALLEST_BAND, 0, -1):
        index = np.arange(-(-lines // height) * height).reshape(-1, height)
        stretch, offset = place(index.mean(axis=1))
        own, own_offset = (z.reshape(len(z), *index.shape) for z in place(index.ravel()))
        drift = own / stretch[..., None] - 1
        if np.all(np.abs(drift) * max(length, 2 * height) / 2 <= _MOST_DRIFT):
            break
    way = own_offset - offset[..., None] * (1 + drift)
    shift = np.rint(way).astype(int)
    rim = (np.abs(shift).max(initial=0) + 7) // 4 * 4  # rounded, so that geometries share shapes
    return {
        "stretch": stretch,
        "offset": offset,
        "shift": shift,
        "fraction": way - shift,
        "drift": drift,
        "weight": 1 / own,
        "knots": np.arange(-rim, length + 1 + rim) - (length // 2 + 0.5),
        "rim": np.arange(rim),
    }


def project(image: Annotated[jax.Array, "x y"], tables: FanTables) -> jax.Array:
    """Return the sinogram of `image`."""
    parts = [_project(image.T, tables.by_rows), _project(image, tables.by_columns)]
    return jnp.concatenate(parts)[tables.order]


def back_project(
    sinogram: Annotated[jax.Array, "views bins"], tables: FanTables, shape: tuple[int, ...]
) -> jax.Array:
    """Apply the transpose of :func:`project`."""
    upright, turned = (_back_project(sinogram, group) for group in tables[:2])
    return upright[:, : shape[0]].T + turned[:, : shape[1]]


_transform = linear_pair("fan_radon", project, back_project)


def _project(across: Annotated[jax.Array, "length lines"], g: _Group) -> jax.Array:
    """Project the lines that are the columns of `across`."""
    (views, bands, height), rim, count = g.shift.shape, g.rim.size, g.knots.size
    if not views:
        return jnp.zeros(g.factor.shape, across.dtype)
    padding = (2 * rim + 1, 2 * rim), (0, bands * height - across.shape[1])
    sums = _centred(running_sum(jnp.pad(across, padding)))
    lines = jnp.arange(bands * height, dtype=g.shift.dtype).reshape(bands, height)
    starts, flat = lines * sums.shape[1] + g.shift + rim, sums.ravel()

    def joined(*band: Any) -> jax.Array:
        total = jnp.zeros((), flat.dtype)
        for start, fraction, drift, weight in zip(*band, strict=True):
            behind, here, ahead = (_slices(flat, start + tap, count) for tap in (-1, 0, 1))
            f = fraction[:, None] + drift[:, None] * g.knots
            bend = (ahead - here) - (here - behind)
            total += weight[:, None] * (here + f / 2 * (ahead - behind + f * bend))
        return total

    def add_band(total: jax.Array, step: Any) -> tuple[jax.Array, None]:
        stretch, offset, *band = step
        sums = stored(g.rim[1] > 0, joined, *band)
        position = g.crossing * stretch[:, None] + offset[:, None]
        slope = jnp.diff(sums, axis=1)
        pieces = sums[:, :-1] - slope * g.knots[:-1], slope
        return total + jax.vmap(_read)(
            *pieces, _rounded(position, (count - 1) // 2), position
        ), None

    tables = g.stretch, g.offset, starts, g.fraction, g.drift, g.weight
    zero = jnp.zeros(g.crossing.shape, flat.dtype)
    total, _ = lax.scan(add_band, zero, [jnp.moveaxis(z, 0, -1) for z in tables])
    return jnp.diff(total, axis=1) * g.factor


def _back_project(sinogram: Annotated[jax.Array, "views bins"], g: _Group) -> jax.Array:
    """Apply the transpose of :func:`_project`, giving lines that fill the last band."""
    (views, bands, height), rim, count = g.shift.shape, g.rim.size, g.knots.size
    length = count - 1 - 2 * rim
    if not views:
        return jnp.zeros((length, bands * height), sinogram.dtype)
    slope = jnp.pad(sinogram[g.views] * g.factor * jnp.sign(g.to_bin[:, :1]), ((0, 0), (1, 1)))
    edges = jnp.pad(g.crossing, ((0, 0), (1, 1)), "edge")
    intercept = _centred(running_sum((slope * jnp.diff(edges, axis=1)).T)) - slope * edges[:, 1:]
    reach, stride = length + 2 * rim, count + 2 * rim
    knots = jnp.pad(g.knots, (1, 1 + 2 * rim), "edge")  # nothing is spread from beyond the ends
    positions = g.knots[rim + 1] + jnp.arange(reach, dtype=g.knots.dtype)
    starts = jnp.arange(bands, dtype=g.shift.dtype)[:, None] * stride + rim + 1 - g.shift

    def read(intercept: Any, slope: Any, shrink: Any, start: Any, to_bin: Any) -> jax.Array:
        crossing = knots * shrink[:, None] + start[:, None]
        ray = _rounded(crossing / (to_bin[0] + to_bin[1] * crossing), to_bin[2] + 1)
        return _read(intercept, slope, ray, crossing)

    def add_view(total: jax.Array, step: Any) -> tuple[jax.Array, None]:
        start, fraction, drift, weight, *view = step
        always = g.rim[1] > 0
        flat = stored(always, _second_differences, stored(always, read, *view))
        f = fraction[:, None] + drift[:, None] * positions  # at the knot that lies on each edge
        behind, ahead = f + drift[:, None], f - drift[:, None]
        taps = behind * (behind - 1) / 2, 1 - f * f, ahead * (ahead + 1) / 2
        spread = sum(share * _slices(flat, start + 1 - k, reach) for k, share in enumerate(taps))
        return total - weight[:, None] * spread, None

    spreading = starts, g.fraction - g.drift * g.shift, g.drift, 1 / (1 + g.drift)
    reading = intercept, slope, 1 / g.stretch, -g.offset / g.stretch, g.to_bin
    steps = [z.reshape(views, -1) for z in (*spreading, *reading)]
    total, _ = lax.scan(add_view, jnp.zeros((bands * height, reach), slope.dtype), steps)
    return running_sum(total.T, reverse=True)[:length]


def _centred(sums: jax.Array) -> jax.Array:
    """Transpose running sums, and take off half their totals, which keeps round-off small."""
    return (sums - sums[-1] / 2).T


def _second_differences(rows: jax.Array) -> jax.Array:
    return ((rows[:, 2:] - rows[:, 1:-1]) - (rows[:, 1:-1] - rows[:, :-2])).ravel()


def _slices(flat: jax.Array, starts: jax.Array, length: int) -> jax.Array:
    """Return ``flat[start : start + length]`` for each start."""
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(flat, starts[:, None], numbers, (length,), mode="promise_in_bounds")


def _read(intercept: jax.Array, slope: jax.Array, piece: jax.Array, at: jax.Array) -> jax.Array:
    """Evaluate a function of straight pieces, whose first and last go on for ever."""
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    a, b = (lax.gather(z, piece[..., None], numbers, (1,), mode="clip") for z in (intercept, slope))
    return a + b * at


def _rounded(position: jax.Array, whole: Any) -> jax.Array:
    """Return ``round(position) + whole`` as integers, faster than a conversion would.

    Adding a large power of two leaves the rounded number in the low bits.
    """
    info = jnp.finfo(position.dtype)
    large, kind = np.asarray(1.5 * 2.0**info.nmant, info.dtype), np.dtype(f"int{info.bits}")
    return lax.bitcast_convert_type(position + large, kind) - (
        large.view(kind) - jnp.asarray(whole, kind)
    )
