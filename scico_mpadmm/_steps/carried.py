"""What the preconditioned steps share: they carry the operators' images of x from call to call.

A step of CG then costs one application of each operator and of its adjoint, and the z-step none.
The images under differences and diagonals are not carried, since computing them takes no longer
than reading them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import branch
from .._fusion import apart
from .._sharding import hollow
from .._trees import cast, pytree, total, typed_as
from .._types import Count, Vector, Weight
from .base import LinearMap, Step, Subproblem, Task
from .invariant import Differences
from .preconditioner import Preconditioner
from .terms import Diagonal, Form, Hermitian, Image, LeastSquares, Linear, completed

_REFRESH = 64  # calls after which the images are recomputed, before round-off builds up in them


class Memory(NamedTuple):
    """What one call hands to the next. Checkpoints store it in this order.

    Attributes:
        calls: The number of calls since the images were last unknown.
        images: The image of x for each quadratic term, or ``None`` where it is not carried.
        move: The last change of x.
        move_images: Its images.
        steps: How many steps the last call took; negative if they were not preconditioned.
    """

    calls: Count
    images: list[Image]
    move: Vector
    move_images: list[Image]
    steps: Count


def blank_memory(forms: Sequence[Form], x: Vector) -> Memory:
    """Return a first memory, with room for all images."""
    images = hollow([form.image_like(x) for form in forms])
    return Memory(np.int32(0), images, hollow(x), images, steps=np.int32(1))


def carried(forms: Sequence[Form], images: Sequence[Image]) -> list[Image]:
    """Put ``None`` in the place of the images that are not carried."""
    pairs = zip(forms, images, strict=True)
    return [
        None if isinstance(form.op, Differences | Diagonal | _Curvature) else v for form, v in pairs
    ]


def lean(forms: Sequence[Form], memory: Memory) -> Memory:
    """Return a memory without the images that are not carried."""
    images = carried(forms, memory.images)
    return memory._replace(images=images, move_images=carried(forms, memory.move_images))


@pytree
class _Curvature(Linear):
    """The Hessian of a quadratic, as an operator."""

    form: Form

    def __call__(self, x: Vector) -> Vector:
        return apart(type(self.form).hessian, self.form, x)


def _without_differences(form: Form) -> Form:
    """Restate a quadratic in differences, whose image is one for each axis, by arrays like x."""
    if not (isinstance(form, LeastSquares) and isinstance(form.op, Differences)):
        return form
    return Hermitian(_Curvature(replace(form, target=None)), 1.0, apart(jnp.negative, form.pull()))


class System(NamedTuple):
    """The quadratic terms of one call.

    Attributes:
        forms: The terms.
        memory: A memory of the step, for the types of x and of its images.
    """

    forms: Sequence[Form]
    memory: Memory

    def images(self, x: Vector, known: Sequence[Image] = ()) -> list[Image]:
        """Return the image of `x` for each term, given those that are `known`."""
        images = completed(self.forms, x, known)
        last = zip(self.forms, self.memory.images, strict=True)
        return typed_as(images, [form.image_like(x) if v is None else v for form, v in last])

    def residual(self, images: Sequence[Image]) -> Vector:
        """Return minus the gradient at the x that has these images."""
        forces = [form.force(image) for form, image in zip(self.forms, images, strict=True)]
        return cast(total(forces), self.memory.move.dtype)

    def stiffness(self, images: Sequence[Image]) -> Vector:
        """Return the Hessian times the x that has these images."""
        parts = [form.stiffness(image) for form, image in zip(self.forms, images, strict=True)]
        return cast(total(parts), self.memory.move.dtype)

    def dot(self, a: Sequence[Image], b: Sequence[Image]) -> jax.Array:
        """Return the inner product in the Hessian's metric, given the images of both."""
        products = [form.dot(u, v) for form, u, v in zip(self.forms, a, b, strict=True)]
        return total(products).astype(jnp.finfo(self.memory.move.dtype).dtype)

    def descent(self, images: Sequence[Image], along: Sequence[Image]) -> jax.Array:
        """Return the residual times a direction, given the images of x and of that."""
        rates = [form.descent(u, v) for form, u, v in zip(self.forms, images, along, strict=True)]
        return total(rates).astype(jnp.finfo(self.memory.move.dtype).dtype)


class CarryingStep(Step):
    """Base class of the steps that keep a :class:`Memory`.

    Attributes:
        preconditioner: Approximates the inverse Hessian.
        steady: Whether a change of an operator would be known. If not, the images of x are
            recomputed in every call.
    """

    preconditioner: Preconditioner
    steady: bool

    stored_as: ClassVar[str] = "PreconditionedStep"

    def start(self, sub: Subproblem, task: Task) -> Memory:
        forms = sub.forms(task.targets, task.weights)
        return lean(forms, blank_memory(forms, task.x))

    def forget(self, memory: Memory) -> Memory:
        return memory._replace(calls=np.int32(0))

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        return self.preconditioner(sub, weights)

    def system(self, sub: Subproblem, task: Task) -> System:
        """Return the terms of a call."""
        forms = sub.forms(task.targets, task.weights)
        return System([*map(_without_differences, forms)], task.memory)

    def recall(self, system: System, x: Vector) -> Memory:
        """Return the system's memory, with images that can be relied on."""
        memory = system.memory

        def recomputed() -> Memory:
            return memory._replace(images=carried(system.forms, system.images(x)))

        def refreshed() -> Memory:
            move, moved = jax.tree.map(jnp.zeros_like, (memory.move, memory.move_images))
            return recomputed()._replace(move=move, move_images=moved)

        def kept() -> Memory:
            return memory if self.steady else recomputed()

        return branch(memory.calls % _REFRESH == 0, refreshed, kept)
