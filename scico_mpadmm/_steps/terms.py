"""Operators and functionals, as records that can be passed to a compiled program."""

from collections.abc import Callable, Sequence
from itertools import zip_longest

import jax
import jax.numpy as jnp

from .._sums import inner
from .._trees import cast, conjugate, is_single, pytree, static, total
from .._types import Array, PyTree, Scalar, Vector, Weight

#: What a quadratic needs to know of x, and is linear in x: a vector, or a pair of them.
Image = PyTree


def is_number(weight: Weight) -> bool:
    """Tell whether a weight is one number for all rows."""
    return is_single(weight) and jnp.ndim(weight) == 0


class Linear:
    """A linear operator."""

    def __call__(self, x: Vector) -> Vector:
        raise NotImplementedError

    def adjoint(self, y: Vector) -> Vector:
        """Apply the adjoint."""
        raise NotImplementedError

    def normal(self, x: Vector) -> Vector:
        """Apply the operator and then its adjoint."""
        return self.adjoint(self(x))


@pytree
class Mapped(Linear):
    """An operator known only by its action."""

    forward: Callable[[Vector], Vector]
    backward: Callable[[Vector], Vector]

    def __call__(self, x: Vector) -> Vector:
        return self.forward(x)

    def adjoint(self, y: Vector) -> Vector:
        return self.backward(y)


@pytree
class Diagonal(Linear):
    """Multiplication by a number, or element by element."""

    values: Weight

    @property
    def is_number(self) -> bool:
        """Whether it is a multiple of the identity."""
        return is_number(self.values)

    def __call__(self, x: Vector) -> Vector:
        return x * self.values

    def adjoint(self, y: Vector) -> Vector:
        return y * conjugate(self.values)


@pytree
class Sign(Diagonal):
    """Multiplication by 1 or −1. A program that knows which needs no pass over the array for it."""

    values: float = static()

    def __call__(self, x: Vector) -> Vector:
        return x if self.values > 0 else -x

    def adjoint(self, y: Vector) -> Vector:
        return self(y)


@pytree
class Dense(Linear):
    """A matrix."""

    matrix: Array

    def __call__(self, x: Vector) -> Vector:
        return jnp.matmul(self.matrix, x)

    def adjoint(self, y: Vector) -> Vector:
        return jnp.tensordot(conjugate(y), self.matrix, (0, 0)).conj().T


class Form:
    """A convex quadratic. Its methods work on an image of x, which is linear in x.

    Attributes:
        op: Its operator.
        scale: The factor of the whole.
        weights: Those of the operator's rows, or ``None``.
    """

    op: Linear
    scale: Weight
    weights: Vector | None

    def image(self, x: Vector) -> Image:
        """Return the image of `x`."""
        raise NotImplementedError

    def stiffness(self, image: Image) -> Vector:
        """Return the Hessian times x."""
        raise NotImplementedError

    def hessian(self, x: Vector) -> Vector:
        """Return the same, given x itself."""
        return self.stiffness(self.image(x))

    def force(self, image: Image) -> Vector:
        """Return minus the gradient at x."""
        raise NotImplementedError

    def pull(self) -> Vector | float:
        """Return minus the gradient at zero."""
        raise NotImplementedError

    def dot(self, a: Image, b: Image) -> jax.Array:
        """Return the inner product in the Hessian's metric."""
        raise NotImplementedError

    def descent(self, image: Image, along: Image) -> jax.Array:
        """Return the force at x times a direction, given the image of that."""
        raise NotImplementedError

    def value(self, image: Image) -> jax.Array:
        """Return the value at x."""
        raise NotImplementedError

    def image_like(self, x: Vector) -> Image:
        """Return something with the shapes and types of the image of `x`, at no cost."""
        raise NotImplementedError


@pytree
class LeastSquares(Form):
    r""":math:`\frac{s}{2} \| A x - t \|_W^2`, where ``None`` stands for W = I or t = 0."""

    op: Linear
    scale: Weight
    weights: Vector | None
    target: Vector | None

    def _weigh(self, v: Vector) -> Vector:
        weighted = v if self.weights is None else v * self.weights
        return cast(weighted * self.scale, v.dtype)

    def _misfit(self, image: Image) -> Vector:
        return -image if self.target is None else self.target - image

    def image(self, x: Vector) -> Image:
        return self.op(x)

    def stiffness(self, image: Image) -> Vector:
        return self.op.adjoint(self._weigh(image))

    def hessian(self, x: Vector) -> Vector:
        if self.weights is not None or not is_number(self.scale):
            return super().hessian(x)
        return self._weigh(self.op.normal(x))

    def force(self, image: Image) -> Vector:
        return self.stiffness(self._misfit(image))

    def pull(self) -> Vector | float:
        return 0.0 if self.target is None else self.stiffness(self.target)

    def dot(self, a: Image, b: Image) -> jax.Array:
        return inner(self._weigh(a), b)

    def descent(self, image: Image, along: Image) -> jax.Array:
        return self.dot(self._misfit(image), along)

    def value(self, image: Image) -> jax.Array:
        misfit = self._misfit(image)
        return self.dot(misfit, misfit) / 2

    def image_like(self, x: Vector) -> Image:
        return x if self.target is None else self.target


@pytree
class Hermitian(Form):
    r""":math:`s \, (\frac{1}{2} x^H Q x + q^H x)`. The image of x is the pair x, Q x."""

    op: Linear
    scale: Weight
    linear: Vector
    weights: None = None

    def image(self, x: Vector) -> Image:
        return x, self.op(x)

    def stiffness(self, image: Image) -> Vector:
        return image[1] * self.scale

    def force(self, image: Image) -> Vector:
        return (image[1] + self.linear) * -self.scale

    def pull(self) -> Vector | float:
        return self.linear * -self.scale

    def dot(self, a: Image, b: Image) -> jax.Array:
        return inner(a[0], b[1]) * self.scale

    def descent(self, image: Image, along: Image) -> jax.Array:
        return inner(self.force(image), along[0])

    def value(self, image: Image) -> jax.Array:
        return inner(image[0], image[1] / 2 + self.linear) * self.scale

    def image_like(self, x: Vector) -> Image:
        return x, x


def completed(forms: Sequence[Form], x: Vector, known: Sequence[Image]) -> list[Image]:
    """Return the image of `x` for each form, computing those that are missing or ``None``."""
    return [form.image(x) if v is None else v for form, v in zip_longest(forms, known)]


#: Returns the value of a continued functional at x, and the arrays that are positive wherever x is
#: in the domain of the functional itself.
Domain = Callable[[Vector], tuple[jax.Array, list[jax.Array]]]
#: Returns the value and the gradient at x.
Slope = Callable[[Vector], tuple[jax.Array, Vector]]
#: Takes the point, the step and a start.
Prox = Callable[[Vector, Weight, Vector], Vector]


@pytree
class Term:
    """A functional. Each field is ``None`` if it is not known or not needed.

    Attributes:
        forms: The quadratics whose sum it is; none for zero.
        value: Returns its value, where the forms do not give it.
        slope: Returns its value and gradient, where the forms do not give them.
        prox: Its proximal operator.
        even_prox: The same for a step that is a number, where `prox` takes one for each row.
        domain: Its continuation beyond the edges of its domain.
    """

    forms: tuple[Form, ...] | None = None
    value: Callable[[Vector], Scalar] | None = None
    slope: Slope | None = None
    prox: Prox | None = None
    even_prox: Prox | None = None
    domain: Domain | None = None

    def __call__(self, x: Vector, images: Sequence[Image] = ()) -> Scalar:
        """Return the value at `x`, given those of its images under the forms that are known."""
        if self.value is not None:
            return self.value(x)
        assert self.forms is not None
        pairs = zip(self.forms, completed(self.forms, x, images), strict=True)
        return total([0.0, *(form.value(image) for form, image in pairs)])

    def gradient(self, x: Vector) -> Vector:
        """Return the gradient at `x`."""
        if self.slope is not None:
            return self.slope(x)[1]
        assert self.forms is not None
        return total([x * 0, *(-form.force(form.image(x)) for form in self.forms)])
