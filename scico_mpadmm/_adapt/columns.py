"""SCICO's iteration statistics, filled in from the figures of a batch of iterations.

SCICO describes each column by an expression on the solver. Those known here need no evaluation, so
that many iterations can run in one call.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from .._core.engine import Batch, Column
from .._steps.accuracy import Status
from .._types import PyTree
from .internals import Columns

_FORMAT = "%9.3e"  # that of SCICO's residuals
_MOST_SHOWN = 8  # penalties; more would not fit on a line
_NUMBER = "itnum"
_TIME = "timer.elapsed()"
_LAST_RHO = "rho_history[-1]"
_SHOWN_RHO = "_shown_rho()"
#: The name of the figure that each expression stands for.
_FIGURES = {
    "objective()": "objective",
    "norm_primal_residual()": "primal",
    "norm_dual_residual()": "dual",
    "relative_residuals()[0]": "relative_primal",
    "relative_residuals()[1]": "relative_dual",
    "subproblem_solver.accuracy": "accuracy",
    **{f"subproblem_solver.info[{n!r}]": n for n in ("num_iter", "rel_res", "nfev", "nit")},
}
#: The methods that those expressions call. If the user overrides one, it must be called.
METHODS = "objective", "norm_primal_residual", "norm_dual_residual", "relative_residuals"
#: What ``info["message"]`` says of an x-step.
MESSAGES = {
    Status.SOLVED: "was solved to the accuracy that the iteration needs",
    Status.OUT_OF_STEPS: "ran out of steps before it was accurate enough",
    Status.NO_DESCENT: "found no lower point, though its gradient is not small",
    Status.BLOCKED: "is stuck at the edge of the functional's domain",
    Status.NOT_FINITE: "was part of an iteration that gave NaN or infinity",
}


def relative_columns() -> Columns:
    """Return the columns of the two residuals that the tolerance is compared with."""
    formats = {"Prml Rsdl": _FORMAT, "Dual Rsdl": _FORMAT}
    return Columns(formats, ["relative_residuals()[0]", "relative_residuals()[1]"])


def with_rho(columns: Columns, count: int) -> Columns:
    """Add the columns for `count` penalty parameters."""
    if count > _MOST_SHOWN:
        added = {"Rho Min": f"{_LAST_RHO}.min()", "Rho Max": f"{_LAST_RHO}.max()"}
    else:
        added = {f"Rho {j}": f"{_SHOWN_RHO}[{j}]" for j in range(count)}
    formats = columns.formats | dict.fromkeys(added, _FORMAT)
    return Columns(formats, [*columns.expressions, *added.values()])


def shown(rho: np.ndarray) -> np.ndarray:
    """Return a history of penalties by columns. Those of terms that have been removed hold NaN."""
    blanks = np.full((len(rho), _MOST_SHOWN), np.nan, rho.dtype)
    return np.hstack([rho, blanks]).T[:_MOST_SHOWN]


def are_known(expressions: Sequence[str]) -> bool:
    """Tell whether :func:`rows` can fill in all of these columns."""
    known = {_NUMBER, _TIME, *_FIGURES, *_rho_values(np.zeros((0, 1)))}
    return known.issuperset(expressions)


def wanted(expressions: Sequence[str]) -> tuple[str, ...]:
    """Return the names of the figures that these columns show."""
    return tuple(_FIGURES[e] for e in expressions if e in _FIGURES)


def rows(
    expressions: Sequence[str], batch: Batch, itnum: int, began: float, ended: float
) -> Iterable[tuple[PyTree, ...]]:
    """Return a row for each iteration of `batch`, sharing its time out evenly."""
    count = len(batch.rho)
    missing = [np.nan] * count
    values: dict[str, Iterable[PyTree]] = {
        _NUMBER: range(itnum, itnum + count),
        _TIME: np.linspace(began, ended, count + 1)[1:].tolist(),
        **_rho_values(batch.rho),
        **{e: batch.figures.get(name, missing) for e, name in _FIGURES.items()},
    }
    return zip(*(values[e] for e in expressions), strict=True)


def _rho_values(rho: np.ndarray) -> dict[str, np.ndarray]:
    values = {f"{_SHOWN_RHO}[{j}]": column for j, column in enumerate(shown(rho))}
    return values | {f"{_LAST_RHO}.min()": rho.min(axis=1), f"{_LAST_RHO}.max()": rho.max(axis=1)}


def status_of(batch: Batch) -> Status:
    """Return how the last x-step of `batch` ended, if it was one of our own."""
    if not batch.verdict.finite:
        return Status.NOT_FINITE
    return Status(_counts(batch, "status", Status.SOLVED)[-1])


def as_scicos(batch: Batch) -> Batch:
    """Add the figures that SCICO's solvers report, where one of our own steps has stood in.

    An exact step counts as one step. A figure that was not measured stays NaN.
    """
    steps = _counts(batch, "num_iter", 1)
    evaluations = _counts(batch, "nfev", steps)
    status = status_of(batch)
    reported: dict[str, Column] = {
        "num_iter": steps,
        "nit": steps,
        "nfev": evaluations,
        "njev": evaluations,
        "success": [status == Status.SOLVED],
        "status": [int(status)],
        "message": [f"The x-step {MESSAGES[status]}."],
    }
    return batch._replace(figures=batch.figures | reported)


def _counts(batch: Batch, name: str, default: int | np.ndarray) -> np.ndarray:
    values = np.asarray(batch.figures.get(name, [np.nan] * len(batch.rho)))
    return np.where(np.isnan(values), default, values).astype(int)
