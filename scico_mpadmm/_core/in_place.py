"""What lets an iteration do without any array as large as z, beside those of the state."""

from collections.abc import Sequence
from itertools import count
from typing import overload

from .._fusion import disguised, overwriting
from .._steps.base import Solution, Solve, Subproblem, Task
from .._steps.invariant import Differences
from .._steps.terms import Image, Linear
from .._trees import typed_as, types_of
from .._types import Flag, Vector


class Recomputed(Sequence[Image]):
    """The images of x, of which differences are computed anew for each use.

    That takes no longer than reading them, and XLA would store any that it sees used twice.

    Args:
        ops: The operators of the first images.
        x: Their argument.
        images: All images.
    """

    def __init__(self, ops: Sequence[Linear], x: Vector, images: Sequence[Image]) -> None:
        self._differences = {j: op for j, op in enumerate(ops) if isinstance(op, Differences)}
        self._x = x
        self._images = images
        self._uses = count(1)

    def __len__(self) -> int:
        return len(self._images)

    @overload
    def __getitem__(self, index: int) -> Image: ...

    @overload
    def __getitem__(self, index: slice) -> list[Image]: ...

    def __getitem__(self, index: int | slice) -> Image | list[Image]:
        if isinstance(index, slice):
            return [self[j] for j in range(len(self))[index]]
        if index in self._differences:
            return self._differences[index](disguised(self._x, next(self._uses)))
        return self._images[index]


def over_its_target(sub: Subproblem, solve: Solve, true: Flag) -> Solve:
    """Let a prox write its answer over its target, so that both need only the memory of z."""

    def solve_in_place(task: Task) -> Solution:
        def prox(target: Vector) -> Vector:
            return typed_as(solve(task._replace(targets=[target])).x, task.x)

        if not sub.step.by_prox or types_of(list(task.targets)) != types_of([task.x]):
            return solve(task)
        return Solution(overwriting(prox, task.targets[0], true))

    return solve_in_place
