"""A few numbers that identify each operator and functional of a problem."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._core.problem import Problem
from .._settings import solvers_settings
from .._steps.base import Subproblem
from .._steps.terms import Hermitian
from .._tracing.parts import Part
from .._trees import on_device, ravel, size_of, unravel
from ._variable import Statement

Sketch = list[float]
#: The sketches of the operators and of the functionals, under those two keys.
Sketches = dict[str, dict[str, Sketch]]


class FirstSketch:
    """The sketches of a problem as it was built, which are made when first needed.

    A pickle holds the sketches in the place of the problem, since traces cannot be pickled.
    """

    def __init__(self, problem: Problem, statement: Statement) -> None:
        values = [variable.value for variable in (statement.x, *statement.z)]
        self._problem = problem
        self._variables = jax.tree.map(lambda v: np.broadcast_to(v.dtype.type(), v.shape), values)
        self._sketches: Sketches | None = None

    def __call__(self) -> Sketches:
        return self._sketches or sketches_of(self._problem, self._variables)

    def __deepcopy__(self, memo: Any) -> "FirstSketch":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"_sketches": self()}


@solvers_settings()
def sketches_of(problem: Problem, variables: Sequence[Any]) -> Sketches:
    """Sketch a problem, given arrays like its x and each z."""
    sides = list(zip([problem.x, *problem.z], variables, strict=True))
    return {"operators": _operators(sides), "functionals": _functionals(sides)}


def _operators(sides: Sequence[tuple[Subproblem, Any]]) -> dict[str, Sketch]:
    sketches: dict[str, Sketch] = {}
    for i, (sub, like) in enumerate(sides):
        v = _probe(like)
        sketches |= {f"{i}/{j}": sketch(image) for j, image in enumerate(sub.apply(v))}
        for j, form in enumerate(sub.f.forms or ()):
            own = getattr(form, "linear" if isinstance(form, Hermitian) else "weights")
            sketches[f"{i}/form {j}"] = sketch(form.op(v))
            sketches[f"{i}/form {j} values"] = sketch(1.0 if own is None else own)
    return sketches


def _functionals(sides: Sequence[tuple[Subproblem, Any]]) -> dict[str, Sketch]:
    """Sketch each functional's weight and shape, unless calling it could have side effects."""
    sketches = {}
    for i, (sub, like) in enumerate(sides):
        if sub.f.forms:
            sketches[f"{i}/scale"] = sketch([form.scale for form in sub.f.forms])
        elif sub.step.by_prox and isinstance(prox := sub.f.prox, Part):
            count = len(jax.tree.leaves(like))
            step = [np.ones(a.shape, a.dtype) for a in prox.inputs[count:-count]]
            for size in (1e-3, 1, 1e3):
                v = _probe(like, size)
                sketches[f"{i}/prox {size}"] = sketch(prox(v, step, v))
    return sketches


def _probe(like: Any, size: float = 1.0) -> Any:
    return on_device(unravel(size * np.random.RandomState(1).randn(size_of(like)), like))


def sketch(values: Any) -> Sketch:
    """Summarise an array by its norm and a few projections."""
    values = np.nan_to_num(ravel(values), posinf=0, neginf=0)
    values = (values.real + values.imag).astype(float)
    signs = np.random.RandomState(0).randint(0, 2, (3, values.size), np.int8) * 2 - 1
    return [float(np.linalg.norm(values)), *(float(s @ values) for s in signs)]
