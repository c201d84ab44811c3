"""Telling whether a checkpoint is that of a solver's problem, from a few numbers for each part.

A problem counts both as it was built and as it is now, since a callback may have changed it.
"""

from typing import Any

import jax
import numpy as np
from scico.loss import Loss

from .._core.problem import Problem, State
from .._tracing.terms import owned
from ._attributes import Attributes
from ._sketches import sketch, sketches_of


def data_of(solver: Attributes) -> list[Any]:
    """Return the data of each loss, and the right-hand sides."""
    losses = [f.y for f in (solver.f, *solver.g_list) if isinstance(f, Loss)]
    return [owned(leaf) for leaf in jax.tree.leaves([losses, getattr(solver, "c_list", [])])]


def describe(solver: Attributes, problem: Problem, state: State) -> dict[str, Any]:
    """Return the entries of a checkpoint's header that describe the problem."""
    functionals = (getattr(f, "functional", f) for f in (solver.f, *solver.g_list))
    both = solver._first_sketch(), sketches_of(problem, [state.x, *state.z])
    return {
        "parts": [type(f).__name__ for f in functionals],
        "data": [[*map(sketch, data)] for data in (solver._first_data, data_of(solver))],
        "operators": [sketches["operators"] for sketches in both],
        "functionals": [sketches["functionals"] for sketches in both],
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


def _alike(saved: Any, now: Any) -> bool:
    if isinstance(saved, dict):
        pairs = [(saved[key], now[key]) for key in saved.keys() & now.keys()]
    elif len(saved) != len(now):
        return False
    else:
        pairs = list(zip(saved, now, strict=True))
    return all(np.allclose(a, b, 0, 1e-4 * a[0]) for a, b in pairs)
