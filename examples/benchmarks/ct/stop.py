"""How far from the minimizer the default stop leaves the image, and a faint detail in it.

Run ``python -m examples.benchmarks.ct.stop [FIRST_SEED [COUNT]]``. Seeds below 3000 served to
choose the stop's constants, so by default the 30 from 3000 on are drawn. Each is set against a run
with ``tol=0`` that is five times as long, and has at least 1,200 iterations.
"""

import sys
import warnings

import numpy as np

from examples.benchmarks.common import cached, distance, table
from scico_mpadmm import ct
from simulations import stop_draws

LONG_RUN = 1200


def measured(seed: int) -> tuple[float, float, int, bool]:
    """Return the distance, the contrast's departure, the iterations and whether it stopped."""
    scan = stop_draws.draw(seed)

    def run(**settings: float) -> ct.Reconstruction:
        return ct.reconstruct(scan.sinogram, scan.angles, **scan.options, **settings)

    found = run()
    length = max(LONG_RUN, 5 * found.iterations)
    best = cached(f"stop-{seed}-{length}.npy", lambda: run(tol=0, maxiter=length).image)
    departure = abs(scan.contrast(found.image) - scan.contrast(best))
    if abs(scan.contrast(best) - 1) > 0.5:  # not even the long run shows the disc
        departure = np.nan
    return distance(found.image, best), departure, found.iterations, found.converged


def main(first: int = 3000, count: int = 30) -> None:
    warnings.simplefilter("ignore")
    outcomes = []
    for seed in range(first, first + count):
        outcomes.append(measured(seed))
        print(seed, *(f"{value:.3g}" for value in outcomes[-1]), file=sys.stderr, flush=True)
    distances, departures, iterations, stopped = np.transpose(outcomes)
    rows = [
        [name, *(format(value, style) for value in np.nanpercentile(values, [50, 90, 100]))]
        for name, values, style in (
            ("distance from the long run", distances, ".2%"),
            ("difference in the faint disc, over its true contrast", departures, ".0%"),
            ("iterations", iterations, ".0f"),
        )
    ]
    table(["of the default stop", "median", "nine in ten", "most"], rows)
    print(f"\n{(distances > 0.02).sum()} of {count} are over 2%. {stopped.sum():.0f} stopped.")
    print(f"The long run shows the faint disc in {np.isfinite(departures).sum()}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
