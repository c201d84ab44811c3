"""What the preconditioned steps share: they carry the operators' images of x from call to call.

A step of CG then costs one application of each operator and of its adjoint, and the z-step none.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import branch
from .._trees import blank, cast, total, typed_as
from .._types import Count, Vector, Weight
from .base import LinearMap, Step, Subproblem, Task
from .preconditioner import Preconditioner
from .terms import Form, Image

_REFRESH = 64  # calls after which the images are recomputed, before round-off builds up in them


class Memory(NamedTuple):
    """What one call hands to the next. Checkpoints store it in this order.

    Attributes:
        calls: The number of calls since the images were last unknown.
        images: The image of x for each quadratic term.
        move: The last change of x.
        move_images: Its images.
        steps: How many steps the last call took; negative if they were not preconditioned.
    """

    calls: Count
    images: list[Image]
    move: Vector
    move_images: list[Image]
    steps: Count


class System(NamedTuple):
    """The quadratic terms of one call.

    Attributes:
        forms: The terms.
        memory: A memory of the step, for the types of x and of its images.
    """

    forms: Sequence[Form]
    memory: Memory

    def images(self, x: Vector) -> list[Image]:
        """Return the image of `x` for each term."""
        images = [form.image(x) for form in self.forms]
        return typed_as(images, self.memory.images)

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
        images = blank([form.image_like(task.x) for form in forms])
        return Memory(np.int32(0), images, blank(task.x), images, steps=np.int32(1))

    def forget(self, memory: Memory) -> Memory:
        return memory._replace(calls=np.int32(0))

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        return self.preconditioner(sub, weights)

    def recall(self, system: System, x: Vector) -> Memory:
        """Return the system's memory, with images that can be relied on."""
        memory = system.memory

        def refreshed() -> Memory:
            move, moved = jax.tree.map(jnp.zeros_like, (memory.move, memory.move_images))
            return memory._replace(images=system.images(x), move=move, move_images=moved)

        def carried() -> Memory:
            if self.steady:
                return memory
            return memory._replace(images=system.images(x))

        return branch(memory.calls % _REFRESH == 0, refreshed, carried)
