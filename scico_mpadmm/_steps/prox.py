"""The step for operators that are multiples of the identity."""

from typing import ClassVar

from .._trees import conjugate, pytree, total
from .base import Solution, Solve, Step, Subproblem, Task
from .terms import Diagonal


@pytree
class ProxStep(Step):
    r"""Solves by the functional's proximal operator.

    With :math:`A_j = a_j I` the penalties add up to one, of weight
    :math:`w = \sum_j \rho_j |a_j|^2` around the mean :math:`m = \sum_j \rho_j \bar a_j v_j / w`.
    The minimizer is :math:`\mathrm{prox}_{f / w}(m)`.
    """

    exact: ClassVar[bool] = True
    by_prox: ClassVar[bool] = True

    def bind(self, sub: Subproblem) -> Solve:
        prox = sub.f.prox
        multiples = [op.values for op in sub.ops if isinstance(op, Diagonal)]
        assert prox is not None

        def solve(task: Task) -> Solution:
            weight = total([w * abs(a) ** 2 for a, w in zip(multiples, task.weights, strict=True)])
            if len(multiples) == 1:
                mean = task.targets[0] * (1 / multiples[0])
            else:
                terms = zip(multiples, task.weights, task.targets, strict=True)
                mean = total([v * (w * conjugate(a) / weight) for a, w, v in terms])
            return Solution(prox(mean, 1 / weight, task.x))

        return solve
