"""The step that SciPy takes, for any differentiable functional."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.optimize

from .._trees import on_device, ravel, unravel
from .accuracy import Pace
from .base import Solution, Solve, Step, Subproblem

_WITHOUT_GRADIENT = ("nelder-mead", "powell", "cobyla", "cobyqa")
REPORTED = ("success", "status", "message", "nfev", "njev", "nhev", "nit", "maxcv")


@dataclass(frozen=True, eq=False)
class SciPyStep(Step):
    """Minimises with SciPy, as ``GenericSubproblemSolver`` does, but compiles the gradient once.

    Attributes:
        objective: Function of x, the targets and the weights that returns value and gradient.
        method: SciPy's name of the method.
        options: The method's options.
    """

    objective: Callable[..., Any]
    method: str
    options: dict[str, Any] | None

    obstacle: ClassVar[str] = "GenericSubproblemSolver calls SciPy"

    def bind(self, sub: Subproblem) -> Solve:
        gradient = str(self.method).lower() not in _WITHOUT_GRADIENT

        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            def evaluate(vector: np.ndarray) -> Any:
                value, slope = self.objective(_unpack(vector, x), list(targets), list(weights))
                return (float(value), _pack(slope)) if gradient else float(value)

            result = scipy.optimize.minimize(
                evaluate, _pack(x), jac=gradient, method=self.method, options=self.options
            )
            info = {name: getattr(result, name, None) for name in REPORTED}
            if not (np.isfinite(result.fun) and np.isfinite(result.get("jac", 0)).all()):
                info["failure"] = "the objective or its gradient is not finite at x"
            return Solution(_unpack(result.x, x), info=info)

        return solve


def _pack(x: Any) -> np.ndarray:
    vector = ravel(x)
    return np.concatenate([vector.real, vector.imag][: 1 + np.iscomplexobj(vector)]).astype(float)


def _unpack(vector: np.ndarray, like: Any) -> Any:
    if like.dtype.kind == "c":
        real, imaginary = np.split(vector, 2)
        vector = real + 1j * imaginary
    return on_device(unravel(vector, like))
