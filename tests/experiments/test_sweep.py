"""Sweeps over rules and starts, and the precision that they run in."""

import jax
import numpy as np
import pytest
from tqdm import tqdm

from scico_mpadmm.experiments._precision import double_precision
from scico_mpadmm.experiments._quadratics import complex_quadratic
from scico_mpadmm.experiments._sweep import RULES, Sweep, relative_error, starting_values


@pytest.mark.long
def test_a_sweep_equals_separate_runs_and_compiles_nothing_again(x64, compilations):
    problem = complex_quadratic()
    for rule in RULES:
        problem.solver(rule, 1.0, 1).solve()
    compilations.clear()
    sweep = Sweep(problem.solver, problem.minimizer, starting_values(3), (20, 50), surface_step=1)
    sweep.run(tqdm(disable=True))
    assert not compilations
    assert not sweep.pending()

    def error(*args):
        return relative_error(problem.solver(*args).solve(), problem.minimizer)

    assert sweep.surface("fixed", 20)[0, 1] == error("fixed", [1e-3, 1], 20)
    assert sweep.curves()[RULES.index("SRA"), 2] == error("sra", 1e3, 50)
    assert np.isfinite(sweep.times()).all()


@pytest.mark.parametrize("enabled", [False, True])
def test_precision_is_restored_after_an_error(enabled, request):
    if enabled:
        request.getfixturevalue("x64")
    with pytest.raises(KeyError), double_precision():
        assert jax.numpy.zeros(()).dtype == np.float64
        raise KeyError
    assert jax.config.jax_enable_x64 is enabled
