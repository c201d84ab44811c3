"""Measuring the operators of a subproblem: the sizes of their rows, and their structure.

Matrices, diagonals and convolutions are known by their types. Any other operator is probed.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np

from .._adapt.variable import Hint
from .._control import at_once, held_constant, is_traced
from .._core.state import Rows
from .._elements import Elements
from .._noise import random_vector
from .._sharding import WHOLE, Layout, hollow, on_host
from .._steps.exchange import Axes, ffts_may_hang
from .._steps.invariant import Differences, Invariant
from .._steps.terms import Dense, Diagonal, Form, Hermitian, LeastSquares, Linear
from .._steps.transforms import Symbol, Transform, last_axes, terms_of
from .._trees import cast, is_single, magnitudes, numpy_for, ravel, real_type, same, size_of, total
from .._types import Array, PyTree, Vector, Weight
from . import probes
from .probes import ByRow, Prober, Profile
from .responses import Spectra, at_origin, faded

T = TypeVar("T")

_UNEVEN = 30  # the ratio of squared norms beyond which evening out the rows pays


class Survey:
    """Measurements of one subproblem's operators, each made when first needed.

    The *terms* are numbered as in ``Subproblem.forms``: the constraints, then the functional's.

    Args:
        ops: The operators of the constraints.
        forms: The quadratics of the functional, or ``None`` if it is not quadratic.
        x: An array like the variable.
        images: An array like the image of each constraint's operator.
        hints: What the types of some terms' operators tell.
        layout: That of all arrays.

    Attributes:
        ops: The operator of each term.
        terms: Their numbers.
        constraints: The numbers of those that are constraints.
        size: The number of unknowns.
    """

    def __init__(
        self,
        ops: Sequence[Linear],
        forms: Sequence[Form] | None,
        x: Vector,
        images: Sequence[Vector],
        hints: Mapping[int, Hint] | None = None,
        layout: Layout = WHOLE,
    ) -> None:
        self.layout = layout
        self.x, self.images = hollow((x, images))  # as the iterations overwrite the arrays
        self.size = size_of(x)
        self.real = real_type(x)
        self.ops = [*ops, *(form.op for form in forms or ())]
        self.terms = range(len(self.ops))
        self.constraints = range(len(ops))
        self._forms = dict(enumerate(forms or (), len(ops)))
        self._hints = [(hints or {}).get(j, Hint()) for j in self.terms]
        self._subject = _subject(ops, forms, x)
        self._known: dict[Hashable, PyTree] = {}
        #: Returns the k-th of a fixed series of random vectors, with entries of the order of 1.
        self.direction = cache(partial(random_vector, like=self.x, dtype=self.real, layout=layout))
        self._probers = [
            Prober(op, self.x, self.is_hermitian(j), self.direction, layout)
            for j, op in enumerate(self.ops)
        ]

    def holds_for(self, ops: Sequence[Linear], forms: Sequence[Form] | None, x: Vector) -> bool:
        """Tell whether the measurements are those of this subproblem too."""
        types, arrays = _subject(ops, forms, x)
        return types == self._subject[0] and same(arrays, self._subject[1])

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, which holds for as long as the operators stay as they are."""
        if key not in self._known:
            with at_once(), np.errstate(all="ignore"):
                self._known[key] = compute()
        return self._known[key]

    def tidy(self) -> None:
        """Free the probes and their images, which are large. What they showed is kept."""
        self.direction.cache_clear()
        for prober in self._probers:
            prober.tidy()

    @property
    def may_transform(self) -> bool:
        """Whether FFTs would neither gather nor hang, or the user's own operators take them."""
        if not is_single(self.x) or any(hint.convolved_axes for hint in self._hints):
            return True
        is_divided = any(self.layout.spec(self.x.shape))
        would_gather = is_divided and self.transform(last_axes(self.x.ndim)).route is None
        return not (would_gather or ffts_may_hang(self.layout))

    def transform(self, axes: Axes, cosine: bool = False) -> Transform:
        """Return that of the variable along these axes."""
        return Transform.of(axes, self.x.shape, self.layout, cosine)

    def rows(self, j: int) -> Vector | None:
        """Return the weights that even out a constraint's rows, or ``None`` if they are even."""
        return self.remember(("rows", j), lambda: self._evening(j))

    def gain(self, j: int, rows: Vector | None = None) -> Array:
        """Return the root mean square of a constraint's singular values, with `rows` weighted."""
        squares = self._row_squares(j)
        if rows is not None:
            squares = Elements.of(rows) * squares
        count = size_of(self.images[j])
        mean = squares.mean()
        return numpy_for(mean).sqrt(mean * count / min(count, self.size))

    def matrix(self, j: int) -> Array:
        """Return a term's operator as a matrix, or as a vector or a number if it is diagonal."""
        return self.remember(("matrix", j), lambda: self._matrix(j))

    def has_matrix(self, j: int) -> bool:
        """Tell whether :meth:`matrix` is certain to be all there is to a term's operator.

        On complex arrays an operator may be linear over the reals only, as the real part is.
        """
        op = self.ops[j]
        if isinstance(op, Dense | Diagonal) or self.x.dtype.kind != "c":
            return True
        if is_traced(op):
            return False

        def commutes_with_i() -> bool:
            columns = map(Elements.of, self._probers[j].matrix(1j).T)
            return all(map(probes.agree, columns, 1j * self.matrix(j).T))

        return self.remember(("has matrix", j), commutes_with_i)

    def data_size(self) -> int:
        """Count the data of the functional's least-squares terms."""
        forms = self._forms.values()
        return size_of([form.target for form in forms if isinstance(form, LeastSquares)])

    def weights(self, j: int) -> Elements | None:
        """Return the weights of a loss, one for each datum, or ``None``."""
        form = self._forms.get(j)
        if not isinstance(form, LeastSquares) or form.weights is None:
            return None
        return self._spread(form.weights, form.target).real

    def is_weighted(self, j: int) -> bool:
        """Tell whether a loss may have weights other than 1."""
        weights = self.weights(j)
        return weights is not None and (is_traced(weights) or (weights != 1).any())

    def is_hermitian(self, j: int) -> bool:
        """Tell whether a term's operator is itself the normal operator."""
        return isinstance(self._forms.get(j), Hermitian)

    def profile(
        self, j: int, weights: Vector | Elements | None = None, ndims: int | None = None
    ) -> Profile:
        """Return the profile of a term's normal operator.

        Args:
            j: The term.
            weights: The weights of its rows: :meth:`rows`, :meth:`weights` or ``None``.
            ndims: Number of trailing axes along which to look for shift invariance. By default all.
        """
        axes = ndims or len(self.x.shape)
        key = "profile", j, weights is None, axes
        return self.remember(key, lambda: self._profile(j, weights, axes))

    def profiles(self, rows: Rows, ndims: int | None = None) -> list[Profile]:
        """Return that of each term, with these weights of the constraints' rows."""
        weights = [*rows, *map(self.weights, self._forms)]
        return [self.profile(j, weights[j], ndims) for j in self.terms]

    def impulse_symbol(self, j: int, ndims: int) -> Symbol:
        """Return the symbol that SCICO's FFT solvers take a term's unweighted operator to have."""
        profile = self.profile(j, None, ndims)
        if profile.is_circulant and profile.proved:
            return profile.symbol

        def measure() -> Array:
            return self._spectra(ndims).symbol(self._probers[j].response(1, ndims))

        return self.remember(("impulse", j, ndims), measure)

    def _matrix(self, j: int) -> Array:
        op = self.ops[j]
        if isinstance(op, Dense):
            return numpy_for(op).asarray(op.matrix)
        if not isinstance(op, Diagonal):
            return self._probers[j].matrix()
        if op.is_number:
            return numpy_for(op).asarray(op.values)
        return ravel(self._spread(op.values, self.x))

    def _spectra(self, ndims: int) -> Spectra:
        return Spectra(self.transform(last_axes(ndims)), self.x.dtype)

    def _spread(self, values: Weight, like: Vector) -> Elements:
        """Broadcast an array or a BlockArray to the shapes of `like`."""
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(like))
        return Elements.of(self.layout.evaluate(_broadcast, jax.tree.leaves(values), shapes=shapes))

    def _diagonal(self, op: Diagonal) -> Elements | Array:
        if op.is_number:
            return on_host(numpy_for(op).asarray(op.values))
        return self._spread(op.values, self.x)

    def _row_squares(self, j: int) -> Elements | Array:
        """Return the squared norms of a constraint's rows: each, or their mean if even."""
        op = self.ops[j]
        response = self._hints[j].response
        count = size_of(self.images[j])

        def measure() -> Elements | Array:
            if isinstance(op, Invariant):
                return self.profile(j).mean * self.size / count
            if response:
                return response().flat[0] * self.size / count
            if isinstance(op, Diagonal):
                return magnitudes(self._diagonal(op)) ** 2
            if isinstance(op, Dense):
                squares = Elements.of((magnitudes(self.matrix(j)) ** 2).sum(axis=1))
                return squares if len(self.x.shape) == 1 else squares.mean()
            return self._probers[j].row_squares()

        return self.remember(("row squares", j), measure)

    def _evening(self, j: int) -> Vector | None:
        """Return the geometric mean of the rows' squared norms, over each one."""
        squares = self._row_squares(j)
        if not isinstance(squares, Elements):
            return None
        largest = squares.max()
        counts = squares > probes.NEGLIGIBLE_ROW * largest
        uneven = largest > _UNEVEN * counts.each("where", squares, np.inf).min()
        if not is_traced(squares) and not uneven:
            return None
        logs = counts.each("where", squares, 1).each("log")
        number = counts.astype(self.real).sum()
        middle = logs.sum() / numpy_for(number).maximum(number, 1)
        weights = (counts & uneven).each("where", middle - logs, 0).each("exp")
        return held_constant(weights).like(self.images[j], self.real)

    def _profile(self, j: int, weights: Vector | Elements | None, ndims: int) -> Profile:
        op = self.ops[j]
        factors = 1 if weights is None else Elements.of(weights)
        if isinstance(op, Diagonal):
            return self._of_diagonal(j, self._diagonal(op), factors)
        if isinstance(op, Dense) and len(self.x.shape) == 1:
            return self._of_matrix(j, 1 if weights is None else ravel(weights))
        is_bare = weights is None and not self.is_hermitian(j)
        if is_bare and isinstance(op, Invariant) and ndims == self.x.ndim:
            return self._of_invariant(op)
        if is_bare and self._is_convolution(j, ndims):
            response = self._probers[j].response(1, ndims)
            mean = at_origin(response, ndims).astype(self.real)
            symbol = self._spectra(ndims).symbol(response)
            return Profile(mean, mean, symbol, is_circulant=True, proved=True)
        if known_response := self._hints[j].response:
            response = known_response() * Elements.of(factors).mean()
            mean = response.ravel()[0].astype(self.real)
            return Profile(mean, mean, self._spectra(ndims).symbol(faded(response)))
        may_filter = is_single(self.x) and self.may_transform
        spectra = self._spectra(ndims) if may_filter else None
        return self._probers[j].profile(factors, spectra, self._hints[j].is_even)

    def _of_diagonal(self, j: int, values: Elements | Array, factors: ByRow) -> Profile:
        diagonal = values.real if self.is_hermitian(j) else magnitudes(values) ** 2 * factors
        mean = diagonal.mean().astype(self.real)
        if isinstance(diagonal, Elements) and (
            is_traced(diagonal) or diagonal.max() != diagonal.min()
        ):
            compacted = probes.compact(diagonal, self.x)
            return Profile(mean, compacted, mean, is_diagonal=True, proved=True)
        return Profile(mean, mean, mean, is_diagonal=True, is_circulant=True, proved=True)

    def _of_matrix(self, j: int, factors: Array | int) -> Profile:
        matrix = self.matrix(j)
        if self.is_hermitian(j):
            diagonal = matrix.diagonal().real
        else:
            diagonal = (magnitudes(matrix.T) ** 2 * factors).sum(axis=1)
        mean = on_host(diagonal.mean()).astype(self.real)
        return Profile(mean, diagonal.astype(self.real), mean)

    def _of_invariant(self, op: Invariant) -> Profile:
        def mean_of(term: Array) -> Array:
            line = on_host(term.mean(axis=tuple(range(term.ndim - 1))))
            left_out = self.x.shape[-1] - line.size  # of a real x, which mirror those from 1 on
            return numpy_for(line).append(line, line[1 : 1 + left_out]).mean()

        symbol = cast(op.symbol(self.x), self.real)
        mean = total([*map(mean_of, terms_of(symbol))]).astype(self.real)
        return Profile(mean, mean, symbol, is_circulant=op.circular, proved=True)

    def _is_convolution(self, j: int, ndims: int) -> bool:
        """Tell whether a term's type makes it a circular convolution along the last axes alone."""
        op = self.ops[j]
        if isinstance(op, Differences):
            return op.circular and min(op.axes) >= self.x.ndim - ndims
        return self._hints[j].convolved_axes == ndims


def _subject(
    ops: Sequence[Linear], forms: Sequence[Form] | None, x: Vector
) -> tuple[Hashable, PyTree]:
    """Return the types and the arrays that the measurements depend on."""
    curved = [(form.op, form.weights) for form in forms or ()]
    return (x.dtype, x.shape, forms is None), (list(ops), curved)


def _broadcast(arrays: list[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    xp = numpy_for(arrays)
    pairs = zip(arrays * len(shapes) if len(arrays) == 1 else arrays, shapes, strict=True)
    return [xp.broadcast_to(xp.asarray(array), shape) for array, shape in pairs]
