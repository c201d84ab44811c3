"""The rules reproduce the errors that arXiv:2502.21202 reports after 50 iterations from rho = 1."""

import jax.numpy as jnp
import numpy as np
import pytest
from marks import quick
from scico import linop, loss
from scico.optimize.admm import MatrixSubproblemSolver

from scico_mpadmm import ADMM
from scico_mpadmm.experiments._quadratics import complex_quadratic, scaled_quadratic
from scico_mpadmm.experiments._sweep import relative_error

pytestmark = pytest.mark.usefixtures("x64")

COMPLEX_QUADS = {
    "fixed": "2.14e-12",
    "rb": "2.14e-12",
    "bbs": "8.29e-09",
    "srb": "1.41e-11",
    "sra": "2.41e-10",
    "mpbbs": "round-off",
    "mpsra": "round-off",
}


def as_printed(x, problem):
    error = relative_error(x, problem.minimizer)
    return "round-off" if error < 50 * np.finfo(float).eps else f"{error:.2e}"


@pytest.mark.parametrize("rule", COMPLEX_QUADS)
def test_complex_quads_in_the_general_form(rule):
    problem = complex_quadratic()
    assert as_printed(problem.solver(rule, 1.0, 50).solve(), problem) == COMPLEX_QUADS[rule]


# SRB is left out: it uses the size of z itself, which the substitution changes.
@pytest.mark.parametrize("rule", quick([rule for rule in COMPLEX_QUADS if rule != "srb"], 5))
def test_complex_quads_in_scicos_form(rule):
    """With z' = c - z the constraints are x_j = z'_j, and z = 0 is z' = c, which x0 = c gives."""
    p = complex_quadratic()
    root, R = np.linalg.cholesky(p.Q), p.R.diagonal()
    f = loss.SquaredL2Loss(
        y=jnp.asarray(-np.linalg.solve(root, p.q)), A=linop.MatrixOperator(jnp.asarray(root.T))
    )
    g_list = [
        loss.SquaredL2Loss(y=jnp.array([p.c[j] + p.r[j] / R[j]]), scale=R[j] / 2) for j in range(2)
    ]
    solver = ADMM(
        f,
        g_list,
        [linop.MatrixOperator(jnp.asarray(row[None])) for row in np.eye(2)],
        rho_list=1.0,
        x0=jnp.asarray(p.c),
        subproblem_solver=MatrixSubproblemSolver(),
        penalty=rule,
        maxiter=50,
    )
    assert as_printed(solver.solve(), p) == COMPLEX_QUADS[rule]


@pytest.mark.long
def test_multiparameter_rules_win_a_thousandfold_on_badly_scaled_constraints():
    problems = [scaled_quadratic(2, seed) for seed in range(10)]
    error = {
        rule: np.median(
            [relative_error(p.solver(rule, 1.0, 50).solve(), p.minimizer) for p in problems]
        )
        for rule in COMPLEX_QUADS
    }
    multiparameter = max(error.pop("mpbbs"), error.pop("mpsra"))
    assert 1000 * multiparameter < min(error.values())
