"""Plotting how a run converged."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

_MOST_COLORS = 8
_STYLES: Final = "-", "--", ":", "-."


def plot_convergence(
    solver: Any, axes: Sequence[Axes] | None = None, *, label: str | None = None
) -> Figure:
    """Plot the residuals and the penalty parameters of a run by iteration.

    Args:
        solver: An optimizer that has run, or the result of ``ct.reconstruct``.
        axes: The two axes to draw on. By default those of a new pyplot figure.
        label: Name of the run in the legend, to tell several on the same axes apart.

    Returns:
        The figure.
    """
    residuals, rho = _residuals(solver), solver.rho_history
    residuals = np.where(residuals > 0, residuals, np.nan)  # zero has no place on a log scale
    if axes is None:
        import matplotlib.pyplot as plt  # here, since it is not needed for axes of the caller's

        axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
    if len(axes) != 2:
        raise ValueError(f"axes must be two Matplotlib axes; got {len(axes)}.")
    left, right = axes

    # Colour tells named runs apart and line style their curves, so that the legends stay short.
    (line,) = left.semilogy(residuals[0], label=label or "primal")
    color = line.get_color()
    left.semilogy(residuals[1], "--", color=color, label=None if label else "dual")
    name = "relative residual" if hasattr(solver, "residual_history") else "residual"
    left.set(xlabel="iteration", ylabel=f"{name} (dual is dashed)" if label else name)
    count, keys = rho.shape[1], []
    for j, values in enumerate(rho.T):
        style: dict[str, Any] = {"color": color, "linewidth": 0.6, "alpha": 0.5}
        if not label and count <= _MOST_COLORS:
            style = {"label": rf"$\rho_{j}$"}
        elif label and count <= len(_STYLES):
            style = {"color": color, "linestyle": _STYLES[j]}
            keys.append(Line2D([], [], color="0.3", linestyle=_STYLES[j], label=rf"$\rho_{j}$"))
        right.semilogy(values, drawstyle="steps-post", **style)
    right.set(xlabel="iteration", ylabel=r"$\rho$")
    left.legend(fontsize="small")
    handles = [*keys, *right.get_legend_handles_labels()[0]]
    if len(handles) > 1:
        right.legend(handles=handles, fontsize="small", ncols=1 if count < 4 else 2)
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
