"""Telling whether a checkpoint is that of a solver's problem, from a few numbers for each part.

A problem counts both as it was built and as it is now, since a callback may have changed it.
"""

from typing import Any

import jax
import numpy as np
from scico.loss import Loss

from .._core.problem import Problem, State
from .._steps.terms import Hermitian
from .._tracing.parts import Part
from .._tracing.terms import owned
from .._trees import ravel, size_of, unravel
from ._attributes import Attributes

_Sketch = list[float]


def data_of(solver: Attributes) -> list[Any]:
    """Return the data of each loss, and the right-hand sides."""
    losses = [f.y for f in (solver.f, *solver.g_list) if isinstance(f, Loss)]
    return [owned(leaf) for leaf in jax.tree.leaves([losses, getattr(solver, "c_list", [])])]


def describe(solver: Attributes, problem: Problem, state: State) -> dict[str, Any]:
    """Return the entries of a checkpoint's header that describe the problem."""
    functionals = (getattr(f, "functional", f) for f in (solver.f, *solver.g_list))
    problems = solver._first_problem, problem
    return {
        "parts": [type(f).__name__ for f in functionals],
        "data": [[*map(_sketch, data)] for data in (solver._first_data, data_of(solver))],
        "operators": [_operators(p, state) for p in problems],
        "functionals": [_functionals(p, state) for p in problems],
        "general": problem.c is not None,
    }


def compare(saved: dict[str, Any], ours: dict[str, Any]) -> tuple[str, bool]:
    """Say how two descriptions differ, if they do, and whether a strict load must refuse that."""
    if saved["parts"] != ours["parts"]:
        return f"made of {', '.join(saved['parts'])}", True
    for key in ("data", "operators", "functionals"):
        if key in saved and not any(_alike(a, b) for a in saved[key] for b in ours[key]):
            # In SCICO's form, a run may be resumed with other weights.
            return f"with other {key}", key != "functionals" or ours["general"]
    return "", False


def _sides(problem: Problem, state: State) -> list[tuple[Any, Any]]:
    return list(zip([problem.x, *problem.z], [state.x, *state.z], strict=False))


def _operators(problem: Problem, state: State) -> dict[str, _Sketch]:
    sketches: dict[str, _Sketch] = {}
    for i, (sub, like) in enumerate(_sides(problem, state)):
        v = _probe(like)
        sketches |= {f"{i}/{j}": _sketch(image) for j, image in enumerate(sub.apply(v))}
        for j, form in enumerate(sub.f.forms or ()):
            own = getattr(form, "linear" if isinstance(form, Hermitian) else "weights")
            sketches[f"{i}/form {j}"] = _sketch(form.op(v))
            sketches[f"{i}/form {j} values"] = _sketch(1.0 if own is None else own)
    return sketches


def _functionals(problem: Problem, state: State) -> dict[str, _Sketch]:
    """Sketch each functional's weight and shape, unless calling it could have side effects."""
    sketches = {}
    for i, (sub, like) in enumerate(_sides(problem, state)):
        if sub.f.forms:
            sketches[f"{i}/scale"] = _sketch([form.scale for form in sub.f.forms])
        elif sub.step.by_prox and isinstance(prox := sub.f.prox, Part):
            count = len(jax.tree.leaves(like))
            step = [np.ones(a.shape, a.dtype) for a in prox.inputs[count:-count]]
            for size in (1e-3, 1, 1e3):
                v = _probe(like, size)
                sketches[f"{i}/prox {size}"] = _sketch(prox(v, step, v))
    return sketches


def _probe(like: Any, size: float = 1.0) -> Any:
    return jax.device_put(unravel(size * np.random.RandomState(1).randn(size_of(like)), like))


def _sketch(values: Any) -> _Sketch:
    """Summarise an array by its norm and a few projections."""
    values = np.nan_to_num(ravel(values), posinf=0, neginf=0)
    values = (values.real + values.imag).astype(float)
    signs = np.random.RandomState(0).randint(0, 2, (3, values.size), np.int8) * 2 - 1
    return [float(np.linalg.norm(values)), *(float(s @ values) for s in signs)]


def _alike(saved: Any, now: Any) -> bool:
    if isinstance(saved, dict):
        pairs = [(saved[key], now[key]) for key in saved.keys() & now.keys()]
    elif len(saved) != len(now):
        return False
    else:
        pairs = list(zip(saved, now, strict=True))
    return all(np.allclose(a, b, 0, 1e-4 * a[0]) for a, b in pairs)
