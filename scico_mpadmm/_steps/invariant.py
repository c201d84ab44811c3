"""The shift-invariant operators of imaging, whose Fourier symbols are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from scico.numpy import BlockArray

from .._trees import numpy_for, pytree, real_type, static, total
from .._types import Array, Vector
from .terms import Linear
from .transforms import Transform, last_axes


class Invariant(Linear):
    """An operator that is circulant, or would be but for the edges.

    Attributes:
        circular: Whether it is.
    """

    circular: bool

    def symbol(self, x: Vector) -> Array:
        """Return the transform of the normal operator on arrays like `x`: half of it if real.

        Unless the operator is `circular`, that is the symbol of its periodic counterpart.
        """
        raise NotImplementedError


@pytree
class Differences(Invariant):
    """Forward differences along some axes, written with the pads that XLA fuses.

    Attributes:
        axes: The axes.
        circular: Whether the last difference wraps around.
        padded: Whether it is otherwise zero, and not left out.
        stacked: Whether the results form one array, and not a BlockArray.
    """

    axes: tuple[int, ...] = static()
    circular: bool = static()
    padded: bool = static()
    stacked: bool = static()

    def __call__(self, x: Vector) -> Vector:
        return _differences(self, x)

    def adjoint(self, y: Vector) -> Vector:
        return _sums(self, y)

    def symbol(self, x: Vector) -> Array:
        last_axis = np.fft.fftfreq if x.dtype.kind == "c" else np.fft.rfftfreq
        return self._at([*map(np.fft.fftfreq, x.shape[:-1]), last_axis(x.shape[-1])], x)

    def cosine_symbol(self, x: Vector) -> np.ndarray:
        """Return the diagonal that the DCT-II makes of the normal operator, unless `circular`."""
        return self._at([np.arange(length) / (2 * length) for length in x.shape], x)

    def _at(self, frequencies: list[np.ndarray], x: Vector) -> np.ndarray:
        """Return the sum of 4 sin²(π f) over the axes, with the length 1 along all others."""
        grids = np.ix_(*frequencies)
        squares = [4 * np.sin(np.pi * grids[axis]) ** 2 for axis in sorted(self.axes)]
        return total([square.astype(real_type(x)) for square in squares])


@jax.jit
def _differences(op: Differences, x: Vector) -> Vector:
    def along(axis: int) -> jax.Array:
        inner = _pad(x, axis, -1, 0) - _pad(x, axis, 0, -1)
        rest = x.shape[axis] - 1
        if op.circular:
            wrapped = _pad(x, axis, 0, -rest) - _pad(x, axis, -rest, 0)
            return _pad(inner, axis, 0, 1) + _pad(wrapped, axis, rest, 0)
        if op.padded:
            return _pad(inner, axis, 0, 1)
        return inner

    differences = [along(axis) for axis in op.axes]
    return jnp.stack(differences) if op.stacked else BlockArray(differences)


@jax.jit
def _sums(op: Differences, y: Vector) -> Vector:
    def along(axis: int, v: jax.Array) -> jax.Array:
        rest = v.shape[axis] - 1
        if op.circular:
            return _pad(v, axis, 1, -1) + _pad(v, axis, -rest, rest) - v
        if op.padded:
            is_last = jax.lax.broadcasted_iota(np.int32, v.shape, axis) == rest
            return _pad(v, axis, 1, -1) - jnp.where(is_last, 0, v)
        return _pad(v, axis, 1, 0) - _pad(v, axis, 0, 1)

    return total([along(axis, y[i]) for i, axis in enumerate(op.axes)])


def _pad(x: jax.Array, axis: int, before: int, after: int) -> jax.Array:
    """Add zeros along an axis or, for a negative count, cut elements off."""
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return jax.lax.pad(x, np.zeros((), x.dtype), widths)


@pytree
class Circulant(Invariant):
    """A circular convolution along all axes.

    Attributes:
        spectrum: The kernel's transform: half of it for real arrays.
    """

    spectrum: Array
    circular: bool = static(default=True)

    def __call__(self, x: Vector) -> Vector:
        return _filter(self.spectrum, x, False)

    def adjoint(self, y: Vector) -> Vector:
        return _filter(self.spectrum, y, True)

    def symbol(self, x: Vector) -> Array:
        return abs(numpy_for(self).asarray(self.spectrum)) ** 2


def _filtered(spectrum: Array, x: jax.Array, conjugated: bool) -> jax.Array:
    gain = spectrum.conj() if conjugated else spectrum
    return Transform(last_axes(x.ndim)).filtered(gain, x)


_filter = jax.jit(_filtered, static_argnums=2)
