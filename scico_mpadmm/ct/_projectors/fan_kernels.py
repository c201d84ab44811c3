"""The fan projector's kernels, whose method is set out with their tables.

XLA vectorises contiguous slices, reads single values slowly, and scatters more slowly still. So
lines are joined into bands by slices, with quadratic interpolation, which does not blur them. Only
the bands are read value by value, and the transpose reads the views in the same way.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import running_sum, stored
from .fan_tables import Group, Tables


def project(image: jax.Array, tables: Tables) -> jax.Array:
    """Return the sinogram of `image`."""
    parts = [_project(image.T, tables.by_rows), _project(image, tables.by_columns)]
    return jnp.concatenate(parts)[tables.order]


def back_project(sinogram: jax.Array, tables: Tables) -> jax.Array:
    """Apply the transpose of :func:`project`."""
    upright, turned = (_back_project(sinogram, group) for group in tables[:2])
    return upright[:, : len(turned)].T + turned[:, : len(upright)]


def _project(across: jax.Array, g: Group) -> jax.Array:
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
    return g.factor * jnp.diff(total, axis=1)


def _back_project(sinogram: jax.Array, g: Group) -> jax.Array:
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
