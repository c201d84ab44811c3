"""The interface of a step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple


class Solution(NamedTuple):
    """What a step returns.

    Attributes:
        x: The minimizer.
        memory: The step's memory for its next call.
        info: Figures for the statistics, under the names that SCICO's solvers give them.
        image: The operators applied to `x`, if the step knows that without applying them.
    """

    x: Any
    memory: Any = ()
    info: Any = None
    image: Sequence[Any] | None = None


#: ``solve(targets, weights, x0, memory)``, with a target and a weight for each operator.
Solve = Callable[[Sequence[Any], Sequence[Any], Any, Any], Solution]


class Step:
    r"""Solves :math:`\min_x f(x) + \sum_j \frac{\rho_j}{2} \| A_j x - v_j \|^2`."""

    #: Whether the memory is part of the algorithm's state, rather than a cache.
    stateful: ClassVar[bool] = False

    def obstacle(self) -> str:
        """Say why the step must run as plain Python, if it must."""
        return ""

    def prepare(self, f: Any, ops: Sequence[Any]) -> Any:
        """Compute the constants that hold until an operator or the curvature of `f` changes."""
        return ()

    def start(self, sub: Subproblem, x: Any, weights: Sequence[Any]) -> Any:
        """Return the memory for a first call from `x`."""
        return ()

    def bind(self, sub: Subproblem) -> Solve:
        """Do the work that consecutive iterations share, and return the solver."""
        raise NotImplementedError


@dataclass(frozen=True)
class Subproblem:
    """A functional and the operators on its variable, with the step that solves for it.

    An operator may be a number, which stands for that multiple of the identity.
    """

    f: Any
    ops: Sequence[Any]
    step: Step
    constants: Any = ()

    def apply(self, x: Any) -> list[Any]:
        """Return :math:`A_j x` for each operator."""
        return [op(x) if callable(op) else op * x for op in self.ops]

    def adjoint(self, values: Sequence[Any], weights: Sequence[Any] | None = None) -> Any:
        r"""Return :math:`\sum_j A_j^H \rho_j v_j`."""
        if weights is not None:
            values = [v * w for v, w in zip(values, weights, strict=True)]
        pairs = zip(self.ops, values, strict=True)
        return total([op.adj(v) if callable(op) else v * op.conjugate() for op, v in pairs])


def total(terms: Sequence[Any]) -> Any:
    """Add arrays or BlockArrays."""
    return sum(terms[1:], terms[0])
