"""The step for operators that are multiples of the identity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ._base import Solution, Solve, Step, Subproblem, total


@dataclass(frozen=True)
class ProxStep(Step):
    """Solves by the functional's proximal operator. The operators are given as numbers."""

    def bind(self, sub: Subproblem) -> Solve:
        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            weight = total([w * abs(a) ** 2 for a, w in zip(sub.ops, weights, strict=True)])
            if len(targets) == 1:
                mean = targets[0] * (1 / sub.ops[0])
            else:
                terms = zip(sub.ops, weights, targets, strict=True)
                mean = total([v * (w * a.conjugate() / weight) for a, w, v in terms])
            return Solution(mean if sub.f is None else sub.f.prox(mean, 1 / weight, v0=x))

        return solve
