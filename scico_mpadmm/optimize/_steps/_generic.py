"""The step for any differentiable functional."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.optimize

from ...rules._record import inner
from ._base import Solution, Solve, Step, Subproblem

_WITHOUT_GRADIENT = ("nelder-mead", "powell", "cobyla", "cobyqa")
_REPORTED = ("success", "status", "message", "nfev", "njev", "nhev", "nit", "maxcv")


@dataclass(frozen=True)
class GenericStep(Step):
    """Minimises with SciPy, as ``GenericSubproblemSolver`` does, but compiles the gradient once.

    Attributes:
        method: SciPy's name of the method.
        options: The method's options.
        call: Runs a function of a problem, compiled if possible.
    """

    method: str
    options: dict[str, Any] | None
    call: Callable[..., Any]

    def obstacle(self) -> str:
        return "GenericSubproblemSolver calls SciPy"

    def bind(self, sub: Subproblem) -> Solve:
        terms = Subproblem(sub.f, sub.ops, Step())
        gradient = str(self.method).lower() not in _WITHOUT_GRADIENT

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            def evaluate(vector: np.ndarray) -> Any:
                value, slope = self.call(_objective, terms, _unpack(vector, x), targets, weights)
                return (float(value), _pack(slope)) if gradient else float(value)

            result = scipy.optimize.minimize(
                evaluate, _pack(x), jac=gradient, method=self.method, options=self.options
            )
            info = {name: getattr(result, name, None) for name in _REPORTED}
            return Solution(_unpack(result.x, x), info=info)

        return solve


def _objective(sub: Subproblem, x: Any, targets: Sequence[Any], weights: Sequence[Any]) -> Any:
    def value(x: Any) -> Any:
        misfits = [Ax - v for Ax, v in zip(sub.apply(x), targets, strict=True)]
        penalty = sum(0.5 * inner(r * w, r) for r, w in zip(misfits, weights, strict=True))
        return penalty if sub.f is None else penalty + sub.f(x)

    result, slope = jax.value_and_grad(value)(x)
    return result, jax.tree.map(lambda part: part.conj(), slope)


def _pack(x: Any) -> np.ndarray:
    vector = np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(x)])
    return np.concatenate([vector.real, vector.imag][: 1 + np.iscomplexobj(vector)]).astype(float)


def _unpack(vector: np.ndarray, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    if np.iscomplexobj(leaves[0]):
        real, imaginary = np.split(vector, 2)
        vector = real + 1j * imaginary
    parts = np.split(vector, np.cumsum([leaf.size for leaf in leaves])[:-1])
    arrays = [p.reshape(a.shape).astype(a.dtype) for p, a in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, jax.device_put(arrays))
