"""A level under the data, which the prior cannot see, only shifts the result."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from differential.own_draws import own_script
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM

SHAPE = 24, 24


def picture():
    rng = np.random.default_rng(3)
    return np.kron(rng.random((4, 4)), np.ones((6, 6))), 0.02 * rng.normal(size=SHAPE)


def deblurring(level, dtype, solver=None):
    truth, noise = picture()
    A = linop.CircularConvolve(jnp.ones((3, 3), dtype) / 9, SHAPE, input_dtype=dtype)
    y = A(jnp.asarray(truth, dtype)) + jnp.asarray(noise + level, dtype)
    D = linop.FiniteDifference(SHAPE, dtype, circular=True)
    return sp.pose(loss.SquaredL2Loss(y, A), [0.01 * functional.L21Norm()], [D], solver)


def deblurring_by_cg(level, dtype):
    problem = deblurring(level, dtype, admm.LinearSubproblemSolver())
    return problem | {"C_list": [linop.FiniteDifference(SHAPE, dtype, append=0)]}


def robust_denoising(level, dtype):
    y = jnp.asarray(sum(picture()) + level, dtype)
    g_list = [loss.Loss(y, f=functional.L1Norm()), 0.6 * functional.L21Norm()]
    C_list = [linop.Identity(SHAPE, dtype), linop.FiniteDifference(SHAPE, dtype, circular=True)]
    return sp.pose(None, g_list, C_list, None)


@pytest.mark.parametrize(
    "make",
    [
        deblurring,
        *(pytest.param(f, marks=pytest.mark.long) for f in (deblurring_by_cg, robust_denoising)),
    ],
)
def test_in_float64_rho_and_the_number_of_iterations_stay_the_same(make, x64):
    low, high = (
        ADMM(**make(level, np.float64), x0=np.full(SHAPE, level), tol=1e-3, maxiter=500)
        for level in (0.0, 1000.0)
    )
    np.testing.assert_allclose(high.solve() - 1000, low.solve(), atol=1e-4)
    assert low.converged and high.itnum == low.itnum
    np.testing.assert_allclose(high.rho_history, low.rho_history, rtol=1e-3)


@pytest.mark.parametrize("level", [30, 300, 1000])
@pytest.mark.long
def test_in_float32_the_result_is_no_worse_than_scicos(level):
    def objective(kind):
        problem = deblurring(level, np.float32, admm.CircularConvolveSolver())
        f, [g], [D] = problem["f"], problem["g_list"], problem["C_list"]
        x = kind(**problem, rho_list=[0.1], x0=f.y, maxiter=100).solve()
        return f(x) + g(D(x))

    assert objective(ADMM) < 1.02 * objective(scico.optimize.ADMM)


@pytest.mark.parametrize("level", quick([100, 1e3, 1e4, 1e5], 0))
def test_a_run_converges_to_what_float32_can_hold_or_names_round_off(level):
    rng = np.random.default_rng(5)
    y = np.repeat(rng.random(8), 25) + 0.1 * rng.normal(size=200)

    def solved(level):
        f, D = loss.SquaredL2Loss(jnp.float32(y + level)), linop.FiniteDifference(y.shape)
        solver = ADMM(f, [functional.L1Norm()], [D], tol=1e-4, maxiter=2000)
        return np.asarray(solver.solve(), float), solver.converged

    def objective(x):
        return ((x - level - y) ** 2).sum() / 2 + abs(np.diff(x)).sum()

    best = np.float32(solved(0)[0] + level).astype(float)
    with warnings.catch_warnings(record=True, action="always") as said:
        x, converged = solved(level)
    if converged:
        assert objective(x) < 1.02 * objective(best)
    else:
        assert level > 100 and "round-off" in str(said[-1].message)


@pytest.mark.long
@pytest.mark.parametrize("seed", [196, 1000, 1064])
def test_round_off_that_costs_much_is_not_taken_for_convergence(seed):
    """In the first it drowns the gradient of f. In the others the data are fitted exactly."""
    script = own_script(seed)
    script.arguments()
    assert not script.fault(plan="")
