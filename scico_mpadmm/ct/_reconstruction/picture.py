"""A picture of a reconstruction, of how it fits its data and of how it converged."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..._files import atomic_path
from ..._plot import plot_convergence
from .result import Reconstruction


def save_picture(path: Path, result: Reconstruction, title: str) -> None:
    """Write a PNG of the image beside its sinogram and residual, and the course of the run.

    A result that lacks its `sinogram` and `residual` is drawn without them.
    """
    rows = [["image", "residuals", "rho"]]
    if result.sinogram is not None and result.residual is not None:
        rows.insert(0, ["image", "sinogram", "residual"])
    figure = Figure(figsize=(15, 6.5), layout="constrained")
    axes = figure.subplot_mosaic(rows, width_ratios=[2, 1, 1])  # type: ignore[arg-type]
    _show(axes["image"], result.image, title)
    if result.sinogram is not None and result.residual is not None:
        _show(axes["sinogram"], result.sinogram, "Sinogram", aspect="auto")
        fit = f"Residual: misfit {result.misfit:.2g} times the noise"
        _show(axes["residual"], result.residual, fit, aspect="auto", signed=True)
        for name in ("sinogram", "residual"):
            axes[name].set(xlabel="bin, after binning", ylabel="view")
            axes[name].locator_params(integer=True)
    plot_convergence(result, axes=(axes["residuals"], axes["rho"]))
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=130)


def _show(
    axes: Axes, values: np.ndarray, title: str, aspect: Any = "equal", signed: bool = False
) -> None:
    low, high = np.nanpercentile(values, [0.1, 99.9])
    if signed:
        high = np.nanpercentile(np.abs(values), 98)
        low = -high
    limits = (low, high) if low < high else (None, None)
    cmap = "RdBu_r" if signed else "gray"
    shown = axes.imshow(values, cmap=cmap, vmin=limits[0], vmax=limits[1], aspect=aspect)
    axes.set_title(title)
    axes.figure.colorbar(shown, ax=axes, shrink=0.8)
