"""Measuring the operators of a subproblem: the sizes of their rows, and their structure.

Matrices, diagonals and convolutions are known by their types. Any other operator is applied to a
few vectors, which suggest its structure whoever wrote it, but prove nothing: they miss a term that
is small beside another, and one that is linear over the real numbers only.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.fft

from .._control import at_once, held_constant, is_traced
from .._trees import is_single, numpy_for, on_device, ravel, real_type, size_of, unravel
from .base import Subproblem
from .invariant import Differences, Invariant
from .terms import Dense, Diagonal, Hermitian, Linear

T = TypeVar("T")

_MANY_PROBES, _FEW_PROBES = 16, 2
_SMALL = 256  # elements; in fewer, two probes tell too little
_UNEVEN = 30  # the ratio of squared norms beyond which rows are evened out
_NEGLIGIBLE_ROW = 1e-16  # of the largest squared norm


class Profile(NamedTuple):
    """What is known of a normal operator G, such as :math:`A^H W A`.

    Attributes:
        mean: The mean of its diagonal.
        diagonal: Its diagonal as a vector, or the mean if it is even or unknown.
        symbol: The Fourier transform of a circulant operator near it, or the mean.
        is_diagonal: Whether `diagonal` is all there is to it.
        is_circulant: Whether `symbol` is.
        proved: Whether those two follow from the operator's type, and not from probes.
    """

    mean: Any
    diagonal: Any
    symbol: Any
    is_diagonal: bool
    is_circulant: bool
    proved: bool = False


class Survey:
    """Measurements of one subproblem's operators, each made when first needed.

    The terms are numbered as in ``Subproblem.forms``: the constraints, then the functional's.

    Args:
        sub: The subproblem.
        x: An array like its variable.
        images: An array like the image of each constraint's operator.
        responses: For some terms, a function that returns their point response in closed form.
        convolutions: For the terms whose type is a circular convolution, along how many axes.
    """

    def __init__(
        self,
        sub: Subproblem,
        x: Any,
        images: Sequence[Any],
        responses: dict[int, Callable[[], np.ndarray]],
        convolutions: dict[int, int],
    ) -> None:
        self.x, self.images, self.size, self.real = x, images, size_of(x), real_type(x)
        self.forms = list(sub.f.forms or ())
        self.ops: list[Linear] = [*sub.ops, *(form.op for form in self.forms)]
        self._responses = responses
        self._convolutions = convolutions
        self._known: dict[Hashable, Any] = {}

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, which holds for as long as the operators stay as they are."""
        if key not in self._known:
            with at_once(), np.errstate(all="ignore"):
                self._known[key] = compute()
        return self._known[key]

    def row_squares(self, j: int) -> Any:
        """Return the squared norms of a constraint's rows: a vector, or their mean if even."""
        return self.remember(("row squares", j), lambda: self._row_squares(j))

    def rows(self, j: int) -> Any:
        """Return the weights that even out a constraint's rows, or ``None`` if they are even."""

        def compute() -> Any:
            squares = self.row_squares(j)
            xp = numpy_for(squares)
            if xp.ndim(squares) == 0:
                return None
            counts = squares > _NEGLIGIBLE_ROW * squares.max()
            logs = xp.log(xp.where(counts, squares, 1))
            middle = logs.sum() / xp.maximum(counts.sum(), 1)
            uneven = squares.max() > _UNEVEN * xp.where(counts, squares, np.inf).min()
            if xp is np and not uneven:
                return None
            weights = xp.exp(xp.where(counts & uneven, middle - logs, 0))
            return unravel(held_constant(weights), self.images[j], self.real)

        return self.remember(("rows", j), compute)

    def gain(self, j: int, rows: Any = None) -> Any:
        """Return the root mean square of a constraint's singular values, with `rows` weighted."""
        squares, count = self.row_squares(j), size_of(self.images[j])
        xp = numpy_for(squares, rows)
        mean = xp.mean(squares if rows is None else squares * ravel(rows))
        return xp.sqrt(mean * count / min(count, self.size))

    def matrix(self, j: int) -> Any:
        """Return a term's operator as a matrix, or as a vector or a number if it is diagonal."""
        return self.remember(("matrix", j), lambda: self._matrix(self.ops[j]))

    def has_matrix(self, j: int) -> bool:
        """Tell whether :meth:`matrix` is certain to be all there is to a term's operator.

        On complex arrays an operator may be linear over the reals only, as the real part is.
        """
        op = self.ops[j]
        if isinstance(op, Dense | Diagonal) or self.x.dtype.kind != "c":
            return True
        if is_traced(op):
            return False
        turned = self.remember(("turned matrix", j), lambda: self._tabulate(op, 1j))
        return all(map(_agree, turned.T, 1j * self.matrix(j).T))

    def weights(self, j: int) -> Any:
        """Return the weights of a loss as a vector, or ``None``."""
        form: Any = self.forms[j - len(self.images)] if j >= len(self.images) else None
        if getattr(form, "weights", None) is None:
            return None
        return _spread(form.weights, form.target).real

    def is_hermitian(self, j: int) -> bool:
        """Tell whether a term's operator is itself the normal operator."""
        return j >= len(self.images) and isinstance(self.forms[j - len(self.images)], Hermitian)

    def profile(self, j: int, weights: Any = None, ndims: int | None = None) -> Profile:
        """Return the profile of a term's normal operator.

        Args:
            j: The term.
            weights: The weights of its rows: :meth:`rows`, :meth:`weights` or ``None``.
            ndims: Number of trailing axes along which to look for shift invariance. By default all.
        """
        ndims = ndims or len(self.x.shape)
        key = "profile", j, weights is None, ndims
        return self.remember(key, lambda: self._profile(j, _flat(weights), ndims))

    def impulse_symbol(self, j: int, ndims: int) -> Any:
        """Return the symbol that SCICO's FFT solvers take a term's unweighted operator to have."""
        profile = self.profile(j, None, ndims)
        if profile.is_circulant and profile.proved:
            return profile.symbol
        key = "impulse", j, ndims
        return self.remember(key, lambda: self._symbol(self._response(j, 1, ndims), ndims))

    def direction(self, k: int) -> np.ndarray:
        """Return the `k`-th of a fixed series of random vectors, with entries of the order of 1."""
        return self.remember(("direction", k), lambda: _random(k, self.size, self.real))

    def image(self, j: int, k: int) -> Any:
        """Return a term's operator applied to a :meth:`direction`."""
        return self.remember(("image", j, k), lambda: self._apply(j, self.direction(k)))

    def _apply(self, j: int, vector: Any) -> Any:
        return self.ops[j](on_device(unravel(vector, self.x)))

    def _back(self, j: int, vector: Any) -> Any:
        """Finish applying a term's normal operator, given the image as a vector."""
        if self.is_hermitian(j):
            return vector
        return ravel(self.ops[j].adjoint(on_device(unravel(vector, self.image(j, 0)))))

    def _response(self, j: int, weights: Any, ndims: int) -> Any:
        """Return the normal operator's response to a central impulse, moved to the origin."""
        impulse = np.zeros(self.x.shape, self.real)
        impulse[(..., *(n // 2 for n in impulse.shape[-ndims:]))] = 1
        response = self._back(j, ravel(self._apply(j, impulse.ravel())) * weights)
        return numpy_for(response).fft.ifftshift(
            response.reshape(impulse.shape), tuple(range(-ndims, 0))
        )

    def _matrix(self, op: Linear) -> Any:
        xp = numpy_for(op)
        if isinstance(op, Diagonal):
            return xp.asarray(op.values) if op.is_number else _spread(op.values, self.x)
        if isinstance(op, Dense):
            return xp.asarray(op.matrix)
        return self._tabulate(op, 1)

    def _tabulate(self, op: Linear, factor: complex) -> Any:
        """Return the images of all unit vectors times `factor`, as columns."""

        def column(unit: Any) -> Any:
            return ravel(op(on_device(unravel(unit * factor, self.x))))

        units = np.eye(self.size, dtype=self.real)
        return (jax.vmap(column)(units) if is_traced(op) else np.array([*map(column, units)])).T

    def _row_squares(self, j: int) -> Any:
        op = self.ops[j]
        if isinstance(op, Invariant):
            return self.profile(j).mean * self.size / size_of(self.images[j])
        if j in self._responses:
            return self._responses[j]().flat[0] * self.size / size_of(self.images[j])
        if isinstance(op, Diagonal):
            return abs(self.matrix(j)) ** 2
        if isinstance(op, Dense):
            squares = (abs(self.matrix(j)) ** 2).sum(axis=1)
            return squares if len(self.x.shape) == 1 else squares.mean()
        return _squares(lambda k: ravel(self.image(j, k)), self.size)

    def _profile(self, j: int, weights: Any, ndims: int) -> Profile:
        op, hermitian = self.ops[j], self.is_hermitian(j)
        xp, w = numpy_for(op, weights), 1 if weights is None else weights
        if isinstance(op, Diagonal):
            diagonal = self.matrix(j).real if hermitian else abs(self.matrix(j)) ** 2 * w
            even = xp.ndim(diagonal) == 0 or (xp is np and bool(np.ptp(diagonal) == 0))
            mean = xp.mean(diagonal).astype(self.real)
            return Profile(
                mean, mean if even else diagonal.astype(self.real), mean, True, even, True
            )
        if isinstance(op, Dense) and len(self.x.shape) == 1:
            matrix = self.matrix(j)
            diagonal = xp.diag(matrix).real if hermitian else (abs(matrix.T) ** 2 * w).sum(axis=1)
            mean = diagonal.mean().astype(self.real)
            return Profile(mean, diagonal.astype(self.real), mean, False, False)
        if isinstance(op, Invariant) and weights is None and not hermitian and ndims == self.x.ndim:
            symbol = op.symbol(self.x).astype(self.real)
            mirrored = symbol[..., 1 : 1 + self.x.shape[-1] - symbol.shape[-1]]  # if x is real
            mean = ((symbol.sum() + mirrored.sum()) / self.size).astype(self.real)
            return Profile(mean, mean, symbol, False, op.circular, True)
        if weights is None and not hermitian and self._is_convolution(j, ndims):
            response = self._response(j, 1, ndims)
            mean = response[(..., *[0] * ndims)].real.mean().astype(self.real)
            return Profile(mean, mean, self._symbol(response, ndims), False, True, True)
        if j in self._responses:
            response = self._responses[j]() * xp.mean(w)
            mean, symbol = (
                response.ravel()[0].astype(self.real),
                self._symbol(_fade(response), ndims),
            )
            return Profile(mean, mean, symbol, False, False)
        return self._probe(j, w, ndims)

    def _is_convolution(self, j: int, ndims: int) -> bool:
        """Tell whether a term's type makes it a circular convolution along the last axes alone."""
        op = self.ops[j]
        if isinstance(op, Differences):
            return op.circular and min(op.axes) >= self.x.ndim - ndims
        return self._convolutions.get(j) == ndims

    def _probe(self, j: int, w: Any, ndims: int) -> Profile:
        hermitian, xp = self.is_hermitian(j), numpy_for(self.image(j, 0), w)
        count = _MANY_PROBES if self.size < _SMALL else _FEW_PROBES
        v = np.stack([self.direction(k) for k in range(count)])
        images = xp.stack([ravel(self.image(j, k)) for k in range(count)])
        mean = xp.mean(images.real * v) if hermitian else xp.mean(abs(images) ** 2 * w)
        mean = (mean * images.shape[1] / self.size / np.mean(v**2)).astype(self.real)
        v, Gv = v[:2], xp.stack([self._back(j, image * w) for image in images[:2]])
        diagonal = ((Gv.real * v).sum(axis=0) / (v**2).sum(axis=0)).astype(self.real)
        is_diagonal = xp is np and _agree(Gv, diagonal * v)
        if is_diagonal:
            even, mean = _agree(diagonal, diagonal.mean()), diagonal.mean()
            return Profile(mean, mean if even else diagonal.clip(0), mean, True, even)

        symbol = mean
        if is_single(self.x):
            shape, response = self.x.shape, self._response(j, w, ndims)
            centre = response[(..., *[0] * ndims)].real.mean()
            symbol = self._symbol(response, ndims)
            actual = self._transform(Gv[0].reshape(shape), ndims)
            probe = self._transform(v[0].reshape(shape), ndims)
            if xp is np and _agree(actual, symbol * probe):
                return Profile(centre, centre, symbol, False, True)
            # One pixel may be masked or weighted unlike the rest, so it gives only the shape.
            shaped = self._symbol(_fade(response), ndims) * (mean / xp.where(centre > 0, centre, 1))
            errors = [xp.linalg.norm(actual - guess * probe) for guess in (shaped, mean)]
            helps = (centre > 0) & (errors[0] < errors[1])
            symbol = xp.where(helps, shaped, mean) if xp is not np or helps else mean

        def column_sample(k: int) -> Any:
            return self._back(j, _random(k, images.shape[1], self.real) * xp.sqrt(w))

        squares = mean if hermitian or xp is not np else _squares(column_sample, self.size)
        diagonal = squares * (mean / squares.mean()) if xp.ndim(squares) else mean
        return Profile(mean, diagonal.astype(self.real), symbol, False, False)

    def _transform(self, array: Any, ndims: int) -> Any:
        fft: Any = jax.numpy.fft if is_traced(array) else scipy.fft
        axes = tuple(range(-ndims, 0))
        if self.x.dtype.kind == "c":
            return fft.fftn(array, axes=axes)
        return fft.rfftn(array.real, axes=axes)

    def _symbol(self, response: Any, ndims: int) -> Any:
        if not is_traced(response):  # its small values matter, so no more round-off is added
            response = response.astype(np.result_type(response, float))
        return self._transform(response, ndims).real.clip(0).astype(self.real)


def _squares(sample: Callable[[int], Any], size: int) -> Any:
    """Estimate the squared norms of rows from their products with random vectors.

    They are returned one by one only if they differ by much more than the estimate's own noise.
    """
    squares = [abs(sample(k)) ** 2 for k in range(_MANY_PROBES if size < _SMALL else _FEW_PROBES)]
    mean: Any = sum(squares) / len(squares)
    if is_traced(mean) or not _is_uneven(mean, len(squares)):
        return mean.mean()
    squares += [abs(sample(k)) ** 2 for k in range(len(squares), _MANY_PROBES)]
    mean = sum(squares) / len(squares)
    return mean if _is_uneven(mean, len(squares)) else mean.mean()


def _is_uneven(squares: np.ndarray, probes: int) -> bool:
    some = squares[:: 2 * (len(squares) // 4096) + 1]
    some = some[some > _NEGLIGIBLE_ROW * squares.max()]
    if not some.size:
        return False
    low, middle = np.quantile(some, [0.2, 0.5])
    noise = 3 if probes < _MANY_PROBES else 1
    return bool(squares.max() > 30 * noise * middle or middle > 10 * noise * low)


def _fade(response: Any) -> Any:
    """Fade out a point response that would wrap around, such as a projector's star of lines.

    The window also keeps the transform positive between a projector's views.
    """
    radius = np.sqrt(sum(np.ix_(*(np.fft.fftfreq(n) ** 2 for n in response.shape))))
    size = abs(response)
    wide = (size * (radius > 0.25)).max() > 1e-5 * size.max()
    return numpy_for(response).where(wide, response * np.maximum(1 - 2 * radius, 0) ** 2, response)


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    return bool(np.linalg.norm(a - b) <= 30 * np.finfo(a.dtype).eps * np.linalg.norm(a))


def _random(seed: int, size: int, dtype: Any) -> np.ndarray:
    """Draw numbers of mean square 1 that are neither near zero nor likely to cancel."""
    values = np.random.default_rng(seed).random(size, np.float32) * 2 - 1
    return ((values + np.copysign(np.float32(0.5), values)) / np.float32(13 / 12) ** 0.5).astype(
        dtype
    )


def _flat(weights: Any) -> Any:
    return None if weights is None else ravel(weights)


def _spread(values: Any, like: Any) -> Any:
    """Broadcast an array or a BlockArray to the shapes of `like`, as one vector."""
    xp, shapes = numpy_for(values), [leaf.shape for leaf in jax.tree.leaves(like)]
    leaves = jax.tree.leaves(values)
    leaves = leaves * len(shapes) if len(leaves) == 1 else leaves
    return ravel([xp.broadcast_to(xp.asarray(v), s) for v, s in zip(leaves, shapes, strict=True)])
