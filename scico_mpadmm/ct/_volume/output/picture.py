"""A picture of a reconstruction, of how it fits its data and of how it converged."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ...._files import atomic_path
from ...._plot import plot_convergence
from ..._shapes import Image
from ..._slice.result import Reconstruction

_SHADES = [0.1, 99.9]  # percentiles that are drawn black and white
_THINNEST = 8  # a section's longer side over its shorter one


class Sections(NamedTuple):
    """The two upright sections through the middle of a volume."""

    values: np.ndarray  # (2, slices, size): at the middle x, and at the middle y
    aspect: float  # spacing of the slices, in pixels


def save_picture(
    path: Path, result: Reconstruction, title: str, sections: Sections | None = None
) -> None:
    """Write a PNG of the image beside its sinogram and residual, and the course of the run.

    What a result lacks, as a back projection does a course, is left out. The image of a volume
    is drawn beside its `sections`, in the same shades.
    """
    fit = [name for name in ("sinogram", "residual") if getattr(result, name) is not None]
    course = ["residuals", "rho"] if result.iterations or not fit else []
    rows = [["image", *names] for names in (fit, course) if names]
    figure = Figure(figsize=(15, 6.5 if sections is None else 9), layout="constrained")
    if sections is None:
        widths = [2] + [1] * (len(rows[0]) - 1)
        axes = figure.subplot_mosaic(rows, width_ratios=widths)  # type: ignore[arg-type]
        _show(axes["image"], result.image, title)
    else:
        above, below = figure.subfigures(2, height_ratios=[3, 2]).flat  # type: ignore[union-attr]
        axes = below.subplot_mosaic([[name for row in rows for name in row[1:]]])
        _show_volume(above, result.image, sections, title)
    if result.sinogram is not None:
        _show(axes["sinogram"], result.sinogram, "Sinogram", aspect="auto")
    if result.residual is not None:
        misfit = f"Residual: misfit {result.misfit:.2g} times the noise"
        _show(axes["residual"], result.residual, misfit, aspect="auto", signed=True)
    for name in fit:
        axes[name].set(xlabel="bin, after binning", ylabel="view")
        axes[name].locator_params(integer=True)
    if course:
        plot_convergence(result, axes=(axes["residuals"], axes["rho"]))
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=130)


def _show_volume(figure: SubFigure, image: Image, sections: Sections, title: str) -> None:
    low, high = np.percentile(np.append(image, sections.values), _SHADES)
    middle = len(image) // 2
    slices = sections.values.shape[1]
    # To scale, unless a section would then be too thin to see.
    is_thin = not 1 / _THINNEST < slices * sections.aspect / len(image) < _THINNEST
    aspect = "auto" if is_thin else sections.aspect
    panels = (
        (image, 1, title, "y", "x"),
        (sections.values[0], aspect, f"Section at x = {middle}", "y", "slice"),
        (sections.values[1], aspect, f"Section at y = {middle}", "x", "slice"),
    )
    all_axes = figure.subplots(1, 3)
    for axes, (values, shape, name, across, down) in zip(all_axes, panels, strict=True):
        shown = axes.imshow(values, cmap="gray", vmin=low, vmax=high, aspect=shape)
        axes.set(title=name, xlabel=across, ylabel=down)
        axes.locator_params(integer=True)
    figure.colorbar(shown, ax=all_axes, shrink=0.8)


def _show(
    axes: Axes, values: Image, title: str, aspect: Any = "equal", signed: bool = False
) -> None:
    low, high = np.nanpercentile(values, _SHADES)
    if signed:
        high = np.nanpercentile(np.abs(values), 98)
        low = -high
    limits = (low, high) if low < high else (None, None)
    cmap = "RdBu_r" if signed else "gray"
    shown = axes.imshow(values, cmap=cmap, vmin=limits[0], vmax=limits[1], aspect=aspect)
    axes.set_title(title)
    axes.figure.colorbar(shown, ax=axes, shrink=0.8)
