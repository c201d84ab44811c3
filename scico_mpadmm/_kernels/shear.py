r"""The projector's kernels, and the tables of a geometry that they read.

For each view the image is taken line by line along the axis that is most nearly parallel to the
detector. A pixel's footprint is then exactly one step along its line, so in units of that step
pixel :math:`j` of line :math:`i` covers :math:`[m + f_i, m + f_i + 1]`, where
:math:`m = j + n_i` for a whole shift :math:`n_i` and a fraction :math:`f_i`. With the lines
:math:`x_i[m]` shifted so, the mass to the left of a bin edge at :math:`m + \phi` is

.. math::
    \sum_{m' < m} \sum_i x_i[m'] + \sum_i (\phi - f_i) \, x_i[m \text{ if } \phi > f_i
    \text{ else } m - 1] \;.

Both sums run down whole columns of contiguous slices, which vectorises. Nothing is scattered or
gathered pixel by pixel, and the tables grow with side x views, not with pixels x views.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .linear import linear_pair

_BANDS = 4  # lines are summed in bands, within which the shifts differ little
_UNROLL = 4  # lines of each band in one pass over the sums
_GRID = 2**40  # edges are placed in fixed point, so that they are evenly spaced exactly


class Tables(NamedTuple):
    """A geometry, as the kernels need it. Slots hold the edges that share a column."""

    fraction: Any  # (views, side): f_i
    shift: Any  # (views, side): n_i
    phi: Any  # (slots, views, columns + 1): where in each column its edge lies
    sign: Any  # (views, 1): 1 if the bins run the way the columns do, else -1
    edge_column: Any  # (views, bins + 1): the column of each edge
    column_edge: Any  # (slots, views, columns + 1): each column's edge, or one that is padding
    column_bin: Any  # (views, columns + 1): the bin in which each column starts, plus 1
    line_start: Any  # (passes, unroll, views * bands): each shifted line in the flat image
    line_fraction: Any  # the same shape: its f_i
    band_start: Any  # (views, bands): the first column of each band's window
    band_phi: Any  # (slots, views * bands, window): phi in each band's window
    by_rows: Any  # the views whose lines are the image's rows
    by_columns: Any  # the others
    taps: Any  # 0, 1, ... up to the most columns that a bin spans


def tabulate(
    shape: tuple[int, int],
    angles: np.ndarray,
    x0: Any,
    dx: Any,
    y0: float,
    bins: int,
    dtype: Any,
    centered: bool = False,
) -> Tables:
    """Work out the tables of a geometry, given as for ``XRayTransform2D``."""
    side = -(-max(shape) // (_BANDS * _UNROLL)) * _BANDS * _UNROLL
    views, columns, height = len(angles), 2 * side + 2, side // _BANDS
    down, across = dx[0] * np.cos(angles), dx[1] * np.sin(angles)
    transposed = np.abs(down) > np.abs(across)
    step, slant = np.where(transposed, down, across), np.where(transposed, across, down)
    # SCICO starts a footprint at the pixel's lowest projected corner, which leaves it off centre.
    lead = slant / 2 if centered else np.minimum(slant, 0)
    origin = x0[0] * np.cos(angles) + x0[1] * np.sin(angles) - y0 + lead
    offset = (slant / step)[:, None] * np.arange(side)
    lowest = offset.min(axis=1, keepdims=True) - 1
    shift, fraction = np.divmod(offset - lowest, 1)
    shift = shift.astype(int)

    spacing = np.round(_GRID / step).astype(np.int64)[:, None]
    first = np.round(((-origin / step)[:, None] - lowest) * _GRID).astype(np.int64)
    edges = np.clip(first + spacing * np.arange(bins + 1), 0, (columns - 1) * _GRID)
    edge_column = edges // _GRID
    slots = int(-(-_GRID // np.abs(spacing).min()))
    view, edge = np.nonzero((edge_column > 0) & (edge_column < columns - 1))
    at = edge % slots, view, edge_column[view, edge]
    phi = np.zeros((slots, views, columns + side))
    phi[at] = edges[view, edge] % _GRID / _GRID
    column_edge = np.full((slots, views, columns + 1), bins + 1)
    column_edge[at] = edge
    passed = np.array(
        [np.searchsorted(np.sort(c), np.arange(columns + 1), "right") for c in edge_column]
    )
    column_bin = np.where(step[:, None] > 0, passed, bins + 1 - passed)

    window, stride = side + height + 2, side + height + 3
    band_start = shift.reshape(views, _BANDS, height).min(axis=2) - 1
    line = transposed[:, None] * (side + 1) + np.arange(side)
    line_start = line * stride + height + 3 - (shift - np.repeat(band_start, height, axis=1))
    band_phi = phi[:, np.arange(views)[:, None, None], band_start[..., None] + np.arange(window)]

    def by_pass(values: np.ndarray) -> np.ndarray:
        return values.reshape(views * _BANDS, height).T.reshape(-1, _UNROLL, views * _BANDS)

    tables = Tables(
        fraction=fraction,
        shift=shift,
        phi=phi[..., : columns + 1],
        sign=np.sign(step)[:, None],
        edge_column=edge_column,
        column_edge=column_edge,
        column_bin=column_bin,
        line_start=by_pass(line_start),
        line_fraction=by_pass(fraction),
        band_start=band_start,
        band_phi=band_phi.reshape(slots, views * _BANDS, window),
        by_rows=np.flatnonzero(~transposed),
        by_columns=np.flatnonzero(transposed),
        taps=np.arange(-(-np.abs(spacing).max() // _GRID)),
    )
    real, whole = np.finfo(dtype).dtype, np.dtype(np.int32)
    arrays = [np.ascontiguousarray(a, real if a.dtype.kind == "f" else whole) for a in tables]
    return Tables(*jax.device_put(arrays))


def project(image: jax.Array, tables: Tables) -> jax.Array:
    """Return the sinogram of `image`."""
    t = tables
    (views, side), (slots, _, window) = t.shift.shape, t.band_phi.shape
    columns = 2 * side + 2
    square = jnp.pad(image, [(0, side - n) for n in image.shape])
    # Joining comes last, here and below: XLA fuses a pad with a ravel, and divides at each element.
    margins = (0, 1), (window + 1 - side, 0)
    flat = jnp.concatenate([jnp.pad(square, margins), jnp.pad(square.T, margins)]).ravel()

    def add_lines(sums: list[jax.Array], lines: Any) -> tuple[list[jax.Array], None]:
        totals, *partials = sums
        for start, fraction in zip(*lines, strict=True):
            # The totals are taken a column ahead: XLA would store a slice that two sums share.
            behind, here, ahead = (_slices(flat, start + i, window) for i in (-1, 0, 1))
            totals += ahead
            for slot, phi in enumerate(t.band_phi):
                reach = phi - fraction[:, None]
                partials[slot] += reach * jnp.where(reach > 0, here, behind)
        return [totals, *partials], None

    zero = jnp.zeros((views * _BANDS, window), jnp.result_type(image, t.phi))
    sums, _ = lax.scan(add_lines, [zero] * (1 + slots), (t.line_start, t.line_fraction))

    def join_bands(values: jax.Array, ahead: int) -> jax.Array:
        margin = jnp.zeros(columns, values.dtype)
        flat = jnp.concatenate([margin, values.ravel(), margin])
        total = jnp.zeros((), values.dtype)
        for band in range(_BANDS):
            start = t.band_start[:, band] + ahead
            local = jnp.arange(columns, dtype=start.dtype) - start[:, None]
            row = (jnp.arange(views, dtype=start.dtype) * _BANDS + band) * window
            part = _slices(flat, columns + row - start, columns)
            total += jnp.where((local >= 0) & (local < window), part, 0)
        return total

    totals = join_bands(sums[0], 1)
    partials = jnp.concatenate([join_bands(values, 0) for values in sums[1:]], axis=1)
    slot = jnp.arange(t.edge_column.shape[1], dtype=jnp.int32) % slots
    sinogram = t.sign * jnp.diff(_pick(partials, slot * columns + t.edge_column), axis=1)
    low = jnp.minimum(t.edge_column[:, :-1], t.edge_column[:, 1:])
    span = jnp.abs(jnp.diff(t.edge_column, axis=1))
    for tap in range(t.taps.size):
        sinogram += jnp.where(tap < span, _pick(totals, low + tap), 0)
    return sinogram


def back_project(sinogram: jax.Array, tables: Tables, shape: tuple[int, ...]) -> jax.Array:
    """Apply the transpose of :func:`project`."""
    t = tables
    (slots, _, width), side = t.phi.shape, t.shift.shape[1]
    padded = jnp.pad(sinogram, ((0, 0), (1, 2)))
    jumps = -t.sign * jnp.diff(padded, axis=1)
    rows = [_pick(padded, t.column_bin), *(_pick(jumps, e) for e in t.column_edge), *t.phi]
    table = jnp.stack(rows, axis=1).reshape(len(sinogram), -1)

    def add_view(image: jax.Array, view: Any) -> tuple[jax.Array, None]:
        flat, shift, fraction = view

        def read(row: int, ahead: int = 0) -> jax.Array:
            return _slices(flat, shift + (row * width + ahead), side)

        image += read(0)
        for slot in range(slots):
            here = read(1 + slots + slot).real - fraction[:, None]
            next_ = read(1 + slots + slot, 1).real - fraction[:, None]
            image += read(1 + slot) * jnp.where(here > 0, here, 0)
            image += read(1 + slot, 1) * jnp.where(next_ < 0, next_, 0)
        return image, None

    zero = jnp.zeros((side, side), table.dtype)
    upright, turned = (
        lax.scan(add_view, zero, (table[group], t.shift[group], t.fraction[group]))[0]
        for group in (t.by_rows, t.by_columns)
    )
    return (upright + turned.T)[: shape[0], : shape[1]]


#: Takes an image or a sinogram, the tables, the shape of the result, and `adjoint`.
transform = linear_pair("radon", project, back_project)


def _slices(flat: jax.Array, starts: jax.Array, length: int) -> jax.Array:
    """Return ``flat[start : start + length]`` for each start.

    The offsets go into `starts` on purpose: XLA stops vectorising if `flat` is itself a slice.
    """
    numbers = lax.GatherDimensionNumbers((1,), (), (0,))
    return lax.gather(flat, starts[:, None], numbers, (length,), mode="promise_in_bounds")


def _pick(values: jax.Array, columns: jax.Array) -> jax.Array:
    """Return ``values[v, columns[v, k]]``, clipping the columns."""
    return jnp.take_along_axis(values, columns, axis=1, mode="clip")
