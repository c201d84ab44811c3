"""The step that SciPy takes, for any differentiable functional."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import scipy.optimize

from .._control import Uncompiled
from .._sharding import on_host
from .._trees import on_device, ravel, unravel
from .._types import Vector, Weight
from .base import Solution, Solve, Step, Subproblem, Task

#: The entries of SciPy's result that ``GenericSubproblemSolver.info`` holds.
REPORTED = ("success", "status", "message", "nfev", "njev", "nhev", "nit", "maxcv")
_WITHOUT_GRADIENT = ("nelder-mead", "powell", "cobyla", "cobyqa")

#: Takes x, the targets and the weights, and returns the subproblem's value and gradient.
Objective = Callable[[Vector, Sequence[Vector], Sequence[Weight]], tuple[jax.Array, Vector]]


@dataclass(frozen=True, eq=False)
class SciPyStep(Step, Uncompiled):
    """Minimises with SciPy, as ``GenericSubproblemSolver`` does, but compiles the gradient once.

    Attributes:
        objective: The function to minimise.
        method: SciPy's name of the method.
        options: The method's options.
    """

    objective: Objective
    method: str
    options: dict[str, object] | None
    obstacle: str = "GenericSubproblemSolver calls SciPy"

    def bind(self, sub: Subproblem) -> Solve:
        uses_gradient = str(self.method).lower() not in _WITHOUT_GRADIENT

        def solve(task: Task) -> Solution:
            def evaluate(vector: np.ndarray) -> float | tuple[float, np.ndarray]:
                x = _unpack(vector, task.x)
                value, gradient = self.objective(x, list(task.targets), list(task.weights))
                if uses_gradient:
                    return float(value), _pack(gradient)
                return float(value)

            result = scipy.optimize.minimize(
                evaluate, _pack(task.x), jac=uses_gradient, method=self.method, options=self.options
            )
            info = {name: result.get(name) for name in REPORTED}
            if not (np.isfinite(result.fun) and np.isfinite(result.get("jac", 0)).all()):
                info["failure"] = "the objective or its gradient is not finite at x"
            return Solution(_unpack(result.x, task.x), info=info)

        return solve


def _pack(x: Vector) -> np.ndarray:
    """Return `x` as the real vector that SciPy works on."""
    vector = np.asarray(ravel(on_host(jax.tree.leaves(x))))
    if np.iscomplexobj(vector):
        vector = np.concatenate([vector.real, vector.imag])
    return vector.astype(float)


def _unpack(vector: np.ndarray, like: Vector) -> Vector:
    if like.dtype.kind == "c":
        real, imaginary = np.split(vector, 2)
        vector = real + 1j * imaginary
    return on_device(unravel(vector, like))
