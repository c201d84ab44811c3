"""The convergence plot."""

import numpy as np
import pytest
import small_problems as sp
from matplotlib.figure import Figure

from scico_mpadmm import ADMM, plot_convergence


def test_draws_the_residuals_and_rho():
    solver, figure = ADMM(**sp.lasso(), maxiter=9), Figure()
    with pytest.raises(ValueError, match="call solve"):
        plot_convergence(solver)
    solver.solve()
    left, right = figure.subplots(1, 2)
    assert plot_convergence(solver, (left, right)) is figure
    np.testing.assert_array_equal(left.lines[1].get_ydata(), solver.history(True).Dual_Rsdl)
    np.testing.assert_array_equal(right.lines[1].get_ydata(), solver.rho_history[:, 1])
