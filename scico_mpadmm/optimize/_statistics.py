"""SCICO's iteration statistics, filled in from the figures of a batch of iterations.

SCICO describes each column by an expression on the solver. Those known here need no evaluation.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._tracing.engine import Batch

_FIGURES = {
    "objective()": "objective",
    "norm_primal_residual()": "primal",
    "norm_dual_residual()": "dual",
    "_relative_primal": "relative_primal",
    "_relative_dual": "relative_dual",
    "subproblem_solver.accuracy": "accuracy",
    **{f"subproblem_solver.info[{n!r}]": n for n in ("num_iter", "rel_res", "nfev", "nit")},
}
_LAST_RHO = "_rho_rows[-1][-1]"
_MOST_SHOWN = 8


def rho_columns(count: int) -> dict[str, str]:
    """Return the headings and expressions of the columns for `count` penalty parameters."""
    if count > _MOST_SHOWN:
        return {"Rho Min": f"{_LAST_RHO}.min()", "Rho Max": f"{_LAST_RHO}.max()"}
    return {f"Rho {j}": f"{_LAST_RHO}[{j}]" for j in range(count)}


def are_known(expressions: Sequence[str]) -> bool:
    """Tell whether :func:`rows` can fill in all of these columns."""
    known = *_FIGURES, "itnum", "timer.elapsed()"
    return all(e in known or e.startswith(_LAST_RHO) for e in expressions)


def wanted(expressions: Sequence[str]) -> tuple[str, ...]:
    """Return the names of the figures that these columns show."""
    return tuple(_FIGURES[e] for e in expressions if e in _FIGURES)


def rows(
    expressions: Sequence[str], batch: Batch, itnum: int, began: float, ended: float
) -> Iterable[tuple[Any, ...]]:
    """Return a row for each iteration of `batch`, sharing its time out evenly."""
    count = len(batch.rho)
    columns: dict[str, Any] = {
        "itnum": range(itnum, itnum + count),
        "timer.elapsed()": np.linspace(began, ended, count + 1)[1:].tolist(),
        f"{_LAST_RHO}.min()": batch.rho.min(axis=1),
        f"{_LAST_RHO}.max()": batch.rho.max(axis=1),
        **{f"{_LAST_RHO}[{j}]": rho for j, rho in enumerate(batch.rho.T[:_MOST_SHOWN])},
        **{e: batch.figures.get(name, [np.nan] * count) for e, name in _FIGURES.items()},
    }
    return zip(*(columns[e] for e in expressions), strict=True)


def as_scicos(figures: dict[str, Any], count: int, real: Any) -> dict[str, Any]:
    """Add what SCICO's solvers report, where another step has stood in for them.

    An exact step counts as one step that leaves a residual of round-off.
    """

    def column(name: str, default: Any) -> np.ndarray:
        values = np.asarray(figures.get(name, [np.nan] * count))
        return np.where(np.isnan(values), default, values)

    if "message" in figures:  # SciPy's own
        return figures
    steps = column("num_iter", 1).astype(int)
    return figures | {
        "num_iter": steps,
        "nit": steps,
        "nfev": (evaluations := column("nfev", steps).astype(int)),
        "njev": evaluations,
        "rel_res": column("rel_res", np.finfo(real).eps),
        "success": [True],
        "status": [0],
        "message": ["solved by the step that the optimizer's plan names"],
    }


def overridden(obj: Any, name: str) -> bool:
    """Tell whether the user has replaced a method, in a subclass or on the instance."""
    owner = next(kind for kind in type(obj).__mro__ if name in vars(kind))
    return name in vars(obj) or owner.__module__.partition(".")[0] not in ("scico", "scico_mpadmm")
