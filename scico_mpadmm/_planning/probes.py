"""Guessing an operator's structure by applying it to a few vectors.

That works whoever wrote it, but proves nothing. It misses a term that is small beside another, and
one that is linear over the real numbers only.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from .._control import is_traced
from .._steps.terms import Linear
from .._steps.transforms import Symbol
from .._trees import (
    is_single,
    magnitudes,
    numpy_for,
    on_device,
    ravel,
    real_type,
    size_of,
    total,
    unravel,
)
from .._types import Array, PyTree, Vector

#: The share of the largest squared norm below which a row counts as zero.
NEGLIGIBLE_ROW = 1e-16
_MANY_PROBES = 16
_FEW_PROBES = 2
_SMALL = 256  # elements; in fewer, two probes tell too little
_AGREEMENT = 30  # rounding errors by which two results may differ and count as equal
# Estimated squared norms count as uneven if the largest is this far above their median,
_FAR_ABOVE = 30
_FAR_BELOW = 10  # or if a fifth of them are this far below it.
_NOISE_OF_FEW = 3  # the factor that is added to both if there were few probes
_SAMPLED_ROWS = 4096  # enough for those quantiles
_ELSEWHERE = (
    5 / 16,
    3 / 4,
)  # places of impulses: on either side of the middle, and clear of the edges
_NEGLIGIBLE_TAIL = 1e-5  # of a point response's peak


class Profile(NamedTuple):
    """What is known of a normal operator G, such as :math:`A^H W A`.

    Attributes:
        mean: The mean of its diagonal.
        diagonal: Its diagonal, as :func:`compact` gives it, or the mean if it is even or unknown.
        symbol: The Fourier transform of a circulant operator near it, or the mean.
        is_diagonal: Whether `diagonal` is all there is to it.
        is_circulant: Whether `symbol` is.
        proved: Whether those two flags follow from the operator's type, and not from probes.
    """

    mean: Array
    diagonal: Array
    symbol: Symbol
    is_diagonal: bool = False
    is_circulant: bool = False
    proved: bool = False


class Prober:
    """Applies one operator, and keeps its images of a fixed series of random vectors.

    Args:
        op: The operator.
        x: An array like its argument.
        is_normal: Whether it is itself the normal operator.
        direction: Returns each vector of the series.
    """

    def __init__(
        self, op: Linear, x: Vector, is_normal: bool, direction: Callable[[int], np.ndarray]
    ) -> None:
        self._op = op
        self._x = x
        self._is_normal = is_normal
        self._direction = direction
        self._size = size_of(x)
        self._real = real_type(x)
        self._images: dict[int, Vector] = {}

    def tidy(self) -> None:
        """Free the images."""
        self._images.clear()

    def matrix(self, factor: complex = 1) -> Array:
        """Return the images of all unit vectors times `factor`, as columns."""

        def column(unit: Array) -> Array:
            return ravel(self._apply(unit * factor))

        units = np.eye(self._size, dtype=self._real)
        if is_traced(self._op):
            return jax.vmap(column)(units).T
        return np.array([column(unit) for unit in units]).T

    def row_squares(self) -> Array:
        """Estimate the squared norms of the rows: a vector, or their mean if they seem even."""
        return _squares(lambda k: ravel(self._image(k)), self._size)

    def response(self, weights: Array | float, ndims: int, place: float = 0.5) -> Array:
        """Return the normal operator's response to an impulse, moved to the origin.

        The impulse has that `place` along each of the last `ndims` axes, as a share of its length.
        """
        impulse = np.zeros(self._x.shape, self._real)
        index = np.array([int(n * place) for n in impulse.shape[-ndims:]])
        impulse[(..., *index)] = 1
        response = self._back(ravel(self._apply(impulse.ravel())) * weights)
        return numpy_for(response).roll(response.reshape(impulse.shape), -index, _last(ndims))

    def profile(self, weights: Array | float, ndims: int) -> Profile:
        """Guess the profile, looking for shift invariance along the last `ndims` axes."""
        xp = numpy_for(self._image(0), weights)
        mean = self._mean(weights)
        Gv = [self._back(ravel(self._image(k)) * weights) for k in range(_FEW_PROBES)]
        if xp is np and (found := self._as_diagonal(Gv)):
            return found

        del Gv[1:]
        found = Profile(mean, mean, mean)
        if is_single(self._x):
            found = self._as_circulant(mean, weights, self._direction(0), Gv[0], ndims)
        if found.is_circulant or self._is_normal or xp is not np:
            return found
        return found._replace(diagonal=self._diagonal(mean, weights))

    def _mean(self, weights: Array | float) -> Array:
        """Estimate the mean of the normal operator's diagonal."""

        def energy(k: int) -> Array:
            image = ravel(self._image(k))
            products = (
                image.real * self._direction(k)
                if self._is_normal
                else magnitudes(image) ** 2 * weights
            )
            return products.sum()

        series = range(_number_of_probes(self._size))
        squares = sum((self._direction(k) ** 2).sum() for k in series)
        return (total([*map(energy, series)]) / squares).astype(self._real)

    def _as_diagonal(self, images: list[Array]) -> Profile | None:
        """Return the profile if a diagonal explains these images of the first random vectors."""
        pairs = [(self._direction(k), image) for k, image in enumerate(images)]
        squares = sum(v**2 for v, _ in pairs)
        diagonal = np.asarray(sum(Gv.real * v for v, Gv in pairs) / squares, self._real)
        if not all(agree(Gv, diagonal * v) for v, Gv in pairs):
            return None
        mean = diagonal.mean()
        if agree(diagonal, mean):
            return Profile(mean, mean, mean, is_diagonal=True, is_circulant=True)
        return Profile(mean, compact(diagonal.clip(0), self._x), mean, is_diagonal=True)

    def _as_circulant(
        self, mean: Array, weights: Array | float, v: Array, Gv: Array, ndims: int
    ) -> Profile:
        """Return the profile with whichever symbol best explains that v becomes `Gv`."""
        response = self.response(weights, ndims)
        xp = numpy_for(response, Gv)
        centre = at_origin(response, ndims)
        symbol = symbol_of(response, self._x, ndims)
        actual = _transform(Gv.reshape(self._x.shape), self._x, ndims)
        probe = _transform(v.reshape(self._x.shape), self._x, ndims)
        if xp is np and agree(actual, symbol * probe):
            return Profile(centre, centre, symbol, is_circulant=True)
        if xp is np:  # the middle may be unlike the rest, as is the axis of an Abel transform
            response = sum((self.response(weights, ndims, place) for place in _ELSEWHERE), response)
            centre = at_origin(response, ndims)
        # A few pixels may be masked or weighted unlike the rest, so they give only the shape.
        level = mean / xp.where(centre > 0, centre, 1)
        shaped = symbol_of(faded(response), self._x, ndims) * level
        better = xp.linalg.norm(actual - shaped * probe) < xp.linalg.norm(actual - mean * probe)
        helps = (centre > 0) & better
        if xp is np and not helps:
            return Profile(mean, mean, mean)
        return Profile(mean, mean, xp.where(helps, shaped, mean))

    def _diagonal(self, mean: Array, weights: Array | float) -> Array:
        """Estimate the squared norms of the columns, whose `mean` is known."""
        rows = size_of(self._image(0))

        def sample(k: int) -> Array:
            return self._back(random_vector(k, rows, self._real) * np.sqrt(weights))

        squares = _squares(sample, self._size)
        if np.ndim(squares) == 0:
            return mean
        return compact((squares * (mean / squares.mean())).astype(self._real), self._x)

    def _apply(self, vector: Array) -> Vector:
        return self._op(on_device(unravel(vector, self._x)))

    def _image(self, k: int) -> Vector:
        if k not in self._images:
            self._images[k] = self._apply(self._direction(k))
        return self._images[k]

    def _back(self, vector: Array) -> Array:
        """Finish applying the normal operator, given the image as a vector."""
        if self._is_normal:
            return vector
        return ravel(self._op.adjoint(on_device(unravel(vector, self._image(0)))))


def random_vector(seed: int, size: int, dtype: DTypeLike) -> np.ndarray:
    """Draw numbers of mean square 1 that are neither near zero nor likely to cancel."""
    uniform = np.random.default_rng(seed).random(size, np.float32) * 2 - 1
    values = uniform + np.copysign(np.float32(0.5), uniform)
    mean_square = np.float32(13 / 12)  # of numbers that are uniform between 0.5 and 1.5
    return (values / mean_square**0.5).astype(dtype)


def compact(diagonal: Array, x: Vector) -> Array:
    """Shape a diagonal like `x`, but with the length 1 along each axis on which it is constant."""
    if np.ndim(diagonal) == 0 or not is_single(x):
        return diagonal
    diagonal = diagonal.reshape(x.shape)
    for axis in () if is_traced(diagonal) else range(x.ndim):
        first = np.take(diagonal, [0], axis)
        if (diagonal == first).all():
            diagonal = first
    return diagonal


def at_origin(response: Array, ndims: int) -> Array:
    """Return the mean diagonal entry of the operator that has this point response."""
    origin: PyTree = ..., *[0] * ndims
    return response[origin].real.mean()


def symbol_of(response: Array, x: Vector, ndims: int) -> Array:
    """Return the symbol that goes with a point response, for arrays like `x`."""
    if not is_traced(response):  # its small values matter, so no more round-off is added
        response = response.astype(np.result_type(response, float))
    return _transform(response, x, ndims).real.clip(0).astype(real_type(x))


def faded(response: Array) -> Array:
    """Fade out a point response that would wrap around, such as a projector's star of lines.

    The window also keeps the transform positive between a projector's views.
    """
    real = np.finfo(response.dtype).dtype
    offsets = np.ix_(
        *(np.fft.fftfreq(n).astype(real) for n in response.shape)
    )  # as shares of sides
    radius = np.sqrt(sum(offset**2 for offset in offsets))
    size = magnitudes(response)
    wide = (size * (radius > 1 / 4)).max() > _NEGLIGIBLE_TAIL * size.max()
    window = np.maximum(1 - 2 * radius, 0) ** 2
    return numpy_for(response).where(wide, response * window, response)


def agree(a: Array, b: Array) -> bool:
    """Tell whether two arrays are equal but for round-off."""
    return bool(np.linalg.norm(a - b) <= _AGREEMENT * np.finfo(a.dtype).eps * np.linalg.norm(a))


def _transform(array: Array, x: Vector, ndims: int) -> Array:
    fft = jax.numpy.fft if is_traced(array) else scipy.fft
    if x.dtype.kind == "c":
        return fft.fftn(array, axes=_last(ndims))
    return fft.rfftn(array.real, axes=_last(ndims))


def _last(ndims: int) -> tuple[int, ...]:
    return tuple(range(-ndims, 0))


def _number_of_probes(size: int) -> int:
    return _MANY_PROBES if size < _SMALL else _FEW_PROBES


def _squares(sample: Callable[[int], Array], size: int) -> Array:
    """Estimate the squared norms of rows from their products with random vectors.

    They are returned one by one only if they differ by much more than the estimate's own noise.
    """
    squares: list[Array] = []
    for count in (_number_of_probes(size), _MANY_PROBES):
        squares += [magnitudes(sample(k)) ** 2 for k in range(len(squares), count)]
        mean = sum(squares[1:], squares[0]) / count
        if is_traced(mean) or not _is_uneven(np.asarray(mean), count):
            return mean.mean()
    return mean


def _is_uneven(squares: np.ndarray, probes: int) -> bool:
    stride = 2 * (len(squares) // _SAMPLED_ROWS) + 1  # odd, so as not to follow an image's columns
    some = squares[::stride]
    some = some[some > NEGLIGIBLE_ROW * squares.max()]
    if not some.size:
        return False
    low, middle = np.quantile(some, [0.2, 0.5])
    noise = _NOISE_OF_FEW if probes < _MANY_PROBES else 1
    return bool(squares.max() > _FAR_ABOVE * noise * middle or middle > _FAR_BELOW * noise * low)
