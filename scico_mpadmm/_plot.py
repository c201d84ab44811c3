"""Plotting how a run converged."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_MOST_NAMED = 8


def plot_convergence(
    solver: Any, axes: Sequence[Axes] | None = None, *, label: str | None = None
) -> Figure:
    """Plot the residuals and the penalty parameters of a run by iteration.

    Args:
        solver: An optimizer that has run, or the result of ``ct.reconstruct``.
        axes: The two axes to draw on. By default those of a new pyplot figure.
        label: Name of the run in the legends, to tell several on the same axes apart.

    Returns:
        The figure.
    """
    residuals, rho = _residuals(solver), solver.rho_history
    if axes is None:
        import matplotlib.pyplot as plt  # here, since it is not needed for axes of the caller's

        axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    if len(axes) != 2:
        raise ValueError(f"axes must be two Matplotlib axes; got {len(axes)}.")
    left, right = axes
    prefix = f"{label}: " if label else ""

    (line,) = left.semilogy(residuals[0], label=f"{prefix}primal")
    left.semilogy(residuals[1], "--", color=line.get_color(), label=f"{prefix}dual")
    left.set(xlabel="iteration", ylabel="residual")
    for j, values in enumerate(rho.T):
        style: dict[str, Any] = {"color": line.get_color(), "linewidth": 0.6, "alpha": 0.5}
        if rho.shape[1] <= _MOST_NAMED:
            style = {"label": rf"{prefix}$\rho_{j}$"}
            if label:
                style |= {"color": line.get_color(), "linestyle": ("-", "--", ":", "-.")[j % 4]}
        right.semilogy(values, drawstyle="steps-post", **style)
    right.set(xlabel="iteration", ylabel=r"$\rho$")
    for ax in axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
    figure = left.figure.figure
    assert isinstance(figure, Figure)
    return figure


def _residuals(solver: Any) -> np.ndarray:
    if hasattr(solver, "residual_history"):
        return solver.residual_history.T
    if not hasattr(solver, "rho_history"):
        raise TypeError(
            "solver must be an optimizer of scico_mpadmm or the result of ct.reconstruct; "
            f"got {type(solver).__name__}."
        )
    history = solver.history(transpose=True)
    if not (hasattr(history, "Prml_Rsdl") and hasattr(history, "Dual_Rsdl")):
        raise ValueError(
            "solver has no residuals to plot: call solve() first, with statistics that include "
            "'Prml Rsdl' and 'Dual Rsdl'."
        )
    return np.array([history.Prml_Rsdl, history.Dual_Rsdl], float)
