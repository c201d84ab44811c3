"""Time and memory at real sizes: beside a bare loop, beside SCICO, and beside other libraries.

Run ``python -m examples.benchmarks.solver.sizes [SECTION ...]`` on an idle Linux machine.
"""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scico.optimize

from examples.benchmarks.common import cached, distance, fresh, ms, run_sections, table
from examples.benchmarks.solver import bare, peers, scripts
from examples.benchmarks.solver.timings import seconds, steady
from scico_mpadmm import ADMM

GOAL = 1e-3
REPEATS = 3


def _iteration_times(script: Callable[[], scripts.Arguments], count: int) -> list[float]:
    """Time a first call of the bare loop and of ours, and then an iteration of each table cell."""
    edged = script()
    y = edged["f"].y
    periodic = scripts.with_tv(edged["f"], scripts.DENOISING_WEIGHT, circular=True)

    def limit(count: int) -> bare.State:
        return bare.denoise(y, scripts.DENOISING_WEIGHT, 3.0, count, bare.start(y))

    def solving(arguments: scripts.Arguments) -> Callable[[], object]:
        solvers = [ADMM(**arguments, maxiter=count) for _ in range(1 + REPEATS)]
        return lambda: solvers.pop().solve()

    first = [seconds(lambda: limit(1)), seconds(lambda: ADMM(**periodic, maxiter=1).solve())]
    times = steady(lambda: limit(count), solving(periodic), solving(edged), repeats=REPEATS)
    return first + [time / count for time in times]


def limit() -> None:
    cases = {
        "256²": (partial(scripts.tv_denoising, 256), 200),
        "2048²": (partial(scripts.tv_denoising, 2048), 30),
        "128 × 256²": (partial(scripts.denoising_3d, 256), 20),
    }

    def row(name: str) -> list[str]:
        bare_first, first, least, *ours = fresh(_iteration_times, *cases[name])
        cells = [f"{ms(time)} ({time / least:.2f}×)" for time in ours]
        return [name, ms(least), *cells, f"{ms(bare_first)} → {ms(first)}"]

    header = ["TV denoising", "bare loop", "`circular=True`", "`append=0`", "first call"]
    table(header, map(row, cases))


def _resident(key: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{key}:\s+(\d+)", status)[0])


def _cost(script: Callable[[], scripts.Arguments], ours: bool, count: int) -> list[float]:
    """Return the time of an iteration, the growth of the peak memory, the size of x, and f + g."""
    arguments = scripts.as_written(script())
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = _resident("VmRSS")
    solver = (ADMM if ours else scico.optimize.ADMM)(**arguments | {"maxiter": 2})
    solver.solve().block_until_ready()
    solver.maxiter = count
    time = seconds(solver.solve) / count
    peak = _resident("VmHWM") - before
    return [time, peak, solver.x.size, scripts.objective(arguments, solver.x)]


def large() -> None:
    cases = {
        "denoising, 256²": (partial(scripts.tv_denoising, 256), 40),
        "denoising, 1024²": (partial(scripts.tv_denoising, 1024), 10),
        "denoising, 128 × 256²": (partial(scripts.denoising_3d, 256), 2),
        "deconvolution, 32 × 64²": (partial(scripts.deconvolution_3d, 64), 40),
        "deconvolution, 128 × 256²": (partial(scripts.deconvolution_3d, 256), 2),
        "the same with `append=0`": (partial(scripts.deconvolution_3d, 256, circular=False), 2),
        "robust PCA, 64 frames of 256²": (scripts.robust_pca, 2),
    }

    def rows() -> Iterator[list[str]]:
        for name, (script, count) in cases.items():
            stock, ours = (fresh(_cost, script, who, count) for who in (False, True))
            times = f"{ms(stock[0])} → {ms(ours[0])} ({stock[0] / ours[0]:.1f}×)"
            each = f"{1e9 * ours[0] / (ours[2] * math.log2(ours[2])):.1f} ns"
            peaks = f"{stock[1] / 1e6:.0f} → {ours[1] / 1e6:.0f} MB ({ours[1] / stock[1]:.2f})"
            yield [name, times, each, peaks, f"{ours[3] / stock[3]:.3f}"]

    table(["script", "an iteration", "ours over n log₂ n", "peak memory", "objective"], rows())


def _denoised(name: str, count: int) -> np.ndarray:
    arguments = scripts.tv_denoising(512)
    return peers.DENOISERS[name](np.asarray(arguments["f"].y), scripts.DENOISING_WEIGHT, count)


def _two_calls(name: str, count: int) -> list[float]:
    y = np.asarray(scripts.tv_denoising(512)["f"].y)
    work = partial(peers.DENOISERS[name], y, scripts.DENOISING_WEIGHT, count)
    peers.load(name)
    return [seconds(work), float(np.median([seconds(work) for _ in range(3)]))]


def _needed(name: str, minimizer: np.ndarray) -> int:
    """Return the iterations to the goal, to within a tenth, by doubling and then bisection."""
    low, high = 0, 32
    while distance(_denoised(name, high), minimizer) > GOAL:
        low, high = high, 2 * high
        if high > peers.MOST_ITERATIONS:
            return 0
    while high - low > high // 10:
        middle = (low + high) // 2
        if distance(_denoised(name, middle), minimizer) > GOAL:
            low = middle
        else:
            high = middle
    return high


def libraries() -> None:
    minimizer = cached("denoising-512.npy", lambda: _denoised(peers.OURS, 3000))

    def row(name: str) -> list[object]:
        if not peers.load(name):
            return [name, "not installed", "", ""]
        count = fresh(_needed, name, minimizer)
        if not count:
            return [name, f"over {peers.MOST_ITERATIONS}", "", ""]
        return [name, count, *map(ms, fresh(_two_calls, name, count))]

    header = ["TV denoising, 512², to 1e-3", "iterations", "first call", "second call"]
    table(header, map(row, peers.DENOISERS))


if __name__ == "__main__":
    run_sections(__doc__, limit, large, libraries)
