"""Choosing the transform for a set of terms, and giving their symbols in it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._control import is_traced
from .._steps.invariant import Differences
from .._steps.terms import is_number
from .._steps.transforms import Axes, Symbol, Transform, last_axes, paired, terms_of
from .._trees import is_single, numpy_for, on_device, size_of, total
from .._types import Array, Vector
from .probes import Profile
from .survey import Survey

_NOISE = 10  # rounding errors, within which two values of a symbol are the same


class Symbols(NamedTuple):
    """A transform, and each term's symbol in it, which may be one number."""

    transform: Transform
    values: Sequence[Symbol]


def unseen_frequencies(symbols: Sequence[Symbol]) -> Array | None:
    """Return where all symbols are zero but for round-off, or ``None`` if that is nowhere."""
    unseen: Array = np.array(True)
    for values in sorted(symbols, key=size_of):
        symbol = total([numpy_for(values).asarray(term) for term in terms_of(values)])
        unseen = unseen & (symbol <= _NOISE * np.finfo(symbol.dtype).eps * symbol.max())
        if not is_traced(unseen) and not unseen.any():
            return None
    return unseen


def fourier(symbols: Sequence[Symbol], x: Vector, ndims: int) -> Symbols:
    """Keep, of Fourier symbols along the last `ndims` axes, only the axes that they couple."""
    if not is_single(x):
        return Symbols(Transform(()), symbols)
    axes = _coupled(symbols, ndims)
    kept = {axis: 1 for axis in last_axes(ndims) if axis not in axes}
    if axes and x.dtype.kind != "c":
        kept[axes[-1]] = x.shape[axes[-1]] // 2 + 1

    def cut(term: Array) -> Array:
        if np.ndim(term) == 0:
            return term
        return on_device(term[(..., *(slice(kept.get(axis)) for axis in range(-term.ndim, 0)))])

    return Symbols(Transform(axes), jax.tree.map(cut, list(symbols)))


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

    def symbol(j: int, periodic: Symbol) -> Symbol:
        if is_number(periodic):
            return periodic
        differences = _bare_edges(survey, j)
        if differences:
            terms = differences.cosine_symbol(x)
        else:
            terms = [_at_half_steps(term, x, axes) for term in terms_of(periodic)]
        return on_device([paired(term, axes[-1], x.shape[axes[-1]]) for term in terms])

    if not axes:
        return fourier([profile.symbol for profile in profiles], x, x.ndim)
    values = [symbol(j, profile.symbol) for j, profile in enumerate(profiles)]
    return Symbols(Transform(axes, cosine=True), values)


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
    if is_traced(symbol):
        return True
    first, *others = np.moveaxis(np.asarray(symbol), axis, 0)
    noise = _NOISE * np.finfo(symbol.dtype).eps * first
    return not all((abs(other - first) <= noise).all() for other in others)


def _at_half_steps(symbol: Array, x: Vector, axes: Axes) -> Array:
    """Interpolate a Fourier symbol at the DCT's frequencies, in the mean over both their signs."""
    xp = numpy_for(symbol)
    for axis in last_axes(x.ndim):
        k = np.arange(x.shape[axis] if axis in axes else 1)
        near = [k // 2, (k + 1) // 2]
        if symbol.shape[axis] == x.shape[axis]:  # so it is not halved
            near += [-frequency for frequency in near]
        first, *others = (xp.take(symbol, f % symbol.shape[axis], axis) for f in near)
        symbol = sum(others, first) / len(near)
    return symbol
