"""With only its import changed, a random script does not crash, and ends no worse than in SCICO."""

import jax
import pytest
from differential import comparison
from differential.draws import Script, describe
from differential.own_draws import own_script
from marks import quick
from scico.optimize.admm import GenericSubproblemSolver

#: Draws on which a penalty can run away: the multipliers vanish, and the only constraint is idle
#: while f is singular.
RUNAWAYS = 62, 120
#: SciPy's minimiser stalls on values in float32, so x leaves the minimizer now and then, with a
#: fixed rho too. The processor's round-off decides when, so we look again this much later.
EXCURSION = 100


@pytest.mark.parametrize("seed", quick([*range(36), *RUNAWAYS], 0))
def test_a_random_script(seed):
    if seed % 20 == 19:
        jax.clear_caches()  # no two draws share a program, and a process can hold only so many
    script = Script(seed)
    outcome = comparison.outcome(script)
    if outcome is None:
        pytest.skip("SCICO itself fails on this script")
    calls_scipy = type(script.arguments()["subproblem_solver"]) is GenericSubproblemSolver
    if calls_scipy and not outcome.same_minimizer:
        script.patience += EXCURSION
        outcome = comparison.outcome(script)
    report = f"{outcome} for {describe(script.arguments())}"
    assert outcome.same_minimizer, report
    assert outcome.at_30 <= comparison.PROMISED, report
    assert outcome.at_10 <= comparison.PROMISED, report


@pytest.mark.parametrize("seed", quick(range(12), 2))
def test_a_random_script_with_the_users_own_parts(seed):
    outcome = comparison.outcome(own_script(seed))
    assert outcome.same_minimizer and not outcome.fault, outcome
    assert max(outcome.at_10, outcome.at_30) <= comparison.PROMISED, outcome
