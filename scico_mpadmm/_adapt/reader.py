"""From SCICO's operators and quadratic functionals to the records that the steps work on.

Matrices, diagonals and quadratic losses are read directly, since their arrays are all there is to
them. Every other operator is traced.
"""

from collections.abc import Callable

import jax
import numpy as np
from scico import functional, linop, loss
from scico.functional import Functional
from scico.linop import LinearOperator

from .._control import is_outermost, is_traced
from .._methods import inherits
from .._quadratic import Quadratic
from .._sharding import Layout, hollow
from .._steps.terms import Form, Hermitian, LeastSquares, Linear, Mapped, Sign
from .._tracing.part import Part, Plain, Request
from .._tracing.parts import Parts
from .._tracing.vetting import Mode
from .._trees import is_single, numpy_for, owned
from .._types import Scalar, Vector
from . import adjoints, internals, operators, projectors
from .functionals import is_linear_loss, is_zero

_Application = Callable[[LinearOperator, Vector], Vector]


class Reader:
    """Reads the objects of one solver, and keeps their traces. A copy of it starts with none.

    Args:
        trusting: Whether the user has promised that their code is free of side effects.

    Attributes:
        parts: The traces.
        substitutes: Whether faster forms take the place of SCICO's operators.
    """

    def __init__(self, trusting: bool = False) -> None:
        mode = Mode(
            trusting, rebuilders=internals.REBUILDERS, self_contained=internals.SELF_CONTAINED
        )
        self.parts = Parts(mode)
        self.substitutes = False
        self._doubts_adjoints = False

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return Reader, (self.parts.mode.trusting,)

    @property
    def layout(self) -> Layout:
        """How the problem's arrays are divided among devices."""
        return self.parts.mode.layout

    @layout.setter
    def layout(self, layout: Layout) -> None:
        self.parts.mode = self.parts.mode._replace(layout=layout)
        self._choose_kernels()

    @property
    def transformed(self) -> bool:
        """Whether the problem has been met inside one of JAX's transformations."""
        return self.parts.mode.transformed

    @property
    def must_compile(self) -> bool:
        """Whether plain Python in the iteration would be an error."""
        return self.parts.mode.trusting or not is_outermost()

    def configure(
        self, substitutes: bool, can_unroll: bool = False, doubts_adjoints: bool = False
    ) -> None:
        """Say how to read from now on.

        Args:
            substitutes: Whether faster forms may take the place of SCICO's operators.
            can_unroll: Whether plain Python can run even inside JAX's transformations.
            doubts_adjoints: Whether an operator's own adjoint must be tested before it is used.
        """
        self.substitutes = substitutes
        self.parts.mode = self.parts.mode._replace(can_unroll=can_unroll)
        self._doubts_adjoints = doubts_adjoints
        self._choose_kernels()

    def _choose_kernels(self) -> None:
        """Ours would gather a sharded array, where JAX can divide the work of SCICO's."""
        wanted = self.substitutes and not self.layout.models
        substitute = projectors.substitute if wanted else None
        self.parts.mode = self.parts.mode._replace(substitute=substitute)

    def enter_transformation(self) -> None:
        """Make all traces from now on fit for differentiation."""
        self.parts.mode = self.parts.mode._replace(transformed=True)

    def operator(self, name: str, op: LinearOperator, x: Vector) -> Linear:
        """Return an operator that takes arrays like `x`. The user knows it by `name`."""
        if known := operators.as_array(op, x):
            return known
        if self.substitutes and (invariant := operators.closed_form(op, x, self.layout)):
            return invariant
        apply, adjoint = self._applications(op)
        forward = self.parts.part(Request(name, op, apply, (x,)))
        image = _image_like(forward, op, self.layout)
        backward = self.parts.part(Request(f"the adjoint of {name}", op, adjoint, (image,)))
        if self._is_wrong(op, forward, backward, x):
            label = f"the derived adjoint of {name}"
            derived = self.parts.part(Request(label, op, adjoints.derived, (image,)))
            if isinstance(derived, Part):
                return Mapped(forward, derived)
        return Mapped(forward, backward)

    def image_like(self, name: str, op: LinearOperator, x: Vector) -> Vector:
        """Return zeros like the result of `op` on `x`, without applying it."""
        return _image_like(_forward(self.operator(name, op, x)), op, self.layout)

    def is_linear(self, name: str, op: LinearOperator, x: Vector) -> bool:
        """Tell whether `op` is linear, as far as its class says so and the user's code shows it."""
        if not isinstance(op, LinearOperator):
            return False
        forward = _forward(self.operator(name, op, x))
        if isinstance(forward, Part) and self.parts.is_users(forward):
            return adjoints.may_be_linear(forward, x)
        return True

    def forms(
        self, name: str, f: Functional, x: Vector, scale: Scalar = 1.0
    ) -> tuple[Form, ...] | None:
        """Return the quadratics that `scale` times `f` is the sum of, or ``None`` if it is none."""
        if is_zero(f):
            return ()
        if type(f) is functional.ScaledFunctional:
            return self.forms(name, f.functional, x, scale * _number(f.scale))
        if type(f) is internals.FunctionalSum:
            first = self.forms(f"{name}.functional1", f.functional1, x, scale)
            second = self.forms(f"{name}.functional2", f.functional2, x, scale)
            if first is None or second is None:
                return None
            return first + second
        if inherits(f, functional.SquaredL2Norm, "__call__"):
            return (LeastSquares(Sign(1.0), 2 * scale, None, None),)
        if inherits(f, Quadratic, "__call__"):
            return (Hermitian(self.operator(f"{name}.Q", f.Q, x), scale, owned(f.q)),)
        if inherits(f, loss.SquaredL2Loss, "__call__") and is_linear_loss(f):
            return self.least_squares(name, f, x, scale)
        return None

    def least_squares(
        self, name: str, f: loss.SquaredL2Loss, x: Vector, scale: Scalar = 1.0
    ) -> tuple[LeastSquares] | None:
        """Return the quadratic that SCICO's solvers take a ``SquaredL2Loss`` for.

        There is none if its operator is not linear, or if the result is repeated to fit the data.
        """
        weights = None if type(f.W) is linop.Identity else owned(f.W.diagonal)
        label = f"{name}.A"
        target = _broadcast(owned(f.y), weights, self.image_like(label, f.A, x))
        if target is None or not self.is_linear(label, f.A, x):
            return None
        op = self.operator(label, f.A, x)
        return (LeastSquares(op, 2 * scale * _number(f.scale), weights, target),)

    def _applications(self, op: LinearOperator) -> tuple[_Application, _Application]:
        """Return the functions of `op` to trace for it and for its adjoint."""
        if self.substitutes and projectors.needs_a_loop(op):
            return projectors.project_views, projectors.back_project_views
        if internals.builds_its_adjoint(op):
            return applied, adjoints.transposed
        return applied, adjoints.own

    def _is_wrong(
        self, op: LinearOperator, forward: Part | Plain, backward: Part | Plain, x: Vector
    ) -> bool:
        """Tell whether an adjoint that there is reason to doubt fails its test."""
        is_suspect = self.substitutes and internals.may_omit_conjugation(op)
        if not (self._doubts_adjoints or is_suspect) or isinstance(forward, Plain):
            return False
        is_known = projectors.point_response(op, substituting=True) is not None
        return not (is_known or adjoints.is_adjoint(forward, backward, x))


def applied(function: Callable[[Vector], Vector], x: Vector) -> Vector:
    """Call `function`. A trace is that of a function of its owner, and this one is the simplest."""
    return function(x)


def _forward(op: Linear) -> object:
    return op.forward if isinstance(op, Mapped) else None


def _broadcast(data: Vector, weights: Vector | None, image: Vector) -> Vector | None:
    """Return the data in the shape of `image`, or ``None`` if they or their weights are larger."""
    arrays = jax.tree.leaves((data, weights, image))
    if not is_single(image) or not is_single(data):
        return data
    if np.broadcast_shapes(*(array.shape for array in arrays)) != image.shape:
        return None
    return data if data.shape == image.shape else numpy_for(data).broadcast_to(data, image.shape)


def _image_like(forward: object, op: LinearOperator, layout: Layout) -> Vector:
    if not isinstance(forward, Part):
        return layout.hollow(op.output_shape, op.output_dtype)
    leaves = hollow(forward.outputs)
    is_one_array = jax.tree_util.treedef_is_leaf(forward.structure)
    if layout.mesh is not None and not is_one_array:
        leaves = layout.placed(leaves)
    return jax.tree.unflatten(forward.structure, leaves)


def _number(scale: Scalar) -> Scalar:
    if is_traced(scale):
        return scale
    return float(np.asarray(scale).real.item())
