"""SCICO's iteration statistics, filled in from the figures of a batch of iterations.

SCICO describes each column by an expression on the solver. Those known here need no evaluation.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._steps.accuracy import Status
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
#: What ``info["message"]`` says of an x-step.
MESSAGES = {
    Status.SOLVED: "was solved to the accuracy that the iteration needs",
    Status.OUT_OF_STEPS: "ran out of steps before it was accurate enough",
    Status.NO_DESCENT: "found no lower point, though its gradient is not small",
    Status.BLOCKED: "is stuck at the edge of the functional's domain",
    Status.NOT_FINITE: "was part of an iteration that gave NaN or infinity",
}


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


def as_scicos(batch: Batch) -> dict[str, Any]:
    """Return the figures with what SCICO's solvers report, where another step has stood in.

    An exact step counts as one step. A figure that was not measured stays NaN.
    """
    figures, count = batch.figures, len(batch.rho)

    def column(name: str, default: Any) -> np.ndarray:
        values = np.asarray(figures.get(name, [np.nan] * count))
        return np.where(np.isnan(values), default, values).astype(int)

    if "message" in figures:  # SciPy's own
        return figures
    steps = column("num_iter", 1)
    evaluations = column("nfev", steps)
    status = Status(column("status", Status.SOLVED)[-1])
    if not batch.verdict.finite:
        status = Status.NOT_FINITE
    return figures | {
        "num_iter": steps,
        "nit": steps,
        "nfev": evaluations,
        "njev": evaluations,
        "success": [status == Status.SOLVED],
        "status": [int(status)],
        "message": [f"The x-step {MESSAGES[status]}."],
    }


def overridden(obj: Any, name: str) -> bool:
    """Tell whether the user has replaced a method, in a subclass or on the instance."""
    owner = next(kind for kind in type(obj).__mro__ if name in vars(kind))
    return name in vars(obj) or owner.__module__.partition(".")[0] not in ("scico", "scico_mpadmm")
