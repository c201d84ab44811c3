"""The step for operators that are multiples of the identity."""

from collections.abc import Sequence
from typing import Any, ClassVar

from .._trees import pytree, total
from .accuracy import Pace
from .base import Solution, Solve, Step, Subproblem
from .terms import conjugate


@pytree
class ProxStep(Step):
    """Solves by the functional's proximal operator."""

    exact: ClassVar[bool] = True
    by_prox: ClassVar[bool] = True

    def bind(self, sub: Subproblem) -> Solve:
        prox, multiples = sub.f.prox, [op.values for op in sub.ops]  # type: ignore[attr-defined]
        assert prox is not None

        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            weight = total([w * abs(a) ** 2 for a, w in zip(multiples, weights, strict=True)])
            if len(targets) == 1:
                mean = targets[0] * (1 / multiples[0])
            else:
                terms = zip(multiples, weights, targets, strict=True)
                mean = total([v * (w * conjugate(a) / weight) for a, w, v in terms])
            return Solution(prox(mean, 1 / weight, x))

        return solve
