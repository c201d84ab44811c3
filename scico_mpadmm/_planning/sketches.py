"""A few numbers that identify each operator and functional of a problem, and fit into a file."""

from collections.abc import Sequence

import jax
import numpy as np

from .._control import at_once
from .._core.problem import Problem
from .._settings import solvers_settings
from .._steps.base import Subproblem
from .._steps.terms import Hermitian
from .._tracing.part import is_formula
from .._trees import on_device, ravel, size_of, unravel
from .._types import PyTree, Vector

# Checkpoints hold sketches, so none of these may change, nor the seeds below.
_PROJECTIONS = 3
_PROX_SIZES = 1e-3, 1, 1e3  # of the points at which a prox is called

Sketch = list[float]
#: The sketches of the operators and of the functionals, under those two keys.
Sketches = dict[str, dict[str, Sketch]]


@solvers_settings()
def sketches_of(problem: Problem, variables: Sequence[Vector]) -> Sketches:
    """Sketch a problem, given arrays like its x and each z."""
    sketches: Sketches = {"operators": {}, "functionals": {}}
    with at_once():
        for i, (sub, like) in enumerate(zip([problem.x, *problem.z], variables, strict=True)):
            sketches["operators"] |= {f"{i}/{k}": v for k, v in _operators(sub, like).items()}
            sketches["functionals"] |= {f"{i}/{k}": v for k, v in _functional(sub, like).items()}
    return sketches


def sketch(values: PyTree) -> Sketch:
    """Summarise an array by its norm and a few projections."""
    finite = np.nan_to_num(ravel(values), posinf=0, neginf=0)
    vector = (finite.real + finite.imag).astype(float)
    signs = np.random.RandomState(0).randint(0, 2, (_PROJECTIONS, vector.size), np.int8) * 2 - 1
    return [float(np.linalg.norm(vector)), *(float(row @ vector) for row in signs)]


def _operators(sub: Subproblem, like: Vector) -> dict[str, Sketch]:
    v = _probe(like)
    sketches = {f"{j}": sketch(image) for j, image in enumerate(sub.apply(v))}
    for j, form in enumerate(sub.f.forms or ()):
        values = form.linear if isinstance(form, Hermitian) else form.weights
        sketches[f"form {j}"] = sketch(form.op(v))
        sketches[f"form {j} values"] = sketch(1.0 if values is None else values)
    return sketches


def _functional(sub: Subproblem, like: Vector) -> dict[str, Sketch]:
    """Sketch a functional's weight and shape, unless calling it could hang or have side effects."""
    if sub.f.forms:
        return {"scale": sketch([form.scale for form in sub.f.forms])}
    prox = sub.f.prox
    if not (sub.step.by_prox and is_formula(prox)):
        return {}
    count = len(jax.tree.leaves(like))
    step = [np.ones(a.shape, a.dtype) for a in prox.inputs[count:-count]]  # the second argument
    points = {size: _probe(like, size) for size in _PROX_SIZES}
    return {f"prox {size}": sketch(prox(v, step, v)) for size, v in points.items()}


def _probe(like: Vector, size: float = 1.0) -> Vector:
    return on_device(unravel(size * np.random.RandomState(1).randn(size_of(like)), like))
