"""A picture of a reconstruction and of how it converged."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..._files import atomic_path
from ..._plot import plot_convergence
from .reconstruct import Reconstruction


def save_picture(path: Path, result: Reconstruction, title: str) -> None:
    """Write a PNG of the image beside its residuals and penalty parameters."""
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    axes = figure.subplot_mosaic([["image", "residuals"], ["image", "rho"]], width_ratios=[3, 2])
    low, high = np.percentile(result.image, [0.1, 99.9])
    limits = (low, high) if low < high else (None, None)
    shown = axes["image"].imshow(result.image, cmap="gray", vmin=limits[0], vmax=limits[1])
    axes["image"].set_title(title)
    figure.colorbar(shown, ax=axes["image"], shrink=0.8)
    plot_convergence(result, axes=(axes["residuals"], axes["rho"]))
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=130)
