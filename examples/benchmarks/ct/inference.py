"""How often the geometry of a simulated scan is inferred rightly, and how often wrongly in silence.

Run ``python -m examples.benchmarks.ct.inference [FIRST_SEED]``. Seeds below 3000 served to
develop the inference, so by default the 300 from 3000 on are drawn. Two in five are traps.
"""

import sys
import time
from typing import NamedTuple

import numpy as np

from examples.benchmarks.common import ms, table
from simulations import scan_draws

DRAWS = 300


class Outcome(NamedTuple):
    kind: str
    wrong: bool
    warned: bool
    seconds: float


def outcome(seed: int) -> Outcome:
    scan = scan_draws.trap(seed) if seed % 5 < 2 else scan_draws.draw(seed)
    begin = time.perf_counter()
    faults, warnings = scan_draws.check(scan)
    if faults:
        print(f"Seed {seed}, {scan.kind}: {faults}, {len(warnings)} warnings", file=sys.stderr)
    return Outcome(scan.kind, bool(faults), bool(warnings), time.perf_counter() - begin)


def row(name: str, outcomes: list[Outcome]) -> list[object]:
    _, wrong, warned, seconds = map(np.array, zip(*outcomes, strict=True))
    groups = ~wrong, ~wrong & warned, wrong & warned, wrong & ~warned
    times = f"{ms(np.median(seconds))}, {ms(seconds.max())}"
    return [name, len(outcomes), *(f"{group.mean():.1%}" for group in groups), times]


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 3000
    outcomes = [outcome(seed) for seed in range(first, first + DRAWS)]
    kinds = *scan_draws.OBJECTS, *scan_draws.TRAPS
    rows = [row(kind, [o for o in outcomes if o.kind == kind]) for kind in kinds]
    header = ["kind", "draws", "right", "right, but warned", "wrong, warned", "wrong, silent"]
    table([*header, "median and longest time"], [*rows, row("all", outcomes)])
