"""Every kind of subproblem solver, against stock SCICO."""

import jax.numpy as jnp
import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM, ct

CASES = {
    "scico cg": lambda: sp.lasso(sp.tight_cg()),
    "jax cg": lambda: sp.lasso(sp.tight_cg(cg_function="jax")),
    "preconditioned cg": lambda: sp.lasso(
        admm.LinearSubproblemSolver({"tol": 1e-6, "M": lambda r: r / jnp.linspace(1, 2, 12)})
    ),
    "complex cg": lambda: sp.lasso(sp.tight_cg(), np.complex64),
    "matrix": lambda: sp.lasso(admm.MatrixSubproblemSolver(check_solve=False)),
    "wide complex matrix": lambda: sp.lasso(dtype=np.complex64, rows=7),
    "circular": sp.deblur,
    "complex circular": lambda: sp.deblur(dtype=np.complex64),
    "no f": sp.without_f,
    "f block": sp.sparse_coding,
    "g0 block": sp.sparse_coding_without_f,
    "block arrays": sp.blocks,
    "own": lambda: sp.lasso(sp.OwnSolver()),
}


def ones(problem):
    return [1.0] * len(problem["g_list"])


@pytest.mark.parametrize("case", quick(CASES, 0, 4, 6, 9, 12))
def test_fixed_equals_scico(case):
    settings = {"rho_list": ones(CASES[case]()), "alpha": 1.4, "maxiter": 8}
    stock = scico.optimize.ADMM(**CASES[case](), **settings)
    ours = ADMM(**CASES[case](), **settings, penalty="fixed")
    assert sp.distance(ours.solve(), stock.solve()) < 2e-5
    for mine, theirs in zip(ours.z_list + ours.u_list, stock.z_list + stock.u_list, strict=True):
        np.testing.assert_allclose(sp.flat(mine), sp.flat(theirs), atol=1e-4)
    assert ours.compiled == (case != "own"), ours.jit_reason
    assert ours.history()[0]._fields == stock.history()[0]._fields
    for column in ("Iter", "Objective", "Prml_Rsdl", "Dual_Rsdl"):
        mine, theirs = (getattr(solver.history(True), column) for solver in (ours, stock))
        np.testing.assert_allclose(mine, np.array(theirs), rtol=2e-3)


@pytest.mark.parametrize("case", quick(CASES, 0, 4, 6, 12))
def test_adaptive_reaches_scicos_minimizer(case):
    settings = {"rho_list": ones(CASES[case]()), "alpha": 1.4}
    # Stock SCICO compiles JAX's CG anew in every iteration.
    stock = scico.optimize.ADMM(**CASES[case.replace("jax", "scico")](), **settings)
    for _ in range(208):
        stock.step()
    adaptive = ADMM(**CASES[case](), **settings | {"rho_list": 300.0, "maxiter": 200})
    assert sp.distance(adaptive.solve(), stock.x) < 1e-3
    assert adaptive.rho_history.min() < 30


@pytest.mark.parametrize("dtype", quick([np.float32, np.complex64], 0))
def test_generic_solver(dtype, compilations):
    settings = {"rho_list": [1.0, 2.0], "maxiter": 3}
    stock = scico.optimize.ADMM(**sp.lasso(admm.GenericSubproblemSolver(), dtype), **settings)
    ours = ADMM(**sp.lasso(admm.GenericSubproblemSolver(), dtype), **settings, penalty="fixed")
    assert sp.distance(ours.solve(), stock.solve()) < 2e-3  # both stop L-BFGS in single precision
    assert ours.history()[0]._fields == stock.history()[0]._fields
    assert ours.history()[-1].Num_It == ours.subproblem_solver.info["nit"] > 0

    exact = ADMM(**sp.lasso(dtype=dtype), **settings | {"maxiter": 300}, penalty="fixed").solve()
    adaptive = ADMM(**sp.lasso(admm.GenericSubproblemSolver(), dtype), rho_list=300, maxiter=3)
    adaptive.solve()
    compilations.clear()
    adaptive.maxiter = 80
    assert sp.distance(adaptive.solve(), exact) < 5e-3
    assert not compilations


@pytest.mark.long
def test_generic_solver_takes_block_arrays():
    exact = ADMM(**sp.blocks(), maxiter=100).solve()
    assert (
        sp.distance(ADMM(**sp.blocks(admm.GenericSubproblemSolver()), maxiter=60).solve(), exact)
        < 5e-3
    )


@pytest.mark.parametrize("make", quick([sp.lasso, sp.deblur], 0))
def test_double_precision(make, x64):
    stock = scico.optimize.ADMM(**make(dtype=np.float64), rho_list=[3.0, 0.7], maxiter=15)
    ours = ADMM(**make(dtype=np.float64), rho_list=[3.0, 0.7], maxiter=15, penalty="fixed")
    assert sp.distance(ours.solve(), stock.solve()) < 1e-12
    assert ours.x.dtype == np.float64


def test_single_precision_stays_single_when_double_is_enabled(x64):
    solver = ADMM(**sp.lasso(), maxiter=20)
    assert solver.solve().dtype == np.float32
    assert solver.compiled


def test_cg_statistics_equal_scicos():
    stock = scico.optimize.ADMM(
        **sp.lasso(admm.LinearSubproblemSolver()), rho_list=[1, 1], maxiter=4
    )
    ours = ADMM(**sp.lasso(admm.LinearSubproblemSolver()), rho_list=1, maxiter=4, penalty="fixed")
    stock.solve(), ours.solve()
    assert ours.history(True).CG_It == stock.history(True).CG_It
    assert ours.subproblem_solver.info["num_iter"] == stock.subproblem_solver.info["num_iter"]


def test_check_solve_reports_the_accuracy():
    solver = ADMM(**sp.sparse_coding(), maxiter=10)
    solver.solve()
    assert 0 < solver.history()[-1].Slv_Res == solver.subproblem_solver.accuracy < 1e-4


def test_the_scico_solver_object_follows_rho():
    solver = ADMM(**sp.deblur(), rho_list=100.0, maxiter=12)
    solver.solve()
    by_hand = solver.subproblem_solver.solve(solver.x)
    solver.step()
    assert sp.distance(by_hand, solver.x) < 1e-5


@pytest.mark.skipif(not hasattr(functional, "BoxIndicator"), reason="needs SCICO 0.0.8")
@pytest.mark.parametrize("name", ["CircularConvolveSolver", "CircularConvolve3DSolver"])
def test_the_additions_of_scicos_next_release(name):
    if "3D" in name:
        pytest.importorskip("jaxdecomp")
    y = sp.draw(0, (4, 4, 4))
    g_list, C_list = [functional.BoxIndicator(-0.5, 0.5)], [linop.Identity(y.shape)]
    solver = ADMM(**sp.pose(loss.SquaredL2Loss(y), g_list, C_list, getattr(admm, name)()), tol=1e-4)
    assert sp.distance(solver.solve(), np.clip(y, -0.5, 0.5)) < 1e-3 and solver.converged
    assert solver.compiled


@pytest.mark.long
def test_the_preconditioned_solver_takes_a_subclass_of_the_zero_functional():
    class Nothing(functional.ZeroFunctional):
        pass

    own, plain = (
        ADMM(**sp.without_f(ct.PreconditionedCGSolver()) | {"f": f}, maxiter=5).solve()
        for f in (Nothing(), None)
    )
    np.testing.assert_array_equal(own, plain)
