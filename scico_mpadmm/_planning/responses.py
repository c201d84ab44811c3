"""An operator's response to a point, and the Fourier symbol that goes with that."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from .._control import is_traced
from .._fusion import disguised
from .._sharding import on_host, on_shards
from .._steps.transforms import Transform
from .._trees import has_several_devices, is_sharded, numpy_for
from .._types import Array, PyTree

_NEGLIGIBLE_TAIL = 1e-5  # of a point response's peak


class Spectra(NamedTuple):
    """Takes Fourier transforms along the last axes, and leaves them in their plain order.

    Attributes:
        fourier: The transform, for those arrays that are not on the host.
        dtype: That of the variable. If it is real, the transforms are halved.
    """

    fourier: Transform
    dtype: np.dtype

    @property
    def ndims(self) -> int:
        return len(self.fourier.axes)

    def of(self, array: Array) -> Array:
        """Return the transform of an array like the variable."""
        is_complex = self.dtype.kind == "c"
        if is_traced(array) or is_sharded(array):
            values = array.astype(self.dtype) if is_complex else array.real
            return _spectrum(values, fourier=self.fourier)
        if is_complex:
            return scipy.fft.fftn(array, axes=self.fourier.axes)
        return scipy.fft.rfftn(array.real, axes=self.fourier.axes)

    def symbol(self, response: Array) -> Array:
        """Return the symbol that goes with a point response."""
        if numpy_for(response) is np:  # its small values matter, so no more round-off is added
            response = np.asarray(response, np.result_type(response, float))
        return self.of(response).real.clip(0).astype(np.finfo(self.dtype).dtype)


def impulse(index: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return an array that is 1 where its last axes have this `index`, and else 0."""
    xp = numpy_for(index)
    is_there = xp.asarray(True)
    for length, place in zip(shape[-len(index) :], index, strict=True):
        is_there = is_there[..., None] & (xp.arange(length) == place)
    return xp.broadcast_to(is_there, shape).astype(dtype)


@on_shards
def rolled(array: Array, shifts: tuple[int, ...]) -> Array:
    """Roll an array along its last axes."""
    return numpy_for(array).roll(array, shifts, tuple(range(-len(shifts), 0)))


def at_origin(response: Array, ndims: int) -> Array:
    """Return the mean diagonal entry of the operator that has this point response."""
    return on_host(_at_origin(response, ndims=ndims))


@on_shards
def faded(response: Array) -> Array:
    """Fade out a point response that would wrap around, such as a projector's star of lines.

    The window also keeps the transform positive between a projector's views.
    """
    xp = numpy_for(response)
    real = np.finfo(response.dtype).dtype
    shares_of_sides = np.ix_(*(np.fft.fftfreq(n).astype(real) for n in response.shape))
    if is_traced(response) and has_several_devices():  # or each would hold the whole window
        shares_of_sides = disguised(shares_of_sides, 1)
    radius = xp.sqrt(sum(share**2 for share in shares_of_sides))
    size = xp.abs(response)
    wide = (size * (radius > 1 / 4)).max() > _NEGLIGIBLE_TAIL * size.max()
    window = xp.maximum(1 - 2 * radius, 0) ** 2
    return xp.where(wide, response * window, response)


@on_shards
def _at_origin(response: Array, ndims: int) -> Array:
    origin: PyTree = ..., *[0] * ndims
    return response[origin].real.mean()


@on_shards
def _spectrum(values: Array, fourier: Transform) -> Array:
    return fourier.in_plain_order(fourier.to_spectrum(values), values)
