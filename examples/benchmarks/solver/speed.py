"""Time scico-mpadmm beside its peers, each measurement in a fresh process.

Run ``python -m examples.benchmarks.solver.speed [SECTION ...]`` on an idle machine. ASTRA
(``astra-toolbox``) and ``sporco`` are timed if they are installed. The first run also finds the
minimizers and the peers' best settings, and keeps those for the next.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from examples.benchmarks.common import fresh, ms, run_sections, table
from examples.benchmarks.ct import scans
from examples.benchmarks.solver import timings


def reconstruction() -> None:
    def rows() -> Iterator[list[Any]]:
        for name in scans.NAMES:
            scan, n = scans.build(name), timings.ct_iterations(name)
            admm, pdhg = scans.tuned_admm(scan), scans.tuned_pdhg(scan)
            rho = ", ".join(f"{value:.2g}" for value in admm["rho"])
            ours = None
            for who, label, settings, pairs in [
                ("ours", "`ct.reconstruct`", {"maxiter": n, "tol": 0}, 2 * n + math.ceil(n / 64)),
                (
                    "admm",
                    f"SCICO ADMM, ρ = ({rho}), {admm['cg_steps']} CG steps",
                    admm,
                    admm["iterations"] * (admm["cg_steps"] + 3),
                ),
                ("pdhg", "SCICO PDHG, tuned steps", pdhg, pdhg["maxiter"]),
            ]:
                *times, reached = fresh(timings.ct_calls, name, who, settings)
                ours = ours or times
                cells = [f"{ms(t)} ({t / mine:.0f}×)" for t, mine in zip(times, ours, strict=True)]
                yield [name, label, pairs, *cells, f"{reached:.4f}"]

    table(["scan", "solver", "projector pairs", "first call", "second call", "distance"], rows())


def projector() -> None:
    def row(size: int, views: int) -> list[str]:
        ours, *peers = fresh(timings.projector_pairs, size, views)
        cells = [f"{ms(t)} ({t / ours:.0f}×)" for t in peers] + ["not installed"]
        return [f"{size}², {views} views", ms(ours), *cells[:2]]

    header = ["pair", "`ct.Radon`", "`XRayTransform2D`", "ASTRA on the CPU"]
    table(header, map(row, (256, 512, 1024), (20, 45, 90)))


def compare(header: list[str], function: Callable[..., Any], cases: dict[str, Any]) -> None:
    """Print two times for each case, and the second over the first."""
    times = ((label, *fresh(function, *args)) for label, args in cases.items())
    table(header, ([label, ms(a), ms(b), f"{b / a:.2f}"] for label, a, b in times))


def slices() -> None:
    cases = {"128², 20 views": (128, 20), "512², 45 views": (512, 45)}
    compare(["8 slices", "one by one", "batched", "ratio"], timings.batched_slices, cases)


def iteration() -> None:
    cases = {"ℓ1-TV denoising, 256²": ["denoising"], "lasso, 128 variables": ["lasso"]}
    compare(["an iteration", "ours", "SCICO", "ratio"], timings.iteration, cases)
    for header, flag in (("a `step()`", False), ("with a callback", True)):
        both = {label: [*name, flag] for label, name in cases.items()}
        compare([header, "ours", "SCICO", "ratio"], timings.stepping, both)
    cases["CT, 256²"] = ["ct"]
    compare(["an iteration", "fixed", '"auto"', "ratio"], timings.rule_overhead, cases)


def denoising() -> None:
    def row(who: str, label: str) -> list[Any]:
        (n,) = timings.denoising_calls(who, None) or [None]
        if n is None or math.isinf(n):
            return [label, "more than 1000" if n else "not installed", "", ""]
        return [label, n, *map(ms, fresh(timings.denoising_calls, who, n))]

    header = ["ℓ1-TV denoising, 256², to 1e-3", "iterations", "first call", "second call"]
    labels = (
        "`ADMM`, no ρ given",
        "SPORCO `TVL1Denoise`, automatic ρ",
        "the same, its default fixed ρ",
    )
    table(header, map(row, ("ours", "auto", "fixed"), labels))


def growth() -> None:
    def row(size: int, views: int, maxiter: int) -> list[Any]:
        time, peak = fresh(timings.growth, size, views, maxiter)
        cells = ms(time), f"{1e9 * time / (size**2 * views):.2f} ns", f"{peak / 1e9:.2f} GB"
        return [f"{size}², {views} views", maxiter, *cells]

    header = ["CT", "iterations", "an iteration", "a pixel and view", "peak memory"]
    table(header, map(row, (256, 256, 1024, 2048), (20, 20, 90, 180), (200, 2000, 20, 8)))


if __name__ == "__main__":
    run_sections(__doc__, reconstruction, projector, slices, iteration, denoising, growth)
