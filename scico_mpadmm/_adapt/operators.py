"""Recognising SCICO's operators by their types, which prove their structure."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import jax
from scico import linop
from scico.numpy.util import is_nested

from .._control import at_once, is_traced
from .._sharding import WHOLE, Layout, on_shards
from .._steps.invariant import Circulant, Differences, Invariant
from .._steps.terms import Dense, Diagonal, Sign
from .._steps.transforms import Transform, last_axes
from .._trees import numpy_for, on_device, owned
from .._types import Array, Vector
from . import internals

#: The operators that ``MatrixSubproblemSolver`` takes.
MATRICES = linop.MatrixOperator, linop.Diagonal, linop.ScaledIdentity, linop.Identity
#: The (prepend, append, circular) of the differences that we have a form of our own for.
_EDGES = (None, None, True), (None, None, False), (None, 0, False)

# For each convolution, its whole spectrum and the record that was made from that.
_circulants: WeakKeyDictionary[linop.CircularConvolve, tuple[Array, Circulant]]
_circulants = WeakKeyDictionary()


def as_array(op: linop.LinearOperator, x: Vector) -> Dense | Diagonal | None:
    """Return `op` as a matrix or a diagonal, if an array is all there is to it."""
    if not internals.has_class_methods(op) or op.output_dtype != x.dtype:
        return None
    if type(op) is linop.Identity:
        return Sign(1.0)
    if type(op) is linop.MatrixOperator and op.A.dtype == x.dtype:
        return Dense(owned(op.A))
    if type(op) in (linop.Diagonal, linop.ScaledIdentity) and op.input_shape == op.output_shape:
        values = internals.stored_diagonal(op)
        if values.dtype == x.dtype:
            return Diagonal(owned(values))
    return None


def closed_form(op: linop.LinearOperator, x: Vector, layout: Layout = WHOLE) -> Invariant | None:
    """Return our own form of a finite difference or a circular convolution, if `op` is one."""
    build = _CLOSED_FORMS.get(type(op))
    if build is None or not internals.applies_own_methods(op):
        return None
    if op.input_shape != x.shape or not op.input_dtype == op.output_dtype == x.dtype:
        return None
    return build(op, layout)


def _differences(op: linop.FiniteDifference, layout: Layout) -> Differences | None:
    for single in op.ops:
        if type(single) is not linop.SingleAxisFiniteDifference:
            return None
        if not internals.has_class_methods(single):
            return None
    edges, *others = {(single.prepend, single.append, single.circular) for single in op.ops}
    if others or edges not in _EDGES:
        return None
    _, append, circular = edges
    axes = tuple(single.axis for single in op.ops)
    return Differences(axes, circular, padded=append == 0, stacked=not is_nested(op.output_shape))


def _circulant(op: linop.CircularConvolve, layout: Layout) -> Circulant | None:
    along_all_axes = op.h_dft.shape == op.input_shape and op.ndims == len(op.input_shape)
    if not along_all_axes or not isinstance(op.h_dft, jax.Array):
        return None
    whole = op.h_dft
    fourier = Transform.of(last_axes(op.ndims), op.input_shape, layout)
    source, known = _circulants.get(op, (None, None))
    if known and source is whole and known.fourier == fourier:
        return known
    with at_once():
        spectrum = _of_real_part(whole) if op.real else whole
        circulant = Circulant(on_device(fourier.laid_out(spectrum)), fourier)
    if not is_traced(circulant):
        _circulants[op] = whole, circulant
    return circulant


_CLOSED_FORMS = {linop.FiniteDifference: _differences, linop.CircularConvolve: _circulant}


@on_shards
def _of_real_part(whole: Array) -> Array:
    """Return half the transform of the real part of a convolution's kernel."""
    xp = numpy_for(whole)
    values = xp.asarray(whole)
    mirrored = xp.roll(xp.flip(values), 1, tuple(range(values.ndim))).conj()
    return ((values + mirrored) / 2)[..., : values.shape[-1] // 2 + 1]


def convolved_axes(op: linop.LinearOperator, x: Vector) -> int | None:
    """Return along how many axes `op` is a circular convolution that mixes no others, if it is."""
    if type(op) is not linop.CircularConvolve or not internals.applies_own_methods(op):
        return None
    broadcasts_x = tuple(op.output_shape[-x.ndim :]) != x.shape
    if broadcasts_x or op.input_dtype != x.dtype:
        return None
    return op.ndims


class FilterBank(NamedTuple):
    """A sum of circular convolutions.

    Attributes:
        filters: The Fourier transforms of the kernels.
        axis: The axis of the sum.
        ndims: Number of trailing axes of the convolutions.
    """

    filters: Array
    axis: int
    ndims: int


def filter_bank(op: linop.LinearOperator, x: Vector) -> FilterBank | None:
    """Recognise a sum of convolutions, written as SCICO's block solvers need it."""
    if type(op) is not linop.ComposedLinearOperator:
        return None
    summing = op.A
    convolving = op.B
    if type(summing) is not linop.Sum or type(convolving) is not linop.CircularConvolve:
        return None
    shape = op.input_shape
    axis = summing.kwargs.get("axis")
    if not isinstance(axis, int) or axis % len(shape) >= len(shape) - convolving.ndims:
        return None
    if convolving.output_shape != shape or op.output_dtype != x.dtype:
        return None
    spectra = convolving.h_dft
    filters = spectra.reshape((1,) * (len(shape) - spectra.ndim) + spectra.shape)
    if filters.shape[axis] != shape[axis]:
        return None
    return FilterBank(filters, axis, convolving.ndims)
