"""What goes wrong when an idea is taken out of "auto", where no test of its properties shows it."""

import ellipses as el
import imaging_problems as ip
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from scico import functional, linop, loss

from scico_mpadmm import ADMM, ct, rules

SIZE = 30
FEW_ROWS = linop.MatrixOperator(sp.draw(0, (10, SIZE)))
LATE = 40  # an iteration at which the search is over


def test_the_typical_penalties_replace_a_far_start():
    def iterations(rho):
        solver = ADMM(**ip.nonnegative_lasso().arguments(), rho_list=rho, tol=1e-3, maxiter=500)
        solver.solve()
        return solver.itnum

    assert max(iterations(1e-6), iterations(1e6)) <= iterations(None) + 4


def test_no_change_is_too_small_to_be_worth_new_factors():
    solver = ADMM(**ip.tv_denoise().arguments(), maxiter=200)
    solver.solve()
    changes = np.abs(np.diff(np.log(solver.rho_history), axis=0))
    assert changes[changes > 0].min() > 0.09


def test_the_round_off_of_a_singular_f_is_not_taken_for_movement():
    f = loss.SquaredL2Loss(y=FEW_ROWS(1 + 0.1 * sp.draw(1, (SIZE,))), A=FEW_ROWS)
    idle = [functional.NonNegativeIndicator()], [linop.Identity((SIZE,))]
    solver = ADMM(f, *idle, x0=jnp.ones(SIZE), maxiter=100)
    converged = solver.solve()
    solver.maxiter = 2000
    assert sp.distance(solver.solve(), converged) < 1e-4


def test_no_penalty_falls_into_the_round_off_of_the_multipliers():
    solver = ADMM(**sp.lasso(weight=100.0), maxiter=2000)
    solver.solve()
    assert np.all(solver.rho_history > 1e-3 * solver.rho_history[0])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_errors_of_an_inexact_x_step_do_not_stall_it():
    """Raw counts are far from any projection, so the multipliers are large and x settles slowly."""
    angles = el.arc(30)
    for radius in range(14, 24, 2):
        counts = 5000 * np.exp(-el.scan(el.sample(radius), angles, 48))
        assert ct.reconstruct(counts, angles).converged, radius


def answers(*moves):
    """Return the factors that the rule asks for, as y and z of one constraint make these moves."""
    rule, rho, factors = rules.Auto(), jnp.ones(1), []
    y, z, memory = jnp.full(1, 100.0), jnp.full(1, 10.0), None
    for k, (dy, dz) in enumerate(moves):
        parts = {"y": y + dy, "y_old": y, "Bz": z + dz, "Bz_old": z, "Ax": z, "residual": 0 * z}
        blocks = {name: rules.Blocks([part]) for name, part in parts.items()}
        it = rules.Iteration(k=k, rho=rho, x=z + dz, x_old=z, adjoint=None, **blocks)
        memory = memory or rule.init(it)
        proposal, memory = rule.update(it, memory)
        factors.append(float(proposal[0]))
        y, z = y + dy, z + dz
    return factors


@pytest.mark.long
def test_a_reversal_is_weaker_than_the_same_evidence_after_none():
    level, rise, fall = (0.1, 0.1), (0.3, 0.1), (0.1, 0.3)
    fresh, reversed_ = (answers(*2 * [before], *2 * [fall])[-1] for before in (level, rise))
    assert fresh == pytest.approx(1 / 3, rel=0.01)
    assert fresh**0.5 < reversed_ < 1


def test_the_mean_move_counts_when_the_multipliers_oscillate():
    """The last move alone has a ratio of 0.4 or 0.6, and the mean one of 0.1."""
    moves = [(0.01 + 0.05 * (-1) ** k, 0.1) for k in range(LATE)]
    assert min(answers(*moves)[-2:]) < 0.5


def test_a_late_fall_is_half_as_long_as_an_early_one():
    factors = answers(*LATE * [(0.1, 0.4)])
    assert min(factors[:10]) == pytest.approx(0.25, rel=0.01)
    assert min(factors[-2:]) == pytest.approx(0.5, rel=0.01)
