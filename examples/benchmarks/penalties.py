"""Count the iterations that each penalty rule needs, against the best fixed penalty.

Run ``python examples/benchmarks/penalties.py``; ``--help`` lists the options.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import reference
import suite
from common import cached, count, distance, search, table

from scico_mpadmm import ADMM

STARTS = 1e-6, 1e-3, 1.0, 1e3, 1e6, None
RULES = "auto", "mpsra", "mpbbs", "sra", "srb", "bbs", "rb", "fixed"


def iterations(problem: suite.Problem, minimizer: np.ndarray, **settings: Any) -> float:
    solver = ADMM(**problem.arguments(), **settings)
    return count(solver.solve, minimizer, problem.distance)


def best_fixed(name: str, seed: int) -> int:
    """Return the fewest iterations that any fixed vector of penalties is found to need."""
    if name in suite.COPIES:  # the same iterates, once the penalties are converted too
        return best_fixed(suite.COPIES[name][0], seed)
    problem, minimizer = suite.build(name, seed), reference.minimizer(name, seed)
    # Pinning, unlike penalty="fixed", keeps the CG that cannot stall, so only rho differs.
    pinned = range(len(problem.g_list))

    def cost(rho: np.ndarray, best: float) -> float:
        return iterations(problem, minimizer, rho_list=rho, pinned=pinned, maxiter=int(best))

    start = ADMM(**problem.arguments()).rho_list
    return cached(f"{name}-{seed}.json", lambda: search(cost, start, [-4, -1, 0, 1, 2], 1000))[0]


def long_run(problem: suite.Problem, minimizer: np.ndarray) -> tuple[float, float]:
    """Return the least distance in 2000 iterations of "auto", and the last."""
    distances: list[float] = []
    solver = ADMM(**problem.arguments(), maxiter=2000)
    solver.solve(lambda s: distances.append(distance(s.x, minimizer)))
    return min(distances), distances[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="seed of the problems' data")
    parser.add_argument("--rules", nargs="+", choices=RULES, default=RULES)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # some of the published rules diverge

    counts: dict[str, list[list[float]]] = {rule: [] for rule in args.rules}
    best = np.array([[best_fixed(name, args.seed)] for name in suite.NAMES])
    limits = 2 * best + 25

    def row(name: str, fixed: int, limit: int) -> list[Any]:
        problem, minimizer = suite.build(name, args.seed), reference.minimizer(name, args.seed)
        for rule in counts:
            settings = {"penalty": rule, "maxiter": limit}
            counts[rule].append(
                [iterations(problem, minimizer, rho_list=s, **settings) for s in STARTS]
            )
        first = [n if n <= limit else f">{limit}" for n in counts[args.rules[0]][-1]]
        return [name, fixed, *first, *(f"{d:.0e}" for d in long_run(problem, minimizer))]

    starts = [f"from {start:.0e}" if start else "from none" for start in STARTS]
    header = ["problem", "best fixed", *starts, "least distance", "after 2000"]
    table(header, map(row, suite.NAMES, best.ravel().tolist(), limits.ravel().tolist()))

    def summary(rule: str) -> list[Any]:
        over = np.isinf(counts[rule]).sum()
        mean = np.exp(np.log(np.minimum(counts[rule], limits) / best).mean())
        return [
            rule,
            f"{'at least ' if over else ''}{mean:.2f}",
            f"{over} of {best.size * len(STARTS)}",
        ]

    table(["rule", "iterations over best fixed", "runs beyond twice plus 25"], map(summary, counts))


if __name__ == "__main__":
    main()
