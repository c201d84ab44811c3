"""A few numbers that identify each operator and functional of a problem, and fit into a file.

Each is a norm and a few random projections. For a folder of shards the random numbers are *hashed*,
so that no array need be whole. For a single file they are NumPy's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._control import at_once
from .._core.problem import Problem
from .._elements import Elements
from .._noise import hashed_uniform
from .._settings import solvers_settings
from .._sharding import Layout, on_host
from .._steps.base import Subproblem
from .._steps.terms import Hermitian
from .._tracing.part import is_formula
from .._trees import ravel, size_of, unravel
from .._types import PyTree, Vector

# Checkpoints hold sketches, so none of these may change, nor the seeds below.
_PROJECTIONS = 3
_PROX_SIZES = 1e-3, 1, 1e3  # of the points at which a prox is called

Sketch = list[float]
#: The sketches of the operators and of the functionals, under those two keys.
Sketches = dict[str, dict[str, Sketch]]


@solvers_settings()
def sketches_of(problem: Problem, variables: Sequence[Vector], hashed: bool) -> Sketches:
    """Sketch a problem, given arrays like its x and each z."""
    sketches: Sketches = {"operators": {}, "functionals": {}}
    sketcher = _Sketcher(problem.layout, hashed)
    with at_once():
        for i, (sub, like) in enumerate(zip([problem.x, *problem.z], variables, strict=True)):
            operators, functional = sketcher.operators(sub, like), sketcher.functional(sub, like)
            sketches["operators"] |= {f"{i}/{k}": v for k, v in operators.items()}
            sketches["functionals"] |= {f"{i}/{k}": v for k, v in functional.items()}
    return sketches


def sketch(values: PyTree, hashed: bool) -> Sketch:
    """Summarise an array by its norm and a few projections."""
    if hashed:
        return _hashed_sketch(values)
    finite = np.nan_to_num(ravel(on_host(jax.tree.leaves(values))), posinf=0, neginf=0)
    vector = (finite.real + finite.imag).astype(float)
    signs = np.random.RandomState(0).randint(0, 2, (_PROJECTIONS, vector.size), np.int8) * 2 - 1
    return [float(np.linalg.norm(vector)), *(float(row @ vector) for row in signs)]


def _hashed_sketch(values: PyTree) -> Sketch:
    finite = Elements.of(values).each("nan_to_num", posinf=0, neginf=0)
    vector = finite.real + finite.each("imag")
    factors = (hashed_uniform(k, vector, Layout.of(vector)) for k in range(_PROJECTIONS))
    return [float(vector.norm()), *(float((vector * row).sum()) for row in factors)]


class _Sketcher(NamedTuple):
    layout: Layout
    hashed: bool

    def operators(self, sub: Subproblem, like: Vector) -> dict[str, Sketch]:
        v = self._probe(like)
        sketches = {f"{j}": self._of_result(op, v) for j, op in enumerate(sub.ops)}
        for j, form in enumerate(sub.f.forms or ()):
            values = form.linear if isinstance(form, Hermitian) else form.weights
            sketches[f"form {j}"] = self._of_result(form.op, v)
            sketches[f"form {j} values"] = sketch(1.0 if values is None else values, self.hashed)
        return sketches

    def functional(self, sub: Subproblem, like: Vector) -> dict[str, Sketch]:
        """Sketch its weight and shape, unless calling it could hang or have side effects."""
        if sub.f.forms:
            return {"scale": sketch([form.scale for form in sub.f.forms], self.hashed)}
        prox = sub.f.prox
        if not (sub.step.by_prox and is_formula(prox)):
            return {}
        count = len(jax.tree.leaves(like))
        inputs = prox.inputs[count:-count]  # of the second argument
        step = [np.broadcast_to(np.ones((), a.dtype), a.shape) for a in inputs]
        points = ((size, self._probe(like, size)) for size in _PROX_SIZES)
        return {f"prox {size}": self._of_result(prox, v, step, v) for size, v in points}

    def _of_result(self, function: Callable[..., Vector], *arrays: PyTree) -> Sketch:
        return sketch(self.layout.applied(function, *arrays), self.hashed)

    def _probe(self, like: Vector, size: float = 1.0) -> Vector:
        if self.hashed:
            return (hashed_uniform(_PROJECTIONS, like, self.layout) * size).like(like)
        return unravel(size * np.random.RandomState(1).randn(size_of(like)), like)
