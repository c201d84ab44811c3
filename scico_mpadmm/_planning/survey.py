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
from .._steps.invariant import Differences, Invariant
from .._steps.terms import Dense, Diagonal, Form, Hermitian, LeastSquares, Linear
from .._steps.transforms import Symbol, terms_of
from .._trees import (
    cast,
    hollow,
    magnitudes,
    numpy_for,
    ravel,
    real_type,
    same,
    size_of,
    total,
    unravel,
)
from .._types import Array, PyTree, Vector, Weight
from . import probes
from .probes import Prober, Profile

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
    ) -> None:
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
        self.direction = cache(partial(probes.random_vector, size=self.size, dtype=self.real))
        self._probers = [
            Prober(op, self.x, self.is_hermitian(j), self.direction)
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

    def rows(self, j: int) -> Vector | None:
        """Return the weights that even out a constraint's rows, or ``None`` if they are even."""
        return self.remember(("rows", j), lambda: self._evening(j))

    def gain(self, j: int, rows: Vector | None = None) -> Array:
        """Return the root mean square of a constraint's singular values, with `rows` weighted."""
        squares = self._row_squares(j)
        if rows is not None:
            squares = squares * ravel(rows)
        count = size_of(self.images[j])
        xp = numpy_for(squares)
        return xp.sqrt(xp.mean(squares) * count / min(count, self.size))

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
            return all(map(probes.agree, self._probers[j].matrix(1j).T, 1j * self.matrix(j).T))

        return self.remember(("has matrix", j), commutes_with_i)

    def data_size(self) -> int:
        """Count the data of the functional's least-squares terms."""
        forms = self._forms.values()
        return size_of([form.target for form in forms if isinstance(form, LeastSquares)])

    def weights(self, j: int) -> Array | None:
        """Return the weights of a loss as a vector, or ``None``."""
        form = self._forms.get(j)
        if not isinstance(form, LeastSquares) or form.weights is None:
            return None
        return _spread(form.weights, form.target).real

    def is_weighted(self, j: int) -> bool:
        """Tell whether a loss may have weights other than 1."""
        weights = self.weights(j)
        return weights is not None and (is_traced(weights) or bool((weights != 1).any()))

    def is_hermitian(self, j: int) -> bool:
        """Tell whether a term's operator is itself the normal operator."""
        return isinstance(self._forms.get(j), Hermitian)

    def profile(self, j: int, weights: Vector | None = None, ndims: int | None = None) -> Profile:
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
            return probes.symbol_of(self._probers[j].response(1, ndims), self.x, ndims)

        return self.remember(("impulse", j, ndims), measure)

    def _matrix(self, j: int) -> Array:
        op = self.ops[j]
        if isinstance(op, Dense):
            return numpy_for(op).asarray(op.matrix)
        if not isinstance(op, Diagonal):
            return self._probers[j].matrix()
        if op.is_number:
            return numpy_for(op).asarray(op.values)
        return _spread(op.values, self.x)

    def _row_squares(self, j: int) -> Array:
        """Return the squared norms of a constraint's rows: a vector, or their mean if even."""
        op = self.ops[j]
        response = self._hints[j].response
        count = size_of(self.images[j])

        def measure() -> Array:
            if isinstance(op, Invariant):
                return self.profile(j).mean * self.size / count
            if response:
                return response().flat[0] * self.size / count
            if isinstance(op, Diagonal):
                return magnitudes(self.matrix(j)) ** 2
            if isinstance(op, Dense):
                squares = (magnitudes(self.matrix(j)) ** 2).sum(axis=1)
                return squares if len(self.x.shape) == 1 else squares.mean()
            return self._probers[j].row_squares()

        return self.remember(("row squares", j), measure)

    def _evening(self, j: int) -> Vector | None:
        """Return the geometric mean of the rows' squared norms, over each one."""
        squares = self._row_squares(j)
        xp = numpy_for(squares)
        if xp.ndim(squares) == 0:
            return None
        counts = squares > probes.NEGLIGIBLE_ROW * squares.max()
        uneven = squares.max() > _UNEVEN * xp.where(counts, squares, np.inf).min()
        if xp is np and not uneven:
            return None
        logs = xp.log(xp.where(counts, squares, 1))
        middle = logs.sum() / xp.maximum(counts.sum(), 1)
        weights = xp.exp(xp.where(counts & uneven, middle - logs, 0))
        return unravel(held_constant(weights), self.images[j], self.real)

    def _profile(self, j: int, weights: Vector | None, ndims: int) -> Profile:
        op = self.ops[j]
        factors = 1 if weights is None else ravel(weights)
        if isinstance(op, Diagonal):
            return self._of_diagonal(j, factors)
        if isinstance(op, Dense) and len(self.x.shape) == 1:
            return self._of_matrix(j, factors)
        is_bare = weights is None and not self.is_hermitian(j)
        if is_bare and isinstance(op, Invariant) and ndims == self.x.ndim:
            return self._of_invariant(op)
        if is_bare and self._is_convolution(j, ndims):
            response = self._probers[j].response(1, ndims)
            mean = probes.at_origin(response, ndims).astype(self.real)
            symbol = probes.symbol_of(response, self.x, ndims)
            return Profile(mean, mean, symbol, is_circulant=True, proved=True)
        if known_response := self._hints[j].response:
            response = known_response() * numpy_for(op, factors).mean(factors)
            mean = response.ravel()[0].astype(self.real)
            return Profile(mean, mean, probes.symbol_of(probes.faded(response), self.x, ndims))
        return self._probers[j].profile(factors, ndims)

    def _of_diagonal(self, j: int, factors: Array | int) -> Profile:
        values = self.matrix(j)
        diagonal = values.real if self.is_hermitian(j) else magnitudes(values) ** 2 * factors
        mean = diagonal.mean().astype(self.real)
        even = diagonal.ndim == 0 or (not is_traced(diagonal) and bool(np.ptp(diagonal) == 0))
        if even:
            return Profile(mean, mean, mean, is_diagonal=True, is_circulant=True, proved=True)
        return Profile(
            mean,
            probes.compact(diagonal.astype(self.real), self.x),
            mean,
            is_diagonal=True,
            proved=True,
        )

    def _of_matrix(self, j: int, factors: Array | int) -> Profile:
        matrix = self.matrix(j)
        if self.is_hermitian(j):
            diagonal = matrix.diagonal().real
        else:
            diagonal = (magnitudes(matrix.T) ** 2 * factors).sum(axis=1)
        mean = diagonal.mean().astype(self.real)
        return Profile(mean, diagonal.astype(self.real), mean)

    def _of_invariant(self, op: Invariant) -> Profile:
        def mean_of(term: Array) -> Array:
            line = term.reshape(-1, term.shape[-1]).mean(axis=0)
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


def _spread(values: Weight, like: Vector) -> Array:
    """Broadcast an array or a BlockArray to the shapes of `like`, as one vector."""
    xp = numpy_for(values)
    shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
    leaves = jax.tree.leaves(values)
    if len(leaves) == 1:
        leaves *= len(shapes)
    return ravel([xp.broadcast_to(xp.asarray(v), s) for v, s in zip(leaves, shapes, strict=True)])
