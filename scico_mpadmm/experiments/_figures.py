"""The paper's figures, and the style that they share with the demonstration."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .._files import atomic_path
from ._sweep import RULES, SURFACE_RULES, Sweep, relative_error

COLORS = {
    "fixed": "#707070",
    "RB": "#cc79a7",
    "BBS": "#56b4e9",
    "MpBBS": "#0072b2",
    "SRB": "#8c6d31",
    "SRA": "#e69f00",
    "MpSRA": "#d53e00",
    "auto": "#009e73",
}
_ROUND_OFF = 1e-16  # errors of exactly zero are drawn here


def save(figure: Figure, path: Path) -> None:
    """Write `figure` as a PNG file."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=110, bbox_inches="tight", pad_inches=0.15)


def show_image(ax: Axes, image: Any, title: str, vmax: float = 1, **options: Any) -> None:
    """Draw an image, from black at 0 to white at `vmax`."""
    ax.imshow(image, cmap="gray", vmin=0, vmax=vmax, **options)
    ax.set_title(title, fontsize=11)
    ax.set_axis_off()


def tidy(ax: Axes) -> None:
    """Give a line plot a light grid and no box."""
    ax.grid(color="0.9")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


def eigenvalue_surfaces(rho: np.ndarray, values: np.ndarray, best: np.ndarray) -> Figure:
    """Draw the dominant eigenvalues `values` over pairs of `rho`, and mark the `best` pair."""
    figure = _figure(10, 4.2, r"Dominant eigenvalue of $H_\rho$")
    for ax, (title, part) in zip(figure.subplots(1, 2), _polar(values).items(), strict=True):
        figure.colorbar(_surface(ax, rho, part, title, vmin=0), ax=ax)
        ax.plot(*best, "*", color="white", mec="black", ms=12, label=r"best fixed $\rho$")
        ax.legend(loc="lower left")
    return figure


def eigenvalue_curves(rho: np.ndarray, values: np.ndarray, best: float) -> Figure:
    """Draw the dominant eigenvalues `values` for a common `rho`, and mark the `best` one."""
    figure = _figure(10, 3.6, r"Dominant eigenvalue of $H_\rho$ along the diagonal")
    for ax, (title, part) in zip(figure.subplots(1, 2), _polar(values).items(), strict=True):
        ax.semilogx(rho, part, color="black")
        ax.axvline(best, color="0.5", linestyle=":", label=r"best common $\rho$")
        ax.set(xlabel=r"$\rho = \rho_1 = \rho_2$", ylabel=title)
        tidy(ax)
    figure.legend(handles=ax.lines[1:], loc="outside lower center", frameon=False)
    return figure


def error_surfaces(sweep: Sweep, name: str, of_gaps: bool = False) -> Figure:
    """Draw the errors or gaps over the pairs of starting penalties, with a row for each stop."""
    rows = len(sweep.stops)
    figure = _figure(11.5, 0.4 + 3.4 * rows, rf"{name}: error by starting $(\rho_1, \rho_2)$")
    panels = {
        f"{rule}, {stop} iterations": _drawable(sweep.surface(rule, stop, of_gaps))
        for stop in sweep.stops
        for rule in SURFACE_RULES
    }
    every = np.ma.masked_invalid(list(panels.values()))
    norm, rho = LogNorm(every.min(), every.max()), sweep.starts[:: sweep.surface_step]
    axes = figure.subplots(rows, len(SURFACE_RULES), squeeze=False)
    for ax, (title, errors) in zip(axes.flat, panels.items(), strict=True):
        mesh = _surface(ax, rho, errors, title, norm=norm)
    figure.colorbar(mesh, ax=axes, label=_measure(of_gaps), aspect=20 * rows)
    return figure


def error_curves(
    starts: np.ndarray, panels: Mapping[str, np.ndarray], name: str, of_gaps: bool = False
) -> Figure:
    """Draw errors or gaps by rule and common start, side by side under the keys of `panels`."""
    figure = _figure(max(7, 1.5 + 3.8 * len(panels)), 4.2, rf"{name}: error by starting $\rho$")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        for rule, curve in zip(RULES, _drawable(curves), strict=True):
            dashes = "-" if rule in (*SURFACE_RULES, "auto") else "--"
            ax.loglog(starts, curve, dashes, color=COLORS[rule], label=rule)
        ax.set(title=title, xlabel=r"starting $\rho$")
        tidy(ax)
    axes[0].set_ylabel(_measure(of_gaps))
    figure.legend(handles=axes[0].lines, loc="outside right center", frameon=False)
    return figure


def reconstructions(sweep: Sweep, phantom: np.ndarray) -> Figure:
    """Draw the phantom, the minimizer and each rule's image from rho = 1, with their errors."""
    figure = _figure(12, 6.9, rf"CT: {sweep.stops[-1]} iterations from $\rho = 1$" + "\n")
    first, second, *rest = figure.subplots(2, 5).flat
    show_image(first, phantom, "phantom")
    distance = relative_error(sweep.minimizer, phantom)
    show_image(second, sweep.minimizer, f"minimizer\n{distance:.2e} from phantom")
    gaps = sweep.curves(of_gaps=True)[:, len(sweep.starts) // 2]
    for ax, rule, x, gap in zip(rest, RULES, sweep.solutions, gaps, strict=True):
        error = relative_error(x, sweep.minimizer)
        show_image(ax, x, f"{rule}\nobjective gap {gap:.2e}\n{error:.2e} from minimizer")
    return figure


def _measure(of_gaps: bool) -> str:
    return r"objective gap $F(x) / F^* - 1$" if of_gaps else "relative error"


def _drawable(errors: np.ndarray) -> np.ndarray:
    """Return values for a logarithmic scale. A gap is negative where x beats the reference."""
    return np.maximum(np.abs(errors), _ROUND_OFF)


def _figure(width: float, height: float, title: str) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def _polar(values: np.ndarray) -> dict[str, np.ndarray]:
    return {"magnitude": np.abs(values), "angle (radians)": np.angle(values)}


def _surface(ax: Axes, rho: np.ndarray, values: np.ndarray, title: str, **options: Any) -> Any:
    half_step = np.sqrt(rho[1] / rho[0])
    edges = np.append(rho / half_step, rho[-1] * half_step)
    ax.set(xscale="log", yscale="log", xlabel=r"$\rho_1$", ylabel=r"$\rho_2$", title=title)
    ax.set_box_aspect(1)
    ax.minorticks_off()
    return ax.pcolormesh(edges, edges, values.T, **options)
