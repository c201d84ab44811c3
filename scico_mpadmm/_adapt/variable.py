"""The variables of a problem: as the user's objects state them, and as our records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scico import linop, loss
from scico.functional import Functional
from scico.linop import LinearOperator

from .._kernels.response import EVEN_PROJECTORS
from .._sharding import mapped_on_host
from .._steps.terms import Form, Linear, Sign
from .._tracing.domain import Continued, continued
from .._tracing.elementwise import acts_by_element
from .._tracing.part import Part, Plain, Request
from .._trees import is_single, real_type, size_of
from .._types import PyTree, Vector
from . import functionals, functions, projectors
from .attached import Attached
from .operators import FilterBank, convolved_axes, filter_bank
from .reader import Reader, applied

_SINGLE = np.float32, np.complex64


class Hint(NamedTuple):
    """What the type of an operator tells, beyond its record.

    Attributes:
        response: Returns the point response of its normal operator in closed form.
        convolved_axes: Along how many trailing axes it is a circular convolution.
        is_even: Whether the sizes of its columns are not worth probing.
    """

    response: Callable[[], np.ndarray] | None = None
    convolved_axes: int | None = None
    is_even: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Variable:
    """x or a z, with its functional and operators. Each is read when it is first asked for.

    Its *terms* are the constraints, and then the quadratics of its functional.

    Attributes:
        reader: The solver's reader.
        is_x: Whether it is x.
        value: Its current value.
        f: Its functional, or ``None``.
        f_name: What the user knows that by.
        operators: Its operators by the names that the user knows. A z_j of SCICO's form has none:
            its operator is minus the identity.
        images: Arrays like the results of its operators.
        solver: The solver given for its step.
    """

    reader: Reader
    is_x: bool
    value: Vector
    f: Functional
    f_name: str
    operators: dict[str, LinearOperator]
    images: Sequence[Vector]
    solver: Attached | None = None

    @property
    def is_split(self) -> bool:
        """Whether it is a z_j of SCICO's form, whose step in SCICO is its functional's prox."""
        return not self.operators

    @property
    def is_denoiser(self) -> bool:
        """Whether its functional has no value, so that the penalty is part of the model."""
        return self.f is not None and not self.f.has_eval

    @cached_property
    def ops(self) -> list[Linear]:
        """Its operators."""
        if self.is_split:
            return [Sign(-1.0)]
        return [self.reader.operator(name, op, self.value) for name, op in self.operators.items()]

    @cached_property
    def not_linear(self) -> list[str]:
        """The names of those of its operators that are not linear."""
        named = self.operators.items()
        return [name for name, op in named if not self.reader.is_linear(name, op, self.value)]

    @property
    def is_quadratic(self) -> bool:
        """Whether the functional is the sum of `forms`, and not only taken for it by a solver."""
        return self._own_forms is not None

    @cached_property
    def forms(self) -> tuple[Form, ...] | None:
        """The quadratics that the functional is the sum of, or that a given solver takes it for."""
        given = self.solver is not None and not self.solver.by_default
        if (
            given
            and not self.is_quadratic
            and functionals.is_linear_loss(self.f, loss.SquaredL2Loss)
        ):
            return self.reader.least_squares(self.f_name, self.f, self.value)
        return self._own_forms

    @cached_property
    def _own_forms(self) -> tuple[Form, ...] | None:
        return self.reader.forms(self.f_name, self.f, self.value)

    @cached_property
    def kinds(self) -> set[type]:
        """The classes of the functional and of those that it is made of."""
        return {type(member) for member in functionals.members(self.f)}

    def sources(self) -> list[LinearOperator | None]:
        """Return the user's operator of each term, as far as there is one."""
        sources = list(self.operators.values()) or [None]
        if len(self.forms or ()) == 1:
            sources.append(getattr(functionals.unscaled(self.f), "A", None))
        return sources

    def in_single(self) -> list[str]:
        """Name those of its operators, and of its loss, that work in single precision."""
        named = dict(self.operators)
        if self.data() is not None:
            named[f"{self.f_name}.A"] = functionals.unscaled(self.f).A
        return [name for name, op in named.items() if np.dtype(op.input_dtype) in _SINGLE]

    def hints(self) -> dict[int, Hint]:
        """Return those of each term that has a source."""
        return {
            j: Hint(
                projectors.point_response(op, self.reader.substitutes),
                convolved_axes(op, self.value),
                type(op) in EVEN_PROJECTORS,
            )
            for j, op in enumerate(self.sources())
        }

    def convolved_axes(self) -> int | None:
        """Return the fewest axes along which any of the operators is a circular convolution."""
        counts = [op.ndims for op in self.sources() if isinstance(op, linop.CircularConvolve)]
        return min(counts, default=None)

    def filter_bank(self) -> tuple[int, FilterBank] | None:
        """Return a sum of convolutions and its term, where SCICO's block solvers would have it."""
        if len(self.forms or ()) > 1:
            return None
        sources = self.sources()
        term = len(sources) - 1 if self.forms else 0
        bank = filter_bank(sources[term], self.value)
        return None if bank is None else (term, bank)

    def data(self) -> Vector | None:
        """Return the data of the functional, if it is a loss with a linear operator."""
        f = functionals.unscaled(self.f)
        return f.y if functionals.is_linear_loss(f) else None

    @property
    def has_prox(self) -> bool:
        """Whether the functional has one. A loss has none if A x is repeated to fit its data."""
        data = self.data()
        fits = data is None or size_of(data) <= functionals.unscaled(self.f).A.output_size
        return functionals.has_prox(self.f) and fits

    def has_linear_loss(self) -> bool:
        """Tell whether the operator of that loss, if there is one, is linear as it claims."""
        f = functionals.unscaled(self.f)
        return self.data() is None or self.reader.is_linear(f"{self.f_name}.A", f.A, self.value)

    def data_operator(self) -> Linear | None:
        """Return the operator of that loss, unless it is the identity."""
        f = functionals.unscaled(self.f)
        if not functionals.is_linear_loss(f) or type(f.A) is linop.Identity:
            return None
        return self.reader.operator(f"{self.f_name}.A", f.A, self.value)

    def evaluation(self) -> Part | Plain:
        """Return the value of the functional, as a function."""
        name = f"the value of {self.f_name}"
        return self.reader.parts.part(Request(name, self.f, applied, (self.value,), counted=True))

    def slope(self) -> Part | Plain:
        """Return the value and the gradient of the functional, as a function."""
        traced = self._differentiable()
        owner = traced if isinstance(traced, Part) else self.f
        name = f"the gradient of {self.f_name}"
        return self.reader.parts.part(Request(name, owner, functions.slope, (self.value,)))

    def domain(self) -> Continued | None:
        """Return the functional's continuation beyond the edges of its domain, if any are known."""
        return continued(self._differentiable())

    def prox(self, by_row: bool = False) -> Part | Plain:
        """Return the functional's prox, with one step or, if `by_row`, a step for each element."""
        name = f"the prox of {self.f_name}"
        like: PyTree = np.zeros(())
        if by_row:
            name += ", row by row,"
            like = self.value
        one = np.ones((), real_type(self.value))
        step = mapped_on_host(lambda leaf: np.broadcast_to(one, leaf.shape), like)
        examples = self.value, step, self.value
        return self.reader.parts.part(Request(name, self.f, functions.prox, examples, counted=True))

    def prox_calls_users_code(self) -> bool:
        """Tell whether it did when it was last read, as SCICO's may if it holds a function."""
        parts = self.reader.parts
        return parts.is_users(parts.last(f"the prox of {self.f_name}", self.f))

    def row_groups(self) -> tuple[int, ...] | None:
        """Return the axes along which the prox mixes elements, or ``None`` if that is not known.

        For all but the l2,1 norm, it is read from the trace whether there are none.
        """
        if functionals.is_l21_norm(self.f):
            axes = np.ravel(functionals.unscaled(self.f).l2_axis).tolist()
            return tuple(axes) if is_single(self.value) else None
        even = self.reader.parts.last(f"the prox of {self.f_name}", self.f) or self.prox()
        if isinstance(even, Plain):
            return None
        by_row = self.prox(by_row=True)
        return () if isinstance(by_row, Part) and acts_by_element(by_row) else None

    def subproblem_slope(self, per_row: bool) -> Part | Plain:
        """Return the whole subproblem's value and gradient, by differentiating the operators."""
        real = real_type(self.value)
        weights = [np.zeros(image.shape if per_row else (), real) for image in self.images]
        owner = self.f, *self.operators.values()
        examples = self.value, list(self.images), weights
        name = f"the objective in {self.f_name}"
        return self.reader.parts.part(Request(name, owner, functions.subproblem_slope, examples))

    def users_function(self, name: str, function: Callable[[Vector], Vector]) -> Part | Plain:
        """Return one of the user's functions of this variable."""
        return self.reader.parts.part(Request(name, function, applied, (self.value,)))

    def _differentiable(self) -> Part | Plain:
        name = f"the value of {self.f_name}, to be differentiated,"
        request = Request(name, self.f, applied, (self.value,), differentiable=True)
        return self.reader.parts.part(request)


class Statement(NamedTuple):
    """A problem in the general form.

    Attributes:
        x: The variable x.
        z: One z with all operators, or one for each.
        c: The right-hand sides, or ``None`` for zero.
        per_row: Whether each row is a constraint of its own.
    """

    x: Variable
    z: Sequence[Variable]
    c: Sequence[Vector] | None = None
    per_row: bool = False

    @property
    def variables(self) -> list[Variable]:
        """x, and then each z."""
        return [self.x, *self.z]

    def unread(self) -> Statement:
        """Return the statement with nothing read yet."""
        return self._replace(x=replace(self.x), z=[replace(z) for z in self.z])

    def denoisers(self) -> np.ndarray:
        """Return which penalties are part of the model, as they belong to a denoiser."""
        return self.by_constraint([variable.is_denoiser for variable in self.variables])

    def by_constraint(self, flags: Sequence[bool]) -> np.ndarray:
        """Spread a flag for each variable over the constraints that it takes part in."""
        x_flag, *z_flags = flags
        counts = [size_of(z.images) if self.per_row else len(z.images) for z in self.z]
        return np.repeat(z_flags, counts) | x_flag
