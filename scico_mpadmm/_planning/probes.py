"""Guessing an operator's structure by applying it to a few vectors.

That works whoever wrote it, but proves nothing. It misses a term that is small beside another, and
one that is linear over the real numbers only.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from .._control import is_traced
from .._elements import Elements
from .._noise import random_vector
from .._sharding import Layout, on_host, on_shards
from .._steps.terms import Linear
from .._steps.transforms import Symbol
from .._trees import is_single, numpy_for, ravel, real_type, size_of, total, unravel
from .._types import Array, Vector, Weight
from .responses import Spectra, at_origin, faded, impulse, rolled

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
_ELSEWHERE = 5 / 16, 3 / 4  # places of impulses: on either side of the middle, clear of the edges

#: A number for each row of an operator, or one for all.
ByRow: TypeAlias = Elements | Array | float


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
    diagonal: Weight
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
        layout: That of all arrays.
    """

    def __init__(
        self,
        op: Linear,
        x: Vector,
        is_normal: bool,
        direction: Callable[[int], Elements],
        layout: Layout,
    ) -> None:
        self._op = op
        self._x = x
        self._is_normal = is_normal
        self._direction = direction
        self._layout = layout
        self._size = size_of(x)
        self._real = real_type(x)
        self._images: dict[int, Vector] = {}

    def tidy(self) -> None:
        """Free the images."""
        self._images.clear()

    def matrix(self, factor: complex = 1) -> Array:
        """Return the images of all unit vectors times `factor`, as columns."""

        def column(unit: Array) -> Array:
            image = self._layout.applied(self._op, unravel(unit * factor, self._x))
            return ravel(on_host(jax.tree.leaves(image)))

        units = np.eye(self._size, dtype=self._real)
        if is_traced(self._op):
            return jax.vmap(column)(units).T
        return np.array([column(unit) for unit in units]).T

    def row_squares(self) -> Elements | Array:
        """Estimate the squared norms of the rows: each, or their mean if they seem even."""
        return _squares(lambda k: Elements.of(self._image(k)), self._size)

    def response(self, weights: ByRow, ndims: int, place: float = 0.5) -> Array:
        """Return the normal operator's response to an impulse, moved to the origin.

        The impulse has that `place` along each of the last `ndims` axes, as a share of its length.
        """
        shape = self._x.shape
        index = np.array([int(n * place) for n in shape[-ndims:]])
        point = self._layout.evaluate(impulse, index, shape=shape, dtype=self._x.dtype)
        (response,) = self._back(self._layout.applied(self._op, point), weights).arrays
        return rolled(response, shifts=tuple((-index).tolist()))

    def profile(self, weights: ByRow, spectra: Spectra | None, is_even: bool = False) -> Profile:
        """Guess the profile, and look for shift invariance if there are `spectra` to show it.

        If the operator `is_even`, its diagonal is taken as its mean.
        """
        is_known = not is_traced((self._image(0), weights))
        mean = self._mean(weights)
        Gv = [self._back(self._image(k), weights) for k in range(_FEW_PROBES)]
        if is_known and (found := self._as_diagonal(Gv)):
            return found

        del Gv[1:]
        found = Profile(mean, mean, mean)
        if spectra:
            found = self._as_circulant(mean, weights, Gv[0], spectra)
        if is_even or found.is_circulant or self._is_normal or not is_known:
            return found
        return found._replace(diagonal=self._diagonal(mean, weights))

    def _mean(self, weights: ByRow) -> Array:
        """Estimate the mean of the normal operator's diagonal."""

        def energy(k: int) -> Array:
            image = Elements.of(self._image(k))
            if self._is_normal:
                return (image.real * self._direction(k)).sum()
            return (abs(image) ** 2 * weights).sum()

        series = range(_number_of_probes(self._size))
        squares = sum((self._direction(k) ** 2).sum() for k in series)
        return (total([*map(energy, series)]) / squares).astype(self._real)

    def _as_diagonal(self, images: list[Elements]) -> Profile | None:
        """Return the profile if a diagonal explains these images of the first random vectors."""
        pairs = [(self._direction(k), image) for k, image in enumerate(images)]
        squares = total([v**2 for v, _ in pairs])
        diagonal = (total([Gv.real * v for v, Gv in pairs]) / squares).astype(self._real)
        if not all(agree(Gv, diagonal * v) for v, Gv in pairs):
            return None
        mean = diagonal.mean()
        if agree(diagonal, mean):
            return Profile(mean, mean, mean, is_diagonal=True, is_circulant=True)
        return Profile(mean, compact(diagonal.each("maximum", 0), self._x), mean, is_diagonal=True)

    def _as_circulant(self, mean: Array, weights: ByRow, Gv: Elements, spectra: Spectra) -> Profile:
        """Return the profile with whichever symbol best explains what the first vector becomes."""
        ndims = spectra.ndims
        response = self.response(weights, ndims)
        is_known = not is_traced((response, Gv))
        centre = at_origin(response, ndims)
        symbol = spectra.symbol(response)
        actual, probe = (Elements.of(spectra.of(*v.arrays)) for v in (Gv, self._direction(0)))
        if is_known and agree(actual, probe * symbol):
            return Profile(centre, centre, symbol, is_circulant=True)
        if is_known:  # the middle may be unlike the rest, as is the axis of an Abel transform
            response = sum((self.response(weights, ndims, place) for place in _ELSEWHERE), response)
            centre = at_origin(response, ndims)
        # A few pixels may be masked or weighted unlike the rest, so they give only the shape.
        level = mean / numpy_for(centre).where(centre > 0, centre, 1)
        shaped = spectra.symbol(faded(response)) * level
        better = (actual - probe * shaped).norm() < (actual - probe * mean).norm()
        helps = (centre > 0) & better
        if is_known:
            return Profile(mean, mean, shaped if helps else mean)
        return Profile(mean, mean, jax.numpy.where(helps, shaped, mean))

    def _diagonal(self, mean: Array, weights: ByRow) -> Weight:
        """Estimate the squared norms of the columns, whose `mean` is known."""
        image = self._image(0)

        def sample(k: int) -> Elements:
            rows = random_vector(k, image, self._real, self._layout)
            return self._back(rows.like(image), weights**0.5)

        squares = _squares(sample, self._size)
        if not isinstance(squares, Elements):
            return mean
        return compact(squares * (mean / squares.mean()), self._x)

    def _image(self, k: int) -> Vector:
        if k not in self._images:
            self._images[k] = self._layout.applied(self._op, self._direction(k).like(self._x))
        return self._images[k]

    def _back(self, image: Vector, weights: ByRow) -> Elements:
        """Finish applying the normal operator, given the image."""
        weighted = Elements.of(image) * weights
        if self._is_normal:
            return weighted
        adjoint = jax.tree_util.Partial(type(self._op).adjoint, self._op)
        return Elements.of(self._layout.applied(adjoint, weighted.like(image)))


def compact(diagonal: Elements, x: Vector) -> Weight:
    """Shape a diagonal like `x`, but with the length 1 along each axis on which it is constant."""
    array = diagonal.like(x, real_type(x))
    for axis in range(x.ndim) if is_single(x) and not is_traced(array) else ():
        first, is_constant = _first_plane(array, axis=axis)
        if is_constant:
            array = first
    return array


@on_shards
def _first_plane(array: Array, axis: int) -> tuple[Array, Array]:
    """Return the first plane along an axis, and whether all others are the same."""
    first = array[(*[slice(None)] * axis, slice(1))].copy()
    return first, (array == first).all()


def agree(a: Elements, b: ByRow) -> bool:
    """Tell whether two vectors are equal but for round-off."""
    return bool((a - b).norm() <= _AGREEMENT * np.finfo(a.dtype).eps * a.norm())


def _number_of_probes(size: int) -> int:
    return _MANY_PROBES if size < _SMALL else _FEW_PROBES


def _squares(sample: Callable[[int], Elements], size: int) -> Elements | Array:
    """Estimate the squared norms of rows from their products with random vectors.

    They are returned one by one only if they differ by much more than the estimate's own noise.
    """
    squares = abs(sample(0)) ** 2
    done = 1
    for count in (_number_of_probes(size), _MANY_PROBES):
        squares = sum((abs(sample(k)) ** 2 for k in range(done, count)), squares)
        done = count
        mean = squares / count
        if is_traced(mean) or not _is_uneven(mean, count):
            return mean.mean()
    return mean


def _is_uneven(squares: Elements, probes: int) -> bool:
    largest = squares.max()
    stride = 2 * (squares.size // _SAMPLED_ROWS) + 1  # odd, so as not to follow an image's columns
    some = squares.every(stride)
    some = some[some > NEGLIGIBLE_ROW * largest]
    if not some.size:
        return False
    low, middle = np.quantile(some, [0.2, 0.5])
    noise = _NOISE_OF_FEW if probes < _MANY_PROBES else 1
    return bool(largest > _FAR_ABOVE * noise * middle or middle > _FAR_BELOW * noise * low)
