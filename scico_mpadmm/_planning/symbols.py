"""Choosing the transform for a set of terms, and giving their symbols in it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._control import is_traced
from .._sharding import Layout, on_shards
from .._steps.exchange import Axes
from .._steps.invariant import Differences
from .._steps.terms import is_number
from .._steps.transforms import Symbol, Transform, last_axes, paired, terms_of
from .._trees import is_single, numpy_for, on_device, size_of, total
from .._types import Array
from .probes import Profile
from .survey import Survey

_NOISE = 10  # rounding errors, within which two values of a symbol are the same


class Symbols(NamedTuple):
    """A transform, and each term's symbol in it, which may be one number."""

    transform: Transform
    values: Sequence[Symbol]


def unseen_frequencies(symbols: Sequence[Symbol], layout: Layout) -> Array | None:
    """Return where all symbols are zero but for round-off, or ``None`` if that is nowhere."""
    unseen: Array = np.array(True)
    for values in sorted(symbols, key=size_of):
        unseen = layout.evaluate(_still_unseen, unseen, terms_of(values))
        if not is_traced(unseen) and not unseen.any():
            return None
    return unseen


def _still_unseen(unseen: Array, terms: Sequence[Array]) -> Array:
    symbol = total([numpy_for(terms).asarray(term) for term in terms])
    return unseen & (symbol <= _NOISE * np.finfo(symbol.dtype).eps * symbol.max())


def fourier(symbols: Sequence[Symbol], survey: Survey, ndims: int) -> Symbols:
    """Keep, of Fourier symbols along the last `ndims` axes, only the axes that they couple."""
    x = survey.x
    if not is_single(x):
        return Symbols(Transform(()), symbols)
    axes = _coupled(symbols, ndims)
    transform = survey.transform(axes)
    kept = {axis: 1 for axis in last_axes(ndims) if axis not in axes}
    if axes and x.dtype.kind != "c":
        kept[axes[-1]] = x.shape[axes[-1]] // 2 + 1

    def cut(term: Array) -> Array:
        if np.ndim(term) == 0:
            return term
        return on_device(transform.laid_out(_cut(term, lengths=tuple(kept.items()))))

    return Symbols(transform, jax.tree.map(cut, list(symbols)))


@on_shards
def _cut(term: Array, lengths: Sequence[tuple[int, int]]) -> Array:
    """Keep so many elements along each of some axes."""
    ends = [dict(lengths).get(axis) for axis in last_axes(term.ndim)]
    return term[tuple(map(slice, ends))]


def is_mirrored(survey: Survey, profiles: Sequence[Profile]) -> bool:
    """Tell whether differences stop at the edges, and no other term reaches round them."""
    wraps = any(profile.is_circulant and not is_number(profile.symbol) for profile in profiles)
    return not wraps and any(_bare_edges(survey, j) for j in survey.terms)


def are_cosine(survey: Survey, profiles: Sequence[Profile]) -> bool:
    """Tell whether the DCT makes all terms diagonal, as surely as their profiles are known."""
    others = [profile for j, profile in enumerate(profiles) if not _bare_edges(survey, j)]
    are_even = all(profile.is_circulant and profile.is_diagonal for profile in others)
    return are_even and len(others) < len(profiles)


def cosine(survey: Survey, profiles: Sequence[Profile]) -> Symbols:
    """Return the cosine symbols: exact for differences, and interpolated for other terms."""
    x = survey.x
    axes = _coupled([profile.symbol for profile in profiles], x.ndim)

    if not axes:
        return fourier([profile.symbol for profile in profiles], survey, x.ndim)
    transform = survey.transform(axes, cosine=True)
    last = axes[-1]

    def interpolated(term: Array) -> Array:
        uncoupled = tuple((axis, 1) for axis in last_axes(x.ndim) if axis not in axes)
        settings = {"transform": transform, "shape": x.shape}
        return transform.spectral.evaluate(_in_cosines, _cut(term, lengths=uncoupled), **settings)

    def symbol(j: int, periodic: Symbol) -> Symbol:
        if is_number(periodic):
            return periodic
        if differences := _bare_edges(survey, j):
            terms = [paired(term, last, x.shape[last]) for term in differences.cosine_symbol(x)]
            return on_device([*map(transform.laid_out, terms)])
        return on_device([*map(interpolated, terms_of(periodic))])

    values = [symbol(j, profile.symbol) for j, profile in enumerate(profiles)]
    return Symbols(transform, values)


def _bare_edges(survey: Survey, j: int) -> Differences | None:
    """Return a term's operator if the term is the squared norm of differences that do not wrap."""
    op = survey.ops[j]
    is_bare = survey.weights(j) is None and not survey.is_hermitian(j)
    return op if is_bare and isinstance(op, Differences) and not op.circular else None


def _coupled(symbols: Sequence[Symbol], ndims: int) -> Axes:
    """Return those of the last `ndims` axes along which any symbol may vary."""
    terms = jax.tree.leaves(symbols)
    return tuple(a for a in last_axes(ndims) if any(_may_vary(term, a) for term in terms))


def _may_vary(symbol: Array, axis: int) -> bool:
    if np.ndim(symbol) < -axis or symbol.shape[axis] == 1:
        return False
    return is_traced(symbol) or not _is_flat(symbol, axis=axis)


@on_shards
def _is_flat(symbol: Array, axis: int) -> Array:
    least = numpy_for(symbol).min(symbol, axis)
    spread = numpy_for(symbol).max(symbol, axis) - least
    return (spread <= _NOISE * np.finfo(symbol.dtype).eps * least).all()


def _in_cosines(periodic: Array, transform: Transform, shape: tuple[int, ...]) -> Array:
    """Return the cosine symbol that is near a Fourier symbol."""
    last = transform.axes[-1]

    def along(symbol: Array, axes: Axes) -> Array:
        for axis in axes:
            symbol = _at_half_steps(symbol, axis, shape[axis])
        return paired(symbol[0], last, shape[last]) if last in axes else symbol

    if transform.route:
        return transform.route.forward(along, periodic[None], padding="edge")
    return along(periodic[None], transform.axes)


def _at_half_steps(symbol: Array, axis: int, length: int) -> Array:
    """Interpolate a Fourier symbol at the DCT's frequencies, in the mean over both their signs."""
    if symbol.shape[axis] == 1:
        return symbol
    k = np.arange(length)
    near = [k // 2, (k + 1) // 2]
    if symbol.shape[axis] == length:  # so it is not halved
        near += [-frequency for frequency in near]
    first, *others = (numpy_for(symbol).take(symbol, f % symbol.shape[axis], axis) for f in near)
    return sum(others, first) / len(near)
