"""Filtering an array in the domain of its Fourier transform or of its cosine transform."""

import math
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import FftType

from .._fusion import apart, row_major
from .._sharding import WHOLE, Layout
from .._sums import summed
from .._trees import cast, numpy_for, real_type
from .._types import Array, Weight
from .exchange import Axes, Route, Separable

#: An array, or a list of arrays that broadcast to it and add up to it.
Symbol = Array | list[Array]


def _compiled_on_shards(method: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Have a method compiled if it exchanges axes, or JAX would compile each operation anew."""
    compiled = jax.jit(method, static_argnums=0)

    @wraps(method)
    def chosen(transform: "Transform", *arrays: Array) -> jax.Array:
        return (compiled if transform.route else method)(transform, *arrays)

    return chosen


class Transform(NamedTuple):
    """A transform that makes some operators diagonal. Their diagonals are their *symbols*.

    A Fourier symbol for real arrays is halved along the last of the axes, as ``rfftn`` halves it.
    A cosine symbol is as :func:`paired` returns it. With a route, both are then :meth:`laid_out`.

    Attributes:
        axes: The axes, counted from the end. With none, nothing is transformed.
        cosine: Whether it is the DCT-II, which takes an array to be mirrored at its edges, and not
            the DFT, which takes it to repeat.
        route: How it is taken of a sharded array. Without one, such an array would be gathered.
    """

    axes: Axes
    cosine: bool = False
    route: Route | None = None

    @classmethod
    def of(
        cls, axes: Axes, shape: tuple[int, ...], layout: Layout, cosine: bool = False
    ) -> "Transform":
        """Return the transform for arrays of this shape."""
        return cls(axes, cosine, Route.of(layout, shape, axes))

    @property
    def spectral(self) -> Layout:
        """The layout of the symbols."""
        return self.route.spectral if self.route else WHOLE

    @_compiled_on_shards
    def filtered(self, gain: Array, x: jax.Array) -> jax.Array:
        """Apply the operator whose symbol is `gain`."""
        if not self.axes or jnp.ndim(gain) == 0:
            return cast(x * gain, x.dtype)
        if not self.cosine:
            return self.from_spectrum(self.to_spectrum(x) * gain, x)
        if not jnp.iscomplexobj(x):
            return _cosine_filtered(self, gain, x)
        real, imaginary = _cosine_filtered(self, gain, jnp.stack([x.real, x.imag]))
        return jax.lax.complex(real, imaginary)

    @_compiled_on_shards
    def to_spectrum(self, x: Array) -> jax.Array:
        """Return the Fourier transform: half of it for a real array."""
        return jnp.asarray(self.route.forward(_fft, x) if self.route else _fft(x, self.axes))

    @_compiled_on_shards
    def from_spectrum(self, spectrum: jax.Array, like: Array) -> jax.Array:
        """Undo :meth:`to_spectrum`, for an array `like` this one."""
        return self.undone(partial(_inverse_fft, self, like), spectrum, like).astype(like.dtype)

    def undone(self, function: Separable, spectrum: jax.Array, like: Array) -> jax.Array:
        """Take a spectrum back to an array `like` this one, by a function along some axes."""
        if self.route is None:
            return jnp.asarray(function(spectrum, self.axes))
        return jnp.asarray(self.route.backward(function, spectrum, self._shape(like), like.shape))

    def laid_out(self, symbol: Array, padding: str = "edge") -> Array:
        """Divide and pad a symbol as the spectrum is. By default that adds no new value."""
        if self.route is None or np.ndim(symbol) == 0:
            return symbol
        return self.spectral.evaluate(_laid_out, symbol, route=self.route, padding=padding)

    def in_plain_order(self, symbol: Array, like: Array) -> Array:
        """Undo :meth:`laid_out`, for a Fourier symbol as large as the spectrum of `like`."""
        if self.route is None:
            return symbol
        shape = self._shape(like)
        return self.route.layout.evaluate(_in_plain_order, symbol, route=self.route, shape=shape)

    def _shape(self, like: Array) -> tuple[int, ...]:
        shape = list(like.shape)
        if like.dtype.kind != "c":
            shape[self.axes[-1]] = shape[self.axes[-1]] // 2 + 1
        return tuple(shape)


def terms_of(symbol: Symbol | Weight) -> list[Array]:
    """Return the arrays that add up to a symbol."""
    return symbol if isinstance(symbol, list) else [symbol]  # type: ignore[list-item]


def last_axes(count: int) -> Axes:
    """Return so many trailing axes."""
    return tuple(range(-count, 0))


def fft_on_shards(
    layout: Layout, x: Array, fft_type: FftType, fft_lengths: tuple[int, ...]
) -> Array:
    """Return what ``jax.lax.fft`` does, without gathering an array that has room for that."""
    axes = last_axes(len(fft_lengths))
    shape = *x.shape[: axes[0]], *fft_lengths
    fourier = Transform.of(axes, shape, layout)
    if fourier.route is None:
        return row_major(jax.lax.fft(row_major(x), fft_type, fft_lengths))
    if fft_type in (FftType.FFT, FftType.RFFT):
        return fourier.in_plain_order(fourier.to_spectrum(x), x)
    dtype = x.dtype if fft_type == FftType.IFFT else real_type(x)
    return fourier.from_spectrum(fourier.laid_out(x, "constant"), jnp.zeros(shape, dtype))


def _fft(x: Array, axes: Axes) -> jax.Array:
    return (jnp.fft.fftn if jnp.iscomplexobj(x) else jnp.fft.rfftn)(x, axes=axes)


def _inverse_fft(transform: Transform, like: Array, spectrum: Array, axes: Axes) -> jax.Array:
    if like.dtype.kind == "c" or transform.axes[-1] not in axes:
        return jnp.fft.ifftn(spectrum, axes=axes)
    return jnp.fft.irfftn(spectrum, [like.shape[axis] for axis in axes], axes)


def _laid_out(symbol: Array, route: Route, padding: str) -> Array:
    return route.forward(lambda block, _: block, symbol, padding)


def _in_plain_order(symbol: Array, route: Route, shape: tuple[int, ...]) -> Array:
    return route.backward(lambda block, _: block, symbol, shape, shape)


def squared_norm(spectrum: jax.Array, like: Array) -> jax.Array:
    """Return that of an array `like` this one, from its transform along all axes (Parseval)."""
    k = np.arange(spectrum.shape[-1])
    stands_for_two = (2 * k > 0) & (2 * k < like.shape[-1]) & (not jnp.iscomplexobj(like))
    shares = ((1 + stands_for_two) / like.size).astype(real_type(like))
    return summed(shares * spectrum.real * spectrum.real + shares * spectrum.imag * spectrum.imag)


def paired(symbol: Array, axis: int, length: int) -> Array:
    """Stack the values at k and at `length` − k along the last transformed axis.

    Each frequency of a real FFT holds those two frequencies of the DCT.
    """
    xp = numpy_for(symbol)
    low = np.arange(length // 2 + 1 if symbol.shape[axis] > 1 else 1)
    return xp.stack([xp.take(symbol, k % symbol.shape[axis], axis) for k in (low, -low)])


def _cosine_filtered(transform: Transform, gain: Array, x: jax.Array) -> jax.Array:
    """Filter a real array by one real FFT of its own size each way (Makhoul, 1980).

    Take the even elements and then the odd ones backwards, and let V be their DFT. With
    w = exp(−iπk / 2n), the DCT is X[k] = (w V[k] + w* V[−k]) / 2, and V[k] = w* (X[k] − i X[n − k])
    where X[n] = 0. For real elements, w V[k] is X[k] − i X[n − k] with both X real.
    """
    axes = transform.axes
    turned = partial(_to_cosines, transform, x)

    def weighted(cosines: Array) -> jax.Array:
        return jax.lax.complex(cosines.real * gain[0], cosines.imag * gain[1])

    if route := transform.route:
        cosines = weighted(route.forward(lambda v, own: turned(_parity_fft(v, own), own), x))
    elif len(axes) > 2:  # each but the last doubles a kernel's reads, so it pays to have two
        cosines = apart(lambda spectrum: weighted(turned(spectrum, axes)), _parity_fft(x, axes))
    else:
        cosines = weighted(turned(_parity_fft(x, axes), axes))
    return transform.undone(partial(_from_cosines, transform, x), cosines, x).astype(x.dtype)


def _parity_fft(x: Array, axes: Axes) -> jax.Array:
    return _fft(_reordered(x, {axis: _parity_order(x.shape[axis]) for axis in axes}), axes)


def _to_cosines(transform: Transform, like: Array, spectrum: Array, axes: Axes) -> Array:
    """Turn the DFT along some of the axes, for an array `like` this one, into the DCT."""
    last = transform.axes[-1]
    if last in axes:
        spectrum = _times(spectrum, _turns(like, last, spectrum.shape[last]))
    for axis in (axis for axis in axes if axis != last):
        w = _turns(like, axis, like.shape[axis])
        spectrum = _times(spectrum, w / 2) + _times(_mirrored(spectrum, axis), w.conj() / 2)
    return spectrum


def _from_cosines(transform: Transform, like: Array, spectrum: Array, axes: Axes) -> Array:
    """Undo the whole DCT along some of the axes."""
    last = transform.axes[-1]
    for axis in (axis for axis in axes if axis != last):
        w = _turns(like, axis, like.shape[axis]).conj()
        spectrum = _times(spectrum, w) + _times(_mirrored(spectrum, axis), -1j * w * (w != 1))
    if last in axes:
        spectrum = _times(spectrum, _turns(like, last, spectrum.shape[last]).conj())
    values = _inverse_fft(transform, like, spectrum, axes)
    return _reordered(values, {axis: np.argsort(_parity_order(like.shape[axis])) for axis in axes})


def _turns(like: Array, axis: int, count: int) -> np.ndarray:
    """Return w for the first frequencies along an axis."""
    w = np.exp(-0.5j * np.pi * np.arange(count) / like.shape[axis])
    return w.astype(np.result_type(like.dtype, np.complex64)).reshape(-1, *[1] * (-1 - axis))


def _times(a: Array, b: np.ndarray) -> jax.Array:
    """Multiply complex numbers in real arithmetic, which is twice as fast in XLA."""
    return jax.lax.complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _parity_order(length: int) -> np.ndarray:
    positions = np.arange(length)
    return np.concatenate([positions[::2], positions[1::2][::-1]])


def _reordered(x: Array, orders: Mapping[int, np.ndarray]) -> jax.Array:
    """Permute several axes in one pass."""
    positions = [orders.get(axis, np.arange(x.shape[axis])) for axis in last_axes(x.ndim)]
    indices = jnp.meshgrid(*(v.astype(np.int32) for v in positions), indexing="ij")
    every = tuple(range(x.ndim))
    elements = jax.lax.GatherDimensionNumbers((), every, every)
    return jax.lax.gather(
        x, jnp.stack(indices, -1), elements, (1,) * x.ndim, mode="promise_in_bounds"
    )


def _mirrored(x: Array, axis: int) -> jax.Array:
    """Return at each index k of an axis before the last what is at −k."""
    length = x.shape[axis]
    # Along an inner axis XLA would transpose the array, so it is given one list of rows.
    starts = np.arange(math.prod(x.shape[:axis])) * length
    rows = (starts[:, None] + -np.arange(length) % length).ravel().astype(np.int32)
    return jnp.take(x.reshape(-1, *x.shape[axis + 1 :]), rows, 0, mode="clip").reshape(x.shape)
