"""Count the iterations that each penalty rule needs, against the best fixed penalty.

Run ``python examples/benchmarks/penalties.py`` on an idle machine; ``--help`` lists the options.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import reference
import suite
from common import cached, search, table
from counting import Run

STARTS = 1e-6, 1e-3, 1.0, 1e3, 1e6, None
RULES = "auto", "mpsra", "mpbbs", "sra", "srb", "bbs", "rb", "fixed"
ALPHAS = 1.0, 1.5, 1.7, 1.9


def pinned(name: str, seed: int) -> Run:
    """Return a run with fixed penalties, and the same x-step as "auto" has."""
    problem, minimizer = suite.build(name, seed), reference.minimizer(name, seed)
    count = len(problem.g_list)
    start = Run(problem, minimizer).rho
    return Run(problem, minimizer, rho_list=start, pinned=range(count))


def best_fixed(name: str, seed: int) -> list[tuple[int, list[float]]]:
    """Return, for each of ``ALPHAS``, the fewest iterations of fixed penalties, and those."""
    if name in suite.COPIES:  # the same iterates, once the penalties are converted too
        return best_fixed(suite.COPIES[name][0], seed)

    def compute() -> Iterator[Any]:
        run = pinned(name, seed)
        start, decades = run.rho, [-4, -1, 0, 1, 2]
        for alpha in ALPHAS:

            def cost(rho: np.ndarray, best: float, alpha: float = alpha) -> float:
                return run.pinned_at(rho, alpha).iterations(best)

            yield (found := search(cost, start, decades, 20_000))
            start, decades = found[1], [-0.5, 0, 0.5]

    return cached(f"{name}-{seed}-fixed.json", lambda: list(compute()))


def mean(ratios: Any) -> float:
    return float(np.exp(np.log(ratios).mean()))


def automatic(seed: int) -> None:
    ratios: dict[str, tuple[Any, ...]] = {}

    def row(name: str) -> list[Any]:
        (best, rho), *relaxed = best_fixed(name, seed)
        least, limit = min(best, *(count for count, _ in relaxed)), 5 * best + 25
        problem, minimizer = suite.build(name, seed), reference.minimizer(name, seed)
        runs = [Run(problem, minimizer, rho_list=start) for start in STARTS]
        counts = np.array([run.iterations(limit) for run in runs])
        original = suite.COPIES.get(name, [name])[0]
        fixed = pinned(original, seed).pinned_at(rho, 1).seconds(best)
        seconds = np.array([run.seconds(limit) for run in runs]) / fixed
        ratios[name] = counts / best, counts / least, seconds
        label, last = name + " (kept out)" * (name in suite.KEPT_OUT), runs[-1].distance_after(2000)
        span = f"{counts.min():.0f} to {counts.max():.0f}"
        return [label, best, least, span, f"{mean(seconds):.2f}", f"{last:.0e}"]

    header = ["problem", "best ρ", "best ρ and α", '"auto"', "time over best ρ", "after 2000"]
    table(header, map(row, suite.NAMES))

    def summary(label: str, names: list[str]) -> list[str]:
        to_rho, to_both, seconds = np.swapaxes([ratios[name] for name in names], 0, 1)
        return [
            label,
            *(f"{v:.2f}" for v in (mean(to_rho), to_rho.max(), mean(to_both), mean(seconds))),
        ]

    groups = {
        "tuned on": [n for n in suite.NAMES if n not in suite.KEPT_OUT],
        "kept out": suite.KEPT_OUT,
    }
    header = [
        "kinds",
        "iterations over best ρ",
        "the worst run",
        "over best ρ and α",
        "time over best ρ",
    ]
    table(header, map(summary, groups, groups.values()))


def published(rule: str, seed: int) -> list[str]:
    ratios = []
    for name in suite.NAMES:
        problem, minimizer = suite.build(name, seed), reference.minimizer(name, seed)
        best = best_fixed(name, seed)[0][0]
        runs = (Run(problem, minimizer, rho_list=start, penalty=rule) for start in STARTS)
        ratios += [run.iterations(2 * best + 25) / best for run in runs]
    median = f"{np.median(ratios):.2f}".replace("inf", "beyond the limit")
    return [rule, median, f"{np.isinf(ratios).sum()} of {len(ratios)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="seed of the problems' data")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=["auto"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # some of the published rules diverge
    if "auto" in args.rules:
        automatic(args.seed)
    if others := [rule for rule in args.rules if rule != "auto"]:
        header = ["rule", "median iterations over best ρ", "runs beyond twice plus 25"]
        table(header, (published(rule, args.seed) for rule in others))


if __name__ == "__main__":
    main()
