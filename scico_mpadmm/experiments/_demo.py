"""The demonstration: the paper's CT problem under four penalty rules, in one figure."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from ._figures import COLORS, show_image, tidy
from ._star import StarProblem
from ._sweep import ITERATIONS, relative_error

#: The rules to compare, and what the figure calls them.
TITLES = {
    "fixed": "fixed ρ = 1",
    "SRA": "SRA: one adaptive ρ",
    "MpSRA": "MpSRA: a ρ per constraint",
    "auto": '"auto": the default rule',
}
_CG_STEPS = 3
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": 9, "columnspacing": 1, "handlelength": 1.6}


@dataclass(frozen=True, eq=False)
class Run:
    """What one rule made of the problem.

    Attributes:
        rule: Its name.
        image: The last image.
        errors: Relative distance from the phantom, at the start and after each iteration.
        rho: The penalties of the data and TV constraints in each iteration.
        seconds: Time taken, compilation included.
    """

    rule: str
    image: np.ndarray
    errors: list[float]
    rho: np.ndarray
    seconds: float


def run_rule(problem: StarProblem, rule: str) -> Run:
    """Solve `problem` under `rule`, with both penalties starting at 1."""
    began, errors = time.perf_counter(), []

    def record(solver: Any) -> None:
        errors.append(relative_error(solver.x, problem.phantom))

    solver = problem.solver(rule, 1.0, ITERATIONS, _CG_STEPS)
    record(solver)
    image = np.asarray(solver.solve(record))
    return Run(rule, image, errors, solver.rho_history, time.perf_counter() - began)


def back_project(problem: StarProblem) -> tuple[np.ndarray, float, float]:
    """Return the filtered back projection, its distance from the phantom, and the time taken."""
    began = time.perf_counter()
    image = np.asarray(problem.A.fbp(problem.sinogram))
    return image, relative_error(image, problem.phantom), time.perf_counter() - began


def draw(problem: StarProblem, fbp: np.ndarray, runs: Sequence[Run]) -> Figure:
    """Draw the problem, the image of each run, and how the errors and the penalties moved."""
    figure = Figure(figsize=(13, 6.3), layout="constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(2.45, 1), wspace=0.03)
    above, below, plots = map(figure.add_subfigure, (grid[0, 0], grid[1, 0], grid[:, 1]))
    views = len(problem.angles)
    heading: dict[str, Any] = {"x": 0.005, "ha": "left", "fontsize": 13, "fontweight": "bold"}

    above.suptitle(f"CT from {views} views, with a quarter of the data corrupted", **heading)
    left, middle, right = above.subplots(1, 3, width_ratios=(1, 2.04, 1))
    show_image(left, problem.phantom, "phantom")
    data = problem.sinogram
    show_image(middle, data, "sinogram", data.max(), aspect="auto", interpolation="nearest")
    middle.set_box_aspect(1 / 2.04)
    show_image(right, fbp, "filtered back projection")
    _caption(right, relative_error(fbp, problem.phantom))

    below.suptitle(f"{ITERATIONS} ADMM iterations, all starting from ρ = 1", **heading)
    for ax, run in zip(below.subplots(1, len(runs)), runs, strict=True):
        show_image(ax, run.image, TITLES[run.rule])
        ax.title.set(color=COLORS[run.rule], fontweight="bold", fontsize=10.5)
        _caption(ax, run.errors[-1])

    errors, penalties = plots.subplots(2, 1, sharex=True)
    _draw_histories(errors, penalties, runs)
    return figure


def _caption(ax: Axes, error: float) -> None:
    ax.text(0.5, -0.03, f"error {error:.2f}", ha="center", va="top", transform=ax.transAxes)


def _draw_histories(errors: Axes, penalties: Axes, runs: Sequence[Run]) -> None:
    dashes = {"data": "--", "total variation": "-"}
    for run in runs:
        color = COLORS[run.rule]
        errors.semilogy(run.errors, color=color, linewidth=1.8, label=run.rule)
        for rho, style in zip(run.rho.T, dashes.values(), strict=True):
            edges = np.arange(len(rho) + 1)
            penalties.stairs(rho, edges, baseline=None, color=color, ls=style, linewidth=1.5)
    errors.set_title("relative error from the phantom", fontsize=11)
    errors.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    errors.yaxis.set_major_formatter("{x:g}")
    errors.legend(ncols=len(runs), loc="upper center", **_LEGEND)
    penalties.set_title("penalty parameters ρ", fontsize=11)
    penalties.set(xlabel="iteration", yscale="log", xlim=(0, ITERATIONS))
    keys = [Line2D([], [], color="black", ls=style, label=term) for term, style in dashes.items()]
    penalties.legend(handles=keys, ncols=2, loc="upper center", **_LEGEND)
    for ax in (errors, penalties):
        low, high = ax.get_ylim()
        ax.set_ylim(low, high * (high / low) ** 0.12)  # room for the legend
        ax.minorticks_off()
        tidy(ax)
