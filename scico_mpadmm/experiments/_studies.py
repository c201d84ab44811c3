"""The paper's three studies, from the problems to the files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from .. import analysis
from .._files import check_writable
from . import _figures, _pdhg, _published
from ._precision import double_precision
from ._quadratics import complex_quadratic, scaled_quadratic
from ._star import TV_WEIGHT, StarProblem
from ._store import Store
from ._sweep import ITERATIONS, RULES, Sweep, starting_values
from ._tables import Tables

SEEDS = 10
_CG_STEPS = 10
_VERSIONS_IN_NAMES = (
    "0.2.0",
    "0.1.0",
)  # the releases whose progress has their number in its settings


@dataclass
class Report:
    """Where the studies put their results.

    Attributes:
        folder: Receives the files.
        quick: Whether to run small versions of the studies.
        say: Tells the user what is happening.
        tables: The rows so far.
    """

    folder: Path
    quick: bool
    say: Callable[[str], None]
    tables: Tables = field(default_factory=Tables)

    def draw(self, name: str, figure: Figure) -> None:
        """Save `figure` under `name`."""
        path = self.folder / f"{name}.png"
        _figures.save(figure, path)
        self.say(f"Wrote {path}.")


def reproduce(
    names: Sequence[str], folder: Path, quick: bool, say: Callable[[str], None]
) -> Tables:
    """Run the studies `names`, write their figures and tables to `folder`, and return the tables.

    Args:
        names: Keys of ``STUDIES``.
        folder: Made if it does not exist. Earlier results of the same studies are replaced.
        quick: Run small versions.
        say: Called with each message for the user.
    """
    report = Report(folder, quick, say)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "a file has that name" if folder.exists() else error.strerror
        raise type(error)(f"Cannot make the folder {folder}: {cause}.") from error
    for table in report.tables.all:
        check_writable(folder / table.file, overwrite=True)
    for name in names:
        STUDIES[name](report)
        for table in report.tables.filled():
            table.save(folder, quick)
    for table in report.tables.filled():
        say(f"Wrote {folder / table.file}.")
    return report.tables


@double_precision()
def _complex_quadratic(report: Report) -> None:
    name, problem = "Complex quadratic", complex_quadratic()
    starts = starting_values(3 if report.quick else 25)
    sweep = Sweep(problem.solver, problem.minimizer, starts, (20, ITERATIONS), surface_step=1)
    _run(name, [sweep])
    report.tables.add_errors(_published.COMPLEX, sweep.curves())
    report.tables.add_times(_published.COMPLEX, sweep.times())

    solver, rho = problem.solver("fixed", 1.0, 0), starting_values(25 if report.quick else 181)
    values = analysis.dominant_eigenvalue(solver, np.dstack(np.meshgrid(rho, rho, indexing="ij")))
    best, common = analysis.best_fixed_rho(solver), analysis.best_fixed_rho(solver, common=True)
    panels = {f"{stop} iterations": sweep.curves(stop) for stop in sweep.stops}
    figures = {
        "eigenvalue-surfaces": _figures.eigenvalue_surfaces(rho, values, best),
        "eigenvalue-curves": _figures.eigenvalue_curves(rho, values.diagonal(), common[0]),
        "surfaces": _figures.error_surfaces(sweep, name),
        "curves": _figures.error_curves(starts, panels, name),
    }
    for suffix, figure in figures.items():
        report.draw(f"complex-quadratic-{suffix}", figure)


@double_precision()
def _scaled_quadratic(report: Report) -> None:
    seeds, starts = (3, starting_values(3)) if report.quick else (SEEDS, starting_values(13))
    powers = 0, 1, 2
    problems = [scaled_quadratic(power, seed) for power in powers for seed in range(seeds)]
    sweeps = [Sweep(problem.solver, problem.minimizer, starts) for problem in problems]
    _run("Scaled quadratic", sweeps)
    errors = np.reshape([sweep.curves() for sweep in sweeps], (len(powers), seeds, len(RULES), -1))
    panels = {}
    for power, curves in zip(powers, np.median(errors, axis=1), strict=True):
        report.tables.add_errors(_published.scaled(power), curves)
        panels[f"m = {power}"] = curves
    report.tables.add_times(_published.SCALED, np.hstack([sweep.times() for sweep in sweeps]))
    name = f"Scaled quadratic, {ITERATIONS} iterations, median of {seeds} seeds"
    report.draw("scaled-quadratic-curves", _figures.error_curves(starts, panels, name))


def _ct(report: Report) -> None:
    problem = StarProblem(32, 10) if report.quick else StarProblem()
    starts, surface_step = (starting_values(3), 1) if report.quick else (starting_values(13), 2)
    minimizer = _ct_minimizer(report, problem)
    solver = partial(problem.solver, steps=_CG_STEPS)
    sweep = Sweep(solver, minimizer, starts, surface_step=surface_step, objective=problem.objective)
    store = partial(
        Store,
        report.folder,
        "ct-progress",
        sinogram=problem.sinogram,
        minimizer=minimizer,
        tv_weight=TV_WEIGHT,
        rules=RULES,
        starts=starts.tolist(),
        surface_step=surface_step,
        iterations=ITERATIONS,
        cg_steps=_CG_STEPS,
    )
    progress = store()
    stores = [progress, *(store(version=version) for version in _VERSIONS_IN_NAMES)]
    if any(map(sweep.resume, stores)):
        report.say(f"Going on with the CT sweep: {sweep.done()} of {len(sweep)} runs are done.")
    if again := len(sweep.pending()) - (len(sweep) - sweep.done()):
        report.say(f"{again} of them were stored without their objective, and are repeated for it.")
    _run("CT", [sweep], progress)
    gaps = sweep.curves(of_gaps=True)
    report.tables.add_gaps(gaps)
    report.tables.add_errors(_published.CT, sweep.curves())
    report.tables.add_times(_published.CT, sweep.times())
    panels = {f"{ITERATIONS} iterations": gaps}
    report.draw("ct-surfaces", _figures.error_surfaces(sweep, "CT", of_gaps=True))
    report.draw("ct-curves", _figures.error_curves(starts, panels, "CT", of_gaps=True))
    report.draw("ct-reconstructions", _figures.reconstructions(sweep, problem.phantom))
    for finished in stores:
        finished.path.unlink(missing_ok=True)


def _ct_minimizer(report: Report, problem: StarProblem) -> np.ndarray:
    tol = 1e-4 if report.quick else 1e-5
    cache = Store(
        report.folder,
        "ct-minimizer",
        shape=problem.phantom.shape,
        angles=problem.angles,
        sinogram=problem.sinogram,
        tv_weight=TV_WEIGHT,
        tol=tol,
    )
    if saved := cache.load():
        report.say(f"Using the CT minimizer in {cache.path}.")
        return saved["minimizer"]
    minimizer = _pdhg.minimize(problem, tol)
    cache.save(minimizer=minimizer)
    report.say(f"Wrote {cache.path}.")
    return minimizer


def _run(name: str, sweeps: Sequence[Sweep], store: Store | None = None) -> None:
    total = sum(map(len, sweeps))
    done = total - sum(len(sweep.pending()) for sweep in sweeps)
    with tqdm(desc=name, total=total, initial=done, unit="run", leave=False, disable=None) as bar:
        for sweep in sweeps:
            sweep.run(bar, store)


STUDIES: dict[str, Callable[[Report], None]] = {
    "complex-quadratic": _complex_quadratic,
    "scaled-quadratic": _scaled_quadratic,
    "ct": _ct,
}
