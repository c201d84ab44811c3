"""Time ordinary scripts with SCICO's ADMM at its best penalty, and with only the import changed.

Run ``python -m examples.benchmarks.solver.drop_in [SECTION ...]`` on an idle machine. The first run
also searches for SCICO's best penalties, and keeps those for the next.
"""

import gc
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scico.optimize
from scico.linop.xray import XRayTransform2D
from scico.optimize.admm import LinearSubproblemSolver

from examples.benchmarks.common import (
    cached,
    count,
    distance,
    fresh,
    ms,
    run_sections,
    search,
    table,
)
from examples.benchmarks.ct import scans
from examples.benchmarks.solver import scripts
from examples.benchmarks.solver.timings import ct_calls, ct_iterations, seconds
from scico_mpadmm import ADMM, ct

GOAL = 3e-3
Script = Callable[..., dict[str, Any]]


def minimizer(script: Script) -> np.ndarray:
    """Return the end of a long run. That SCICO arrives there too is checked in every timing."""
    return cached(f"{script.__name__}.npy", lambda: ADMM(**script(), maxiter=1500).solve())


def best_for_scico(script: Script) -> dict[str, Any]:
    """Search for the penalty with which SCICO's ADMM applies its operators least often.

    The search runs on our class with ``penalty="fixed"``, whose iterates are the same.
    """
    iterations = {}

    def compute() -> dict[str, Any]:
        arguments = script(ct.Radon) if script is scripts.weighted_ct else script()
        target = minimizer(script)

        def cost(rho: np.ndarray, best: float) -> float:
            solver, work = ADMM(**arguments, rho_list=rho, penalty="fixed", maxiter=10**6), [0]

            def watch(callback: Any) -> Callable[[Any], None]:
                def spend(solver: Any) -> None:
                    work[0] += 2 + getattr(solver.history()[-1], "CG_It", 0)
                    if work[0] > best:
                        raise StopIteration
                    callback(solver)

                return spend

            try:
                iterations[rho.item()] = count(lambda c: solver.solve(watch(c)), target, GOAL)
            except StopIteration:
                return np.inf
            return work[0]

        rho = search(cost, ADMM(**arguments).rho_list, [-1, 0, 1], 5000)[1]
        return {"rho_list": rho, "maxiter": iterations[rho[0]]}

    return cached(f"{script.__name__}-scico.json", compute)


def two_runs(script: Script, ours: bool, settings: dict[str, Any]) -> tuple[list[float], Any]:
    """Return the time from making the solver to its result, the median of three more, and it."""
    kind, times, results = ADMM if ours else scico.optimize.ADMM, [], []
    for arguments in (script() | settings for _ in range(4)):
        gc.collect()
        times.append(seconds(lambda a=arguments: results.append(kind(**a).solve()) or results))
    return [times[0], float(np.median(times[1:]))], np.asarray(results[-1])


def _cells(ours: list[float], stock: list[float]) -> list[str]:
    return [f"{ms(b)} → {ms(a)} ({b / a:.1f}×)" for a, b in zip(ours, stock, strict=True)]


def ordinary() -> None:
    def rows() -> Iterator[list[Any]]:
        gains = []
        for script in scripts.CONVEX:
            target, tuned = minimizer(script), best_for_scico(script)
            needed = count(ADMM(**script(), maxiter=1000).solve, target, GOAL)
            stock, theirs = fresh(two_runs, script, False, tuned)
            ours, mine = fresh(two_runs, script, True, {"maxiter": needed})
            gains.append(np.divide(stock, ours))
            reached = f"{distance(theirs, target):.4f}, {distance(mine, target):.4f}"
            name = script.__name__.replace("_", " ")
            yield [name, f"{tuned['maxiter']} → {needed}", *_cells(ours, stock), reached]
        yield ["geometric mean", "", *(f"{g:.1f}×" for g in np.exp(np.log(gains).mean(0))), ""]

    table(["script", "iterations", "first run", "second run", "distances"], rows())


def _written_runs(script: Script, ours: bool) -> tuple[list[float], float]:
    arguments = scripts.as_written(script())
    settings = {name: arguments[name] for name in ("rho_list", "maxiter")}
    times, x = two_runs(script, ours, settings)
    return times, scripts.objective(arguments, x)


def as_written() -> None:
    def rows() -> Iterator[list[Any]]:
        gains = []
        for script in scripts.CONVEX:
            (stock, theirs), (ours, mine) = (fresh(_written_runs, script, w) for w in (False, True))
            gains.append(np.divide(stock, ours))
            name = script.__name__.replace("_", " ")
            yield [name, *_cells(ours, stock), f"{theirs:.5g} → {mine:.5g}"]
        yield ["geometric mean", *(f"{g:.1f}×" for g in np.exp(np.log(gains).mean(0))), ""]

    table(["script", "first run", "second run", "objective"], rows())


def scicos_examples() -> None:
    def row(script: Script) -> list[str]:
        (stock, theirs), (ours, mine) = (fresh(two_runs, script, who, {}) for who in (False, True))
        before, after = (scripts.objective(script(), x) for x in (theirs, mine))
        name = script.__name__.replace("_", " ")
        return [name, *_cells(ours, stock), f"{before:.5g} → {after:.5g}"]

    rows = map(row, (scripts.abel_inversion, scripts.l1_tv_denoising))
    table(["script", "first run", "second run", "objective"], rows)


def plug_and_play() -> None:
    (stock, theirs), (ours, mine) = (
        fresh(two_runs, scripts.plug_and_play, who, {"maxiter": 20}) for who in (False, True)
    )
    row = ["plug-and-play", 20, *_cells(ours, stock), f"{distance(mine, theirs):.4f}"]
    table(["script", "iterations", "first run", "second run", "apart by"], [row])


def _papers_problem() -> dict[str, Any]:
    scan = scans.build("star")
    arguments = scan.problem(scan.projector(XRayTransform2D)).arguments()
    return arguments | {"subproblem_solver": LinearSubproblemSolver()}


def papers_ct() -> None:
    target, own = scans.build("star").minimizer(), ct_iterations("star")
    needed = count(ADMM(**_papers_problem(), maxiter=999).solve, target, scans.GOAL)
    ours = fresh(two_runs, _papers_problem, True, {"maxiter": needed})[0]
    special = fresh(ct_calls, "star", "ours", {"maxiter": own, "tol": 0})[:2]
    cells = [f"{ms(a)} ({a / b:.2f})" for a, b in zip(ours, special, strict=True)]
    rows = [
        ["`ct.reconstruct`", own, *map(ms, special)],
        ["`ADMM` on SCICO's parts", needed, *cells],
    ]
    table(["the paper's CT problem", "iterations", "first run", "second run"], rows)


def command() -> None:
    """Reconstruct twice with the command: the arguments in $SCAN, or else a simulated scan."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/scan.npy", scans.build("star").sinogram)
        arguments = os.environ.get("SCAN", f"{folder}/scan.npy").split()
        env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        env["XDG_CACHE_HOME"], times = folder, []
        for output in ("first", "second"):
            line = "-m", "scico_mpadmm", "reconstruct", *arguments, "-o", f"{folder}/{output}.npy"
            begin = time.perf_counter()
            subprocess.run([sys.executable, *line], env=env, check=True, capture_output=True)
            times.append(time.perf_counter() - begin)
    table(["first command", "repeated", "ratio"], [[*map(ms, times), f"{times[1] / times[0]:.2f}"]])


if __name__ == "__main__":
    run_sections(__doc__, ordinary, as_written, scicos_examples, plug_and_play, papers_ct, command)
