"""Count the iterations that each penalty rule needs, against the best fixed penalty.

Run ``python -m examples.benchmarks.rules.penalties`` on an idle machine; ``--help`` lists the
options.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from examples.benchmarks.common import cached, search, table
from examples.benchmarks.rules import reference, suite
from examples.benchmarks.rules.counting import Run
from scico_mpadmm import ADMM, rules

STARTS = 1e-6, 1e-3, 1.0, 1e3, 1e6, None
RULES = "auto", "mpsra", "mpbbs", "sra", "srb", "bbs", "rb", "fixed"
ALPHAS = 1.0, 1.5, 1.7, 1.9
SETTLED = 200  # iterations of "auto", whose median penalties are the centre of the search


class SameStepMpSRA(rules.MpSRA):
    """The published rule, with the x-step that "auto" gets."""

    automatic: ClassVar[bool] = True


PLAIN = {"penalty": SameStepMpSRA(), "alpha": 1.0, "per_row": False, "anderson": 0}


def pinned(name: str, seed: int) -> Run:
    """Return a run with fixed penalties, and the same x-step as "auto" has."""
    problem, minimizer = suite.build(name, seed), reference.minimizer(name, seed)
    solver = ADMM(**problem.arguments(), maxiter=SETTLED)
    solver.solve()
    start = np.median(solver.rho_history, axis=0).tolist()
    return Run(problem, minimizer, rho_list=start, pinned=range(len(start)))


def best_fixed(name: str, seed: int) -> list[tuple[int, list[float]]]:
    """Return, for each of ``ALPHAS``, the fewest iterations of fixed penalties, and those."""
    if name in suite.COPIES:  # the same iterates, once the penalties are converted too
        return best_fixed(suite.COPIES[name][0], seed)

    def compute() -> Iterator[Any]:
        run = pinned(name, seed)
        start, decades = run.rho, [-2, -1, 0, 1, 2]
        for alpha in ALPHAS:

            def cost(rho: np.ndarray, best: float, alpha: float = alpha) -> float:
                return run.pinned_at(rho, alpha).iterations(best)

            yield (found := search(cost, start, decades, 20_000))
            start, decades = found[1], [-0.5, 0, 0.5]

    return cached(f"{name}-{seed}-fixed.json", lambda: list(compute()))


def mean(ratios: Any) -> float:
    return float(np.exp(np.log(ratios).mean()))


def automatic(seed: int, chosen: list[str]) -> None:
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
        papers = [Run(problem, minimizer, rho_list=s, **PLAIN).iterations(limit) for s in STARTS]
        ratios[name] = counts / best, counts / least, counts / np.fmin(papers, limit), seconds
        label, last = name + " (kept out)" * (name in suite.KEPT_OUT), runs[-1].distance_after(2000)
        span = f"{counts.min():.0f} to {counts.max():.0f}"
        paper = f"{min(papers):.0f} to {max(papers):.0f}".replace("inf", f"over {limit}")
        return [label, best, least, paper, span, f"{mean(seconds):.2f}", f"{last:.0e}"]

    rivals = ["best ρ", "best ρ and α", "MpSRA"]
    table(["problem", *rivals, '"auto"', "time over best ρ", "after 2000"], map(row, chosen))

    groups: dict[str, list[str]] = {}
    for name in chosen:
        source = "users' proxes" if name in suite.OWN else "SCICO's functionals"
        role = "kept out" if name in suite.KEPT_OUT else "tuned on"
        groups.setdefault(f"{source}, {role}", []).append(name)

    def summary(label: str, names: list[str]) -> list[str]:
        to_rho, to_both, to_paper, seconds = np.swapaxes([ratios[name] for name in names], 0, 1)
        figures = mean(to_rho), to_rho.max(), mean(to_both), to_paper.max(), mean(seconds)
        return [label, *(f"{figure:.2f}" for figure in figures)]

    header = [
        "kinds",
        "iterations over best ρ",
        "the worst run",
        "over best ρ and α",
        "the worst run over MpSRA",
        "time over best ρ",
    ]
    table(header, map(summary, groups, groups.values()))


def published(rule: str, seed: int, chosen: list[str]) -> list[str]:
    ratios = []
    for name in chosen:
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
    parser.add_argument("--kinds", nargs="+", choices=suite.NAMES, default=suite.NAMES)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # some of the published rules diverge
    if "auto" in args.rules:
        automatic(args.seed, args.kinds)
    if others := [rule for rule in args.rules if rule != "auto"]:
        header = ["rule", "median iterations over best ρ", "runs beyond twice plus 25"]
        table(header, (published(rule, args.seed, args.kinds) for rule in others))


if __name__ == "__main__":
    main()
