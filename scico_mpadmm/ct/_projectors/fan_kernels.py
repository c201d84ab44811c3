r"""The fan projector's kernels, and the tables of a geometry that they read.

For each view the image is taken line by line, along the axis that is most nearly parallel to the
detector. The ray to a bin's edge crosses the parallel line through the rotation axis at :math:`p`,
and so line :math:`i` at :math:`m_i p + o_i`. With :math:`S_i` the running sum of that line, a bin
measures the difference between its two edges of

.. math::
    \sum_i S_i(m_i p + o_i) / m_i \;,

times a factor of its own. The transpose likewise reads each view's running sum at the pixels'
edges. Both directions therefore only gather, and the tables grow with side x views.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_UNROLL = 4  # lines or views in one pass over the sums


class Group(NamedTuple):
    """The views that take the image along the same axis. Positions are in pixels along a line."""

    views: Any  # (views,): their places in the sinogram
    crossing: Any  # (views, bins + 1): p
    factor: Any  # (views, bins): each bin's factor
    stretch: Any  # (views, lines): m_i
    offset: Any  # (views, lines): o_i, counted from the middle of the line
    to_bin: Any  # (views, 3): p falls at a p / (1 + b p) + c, counted from the detector's middle


class Tables(NamedTuple):
    """A geometry, as the kernels need it."""

    by_rows: Group
    by_columns: Group
    order: Any  # (views,): where each view lies in the two groups, joined


def tabulate(
    corners: np.ndarray,
    shape: tuple[int, int],
    angles: np.ndarray,
    distance: float,
    edges: np.ndarray,
    dtype: Any,
) -> Tables:
    """Work out the tables of a geometry, in whose lengths the detector passes through the axis.

    Args:
        corners: The lowest and the highest coordinate along each axis of the image, (2, 2).
        shape: Shape of the image.
        angles: View angles.
        distance: From the source to the axis. The source must never enter the image.
        edges: Positions of the bins' edges, a unit apart.
        dtype: Type of the image.
    """
    cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
    sideways, onward = (cos, sin), (-sin, cos)
    x, y = (z.ravel() for z in np.meshgrid(*corners))
    shadow = (x * cos + y * sin) / (1 + (y * cos - x * sin) / distance)
    # A ray that misses the image might run along its lines, and never cross them.
    seen = np.clip(edges, shadow.min(axis=1, keepdims=True), shadow.max(axis=1, keepdims=True))
    slope = seen / distance
    pixel = np.diff(corners)[:, 0] / shape

    def group(views: np.ndarray, across: int) -> Group:
        along = 1 - across
        climb = onward[across][views] + slope[views] * sideways[across][views]
        crossing = seen[views] * onward[across][views] / sideways[along][views] / climb
        bend = onward[along][views] / distance
        spread = (1 + bend * crossing[:, 1:]) * (1 + bend * crossing[:, :-1])
        path = np.hypot(1, _between(slope[views])) / np.abs(_between(climb))
        lines = _between(np.linspace(*corners[across], shape[across] + 1))
        offset = lines * onward[along][views] / onward[across][views] - corners[along].mean()
        to_bin = sideways[along][views] * pixel[along], bend * pixel[along], 0 * bend - edges.mean()
        return Group(
            views=views,
            crossing=crossing / pixel[along],
            factor=path * sideways[along][views] / spread,
            stretch=1 + lines / (distance * onward[across][views]),
            offset=offset / pixel[along],
            to_bin=np.hstack(to_bin),
        )

    # Lines are crossed most squarely from the side on which the source is farthest from the image.
    clearance = distance * np.abs(np.hstack(onward)) - np.abs(corners).max(axis=1)
    across = np.argmax(clearance, axis=1)
    by_rows, by_columns = (group(np.flatnonzero(across == axis), axis) for axis in (0, 1))
    tables = Tables(by_rows, by_columns, np.argsort(np.r_[by_rows.views, by_columns.views]))
    real = np.promote_types(np.finfo(dtype).dtype, np.float32)
    return jax.device_put(
        jax.tree.map(lambda a: a.astype(real if a.dtype.kind == "f" else np.int32), tables)
    )


def project(image: jax.Array, tables: Tables) -> jax.Array:
    """Return the sinogram of `image`."""
    parts = [_project(image, tables.by_rows), _project(image.T, tables.by_columns)]
    return jnp.concatenate(parts)[tables.order]


def back_project(sinogram: jax.Array, tables: Tables) -> jax.Array:
    """Apply the transpose of :func:`project`."""
    rows, columns = (group.stretch.shape[1] for group in tables[:2])
    upright = _back_project(sinogram, tables.by_rows, columns)
    return upright + _back_project(sinogram, tables.by_columns, rows).T


def _project(lines: jax.Array, group: Group) -> jax.Array:
    length = lines.shape[1]

    def term(intercept: Any, slope: Any, stretch: Any, offset: Any, weight: Any) -> jax.Array:
        position = group.crossing * stretch[:, None] + offset[:, None]
        piece = _piece(position, length, len(slope))
        return (_take(intercept, piece) + position * _take(slope, piece)) * weight[:, None]

    pieces = _running_sum(lines, _edges(length, group.crossing.dtype))
    steps = *pieces, group.stretch.T, group.offset.T, 1 / group.stretch.T
    total = _sum(term, steps, jnp.zeros(group.crossing.shape, lines.dtype))
    return group.factor * jnp.diff(total, axis=1)


def _back_project(sinogram: jax.Array, group: Group, length: int) -> jax.Array:
    bins, edges = sinogram.shape[1], _edges(length, group.crossing.dtype)

    def term(intercept: Any, slope: Any, shrink: Any, offset: Any, to_bin: Any) -> jax.Array:
        crossing = (edges - offset[:, None]) * shrink[:, None]
        position = to_bin[0] * crossing / (1 + to_bin[1] * crossing) + to_bin[2]
        piece = _piece(position, bins, len(slope))
        return _take(intercept, piece) + crossing * _take(slope, piece)

    values = sinogram[group.views] * group.factor * jnp.sign(group.to_bin[:, :1])
    steps = *_running_sum(values, group.crossing), 1 / group.stretch, group.offset, group.to_bin
    total = _sum(term, steps, jnp.zeros((group.stretch.shape[1], length + 1), sinogram.dtype))
    return jnp.diff(total, axis=1)


def _running_sum(values: jax.Array, edges: Any) -> tuple[jax.Array, jax.Array]:
    """Return the intercepts and slopes of the integral of each row of steps between `edges`.

    A level piece comes before the first step and after the last, and the rows are padded to a
    power of two for :func:`_piece`.
    """
    count = values.shape[1]
    sums = jnp.pad(jnp.cumsum(values * jnp.diff(edges), axis=1), ((0, 0), (2, 0)))
    slope = jnp.pad(values, ((0, 0), (1, 1)))
    starts = jnp.concatenate([edges[..., :1], edges], axis=-1)
    intercept = sums - sums[:, -1:] / 2 - slope * starts  # small sums lose less to round-off
    padding = (0, 0), (0, 2 ** (count + 1).bit_length() - count - 2)
    return jnp.pad(intercept, padding), jnp.pad(slope, padding)


def _piece(position: jax.Array, count: int, width: int) -> jax.Array:
    """Return the piece of a running sum of `count` unit steps about 0 that holds each position.

    Adding a large power of two leaves the rounded number in the low bits. That is faster than a
    conversion, and the mask spares the gather its check of bounds.
    """
    info = jnp.finfo(position.dtype)
    shifted = jnp.clip(position + (count + 1) / 2, 0, count + 1) + 2.0**info.nmant
    return lax.bitcast_convert_type(shifted, np.dtype(f"uint{info.bits}")) & (width - 1)


def _sum(term: Callable[..., jax.Array], steps: tuple[Any, ...], zero: jax.Array) -> jax.Array:
    """Add up `term` of each row of the arrays `steps`, the first two of which it is linear in."""
    if not (zero.size and len(steps[0])):
        return zero
    padding = (0, -len(steps[0]) % _UNROLL), (0, 0)
    padded = [jnp.pad(a, padding) for a in steps]

    def add(total: jax.Array, rows: list[jax.Array]) -> tuple[jax.Array, None]:
        return total + sum(term(*(a[k] for a in rows)) for k in range(_UNROLL)), None

    return lax.scan(add, zero, [a.reshape(-1, _UNROLL, a.shape[1]) for a in padded])[0]


def _take(values: jax.Array, indices: jax.Array) -> jax.Array:
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(values, indices[..., None], numbers, (1,), mode="promise_in_bounds")


def _edges(count: int, dtype: Any) -> np.ndarray:
    return (np.arange(count + 1) - count / 2).astype(dtype)


def _between(edges: np.ndarray) -> np.ndarray:
    return (edges[..., 1:] + edges[..., :-1]) / 2
