"""Compare many random scripts with SCICO, and say how often the promise holds.

Run ``python -m differential 0 640`` in ``tests``. A draw takes about eight seconds. With
``--own``, the scripts have the user's own data and parts.
"""

import argparse

import jax
import numpy as np
from differential import comparison
from differential.draws import Script
from differential.own_draws import own_script


def summarise(outcomes):
    print(f"{len(outcomes)} scripts that SCICO can run")
    early = np.transpose([(outcome.at_10, outcome.at_30) for outcome in outcomes])
    for count, ratios in zip(comparison.CHECKED, early, strict=True):
        kept = np.sum(ratios <= comparison.PROMISED)
        spread = f"median {np.median(ratios):.3f}, worst {ratios.max():.2f}"
        print(f"after {count} iterations, within 2% of SCICO: {kept} ({spread})")
    print(f"at SCICO's minimizer in the end: {sum(o.same_minimizer for o in outcomes)}")
    print(f"with no other fault: {sum(not o.fault for o in outcomes)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("end", type=int, help="the seed after the last")
    parser.add_argument("--own", action="store_true", help="draw the user's own data and parts")
    seeds, outcomes = parser.parse_args(), []
    for seed in range(seeds.first, seeds.end):
        script = own_script(seed) if seeds.own else Script(seed)
        if outcome := comparison.outcome(script):
            outcomes.append(outcome)
            behind = max(outcome.at_10, outcome.at_30) > comparison.PROMISED
            if behind or outcome.fault or not outcome.same_minimizer:
                print(seed, outcome, flush=True)
        if seed % 20 == 19:
            jax.clear_caches()
    summarise(outcomes)


if __name__ == "__main__":
    main()
