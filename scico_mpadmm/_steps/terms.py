"""Operators and functionals, as records that can be passed to a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._trees import cast, inner, is_single, pytree, total


class Linear:
    """A linear operator."""

    def __call__(self, x: Any) -> Any:
        raise NotImplementedError

    def adjoint(self, y: Any) -> Any:
        """Apply the adjoint."""
        raise NotImplementedError


@pytree
class Mapped(Linear):
    """An operator known only by its action."""

    forward: Callable[[Any], Any]
    backward: Callable[[Any], Any]

    def __call__(self, x: Any) -> Any:
        return self.forward(x)

    def adjoint(self, y: Any) -> Any:
        return self.backward(y)


@pytree
class Diagonal(Linear):
    """Multiplication by a number, or element by element."""

    values: Any

    @property
    def is_number(self) -> bool:
        """Whether it is a multiple of the identity."""
        return is_single(self.values) and jnp.ndim(self.values) == 0

    def __call__(self, x: Any) -> Any:
        return x * self.values

    def adjoint(self, y: Any) -> Any:
        return y * conjugate(self.values)


@pytree
class Dense(Linear):
    """A matrix."""

    matrix: Any

    def __call__(self, x: Any) -> Any:
        return jnp.matmul(self.matrix, x)

    def adjoint(self, y: Any) -> Any:
        return jnp.tensordot(conjugate(y), self.matrix, (0, 0)).conj().T


class Form:
    """A convex quadratic. Its methods work on an image of x, which is linear in x."""

    op: Linear
    scale: Any

    def image(self, x: Any) -> Any:
        """Return the image of `x`."""
        raise NotImplementedError

    def stiffness(self, image: Any) -> Any:
        """Return the Hessian times x."""
        raise NotImplementedError

    def force(self, image: Any) -> Any:
        """Return minus the gradient at x."""
        raise NotImplementedError

    def pull(self) -> Any:
        """Return minus the gradient at zero."""
        raise NotImplementedError

    def dot(self, a: Any, b: Any) -> Any:
        """Return the inner product in the Hessian's metric."""
        raise NotImplementedError

    def descent(self, image: Any, along: Any) -> Any:
        """Return the force at x times a direction, given the image of that."""
        raise NotImplementedError

    def value(self, image: Any) -> Any:
        """Return the value at x."""
        raise NotImplementedError


@pytree
class LeastSquares(Form):
    r""":math:`\frac{s}{2} \| A x - t \|_W^2`, where ``None`` stands for W = I or t = 0."""

    op: Linear
    scale: Any
    weights: Any
    target: Any

    def _weigh(self, v: Any) -> Any:
        weighted = v * self.scale if self.weights is None else v * self.weights * self.scale
        return cast(weighted, v.dtype)

    def _misfit(self, image: Any) -> Any:
        return -image if self.target is None else self.target - image

    def image(self, x: Any) -> Any:
        return self.op(x)

    def stiffness(self, image: Any) -> Any:
        return self.op.adjoint(self._weigh(image))

    def force(self, image: Any) -> Any:
        return self.stiffness(self._misfit(image))

    def pull(self) -> Any:
        return 0.0 if self.target is None else self.stiffness(self.target)

    def dot(self, a: Any, b: Any) -> Any:
        return inner(self._weigh(a), b)

    def descent(self, image: Any, along: Any) -> Any:
        return self.dot(self._misfit(image), along)

    def value(self, image: Any) -> Any:
        return self.dot(*[self._misfit(image)] * 2) / 2


@pytree
class Hermitian(Form):
    r""":math:`s \, (\frac{1}{2} x^H Q x + q^H x)`. The image of x is the pair x, Q x."""

    op: Linear
    scale: Any
    linear: Any

    def image(self, x: Any) -> Any:
        return x, self.op(x)

    def stiffness(self, image: Any) -> Any:
        return image[1] * self.scale

    def force(self, image: Any) -> Any:
        return (image[1] + self.linear) * -self.scale

    def pull(self) -> Any:
        return self.linear * -self.scale

    def dot(self, a: Any, b: Any) -> Any:
        return inner(a[0], b[1]) * self.scale

    def descent(self, image: Any, along: Any) -> Any:
        return inner(self.force(image), along[0])

    def value(self, image: Any) -> Any:
        return inner(image[0], image[1] / 2 + self.linear) * self.scale


#: Returns the value of a continued functional at x, and the arrays that are positive wherever x is
#: in the domain of the functional itself.
Domain = Callable[[Any], tuple[jax.Array, list[jax.Array]]]


@pytree
class Term:
    """A functional. Each field is ``None`` if it is not known or not needed.

    Attributes:
        forms: The quadratics whose sum it is; none for zero.
        value: Returns its value, where the forms do not give it.
        slope: Returns its value and gradient, where the forms do not give them.
        prox: Its proximal operator, as a function of the point, the step and a start.
        even_prox: The same for a step that is a number, where `prox` takes one for each row.
        domain: Its continuation beyond the edges of its domain.
    """

    forms: tuple[Form, ...] | None = None
    value: Callable[[Any], Any] | None = None
    slope: Callable[[Any], Any] | None = None
    prox: Callable[[Any, Any, Any], Any] | None = None
    even_prox: Callable[[Any, Any, Any], Any] | None = None
    domain: Domain | None = None

    def __call__(self, x: Any, images: Any = None) -> Any:
        if self.value is not None:
            return self.value(x)
        assert self.forms is not None
        pairs = zip(self.forms, images or [form.image(x) for form in self.forms], strict=True)
        return total([0.0, *(form.value(image) for form, image in pairs)])

    def gradient(self, x: Any) -> Any:
        """Return the gradient at `x`."""
        if self.slope is not None:
            return self.slope(x)[1]
        assert self.forms is not None
        return total([x * 0, *(-form.force(form.image(x)) for form in self.forms)])


def conjugate(tree: Any) -> Any:
    """Conjugate a number, an array or a BlockArray."""
    return jax.tree.map(lambda v: v.conjugate() if jnp.iscomplexobj(v) else v, tree)
