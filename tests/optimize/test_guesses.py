"""Problems that look simpler than they are get their own minimizer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scico.numpy as snp
import scico.optimize
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM, ConvergenceWarning


@pytest.mark.parametrize("shape", quick([[20, 20], [6]], 0), ids=["probed", "tabulated"])
def test_an_operator_that_is_linear_over_the_reals_only(shape):
    shape = tuple(shape)
    y = sp.draw(0, shape, np.complex64)
    C = linop.LinearOperator(
        shape, shape, jnp.real, lambda z: z.astype(np.complex64), np.complex64, np.float32
    )
    x = ADMM(loss.SquaredL2Loss(y), [functional.NonNegativeIndicator()], [C]).solve()
    assert sp.distance(x, jnp.maximum(y.real, 0) + 1j * y.imag) < 1e-4


@pytest.mark.long
def test_a_small_term_beside_a_large_diagonal():
    shape = 18, 18
    mask = 1000 * jnp.float32(sp.draw(0, shape) > 0.5)
    differences = [linop.SingleAxisFiniteDifference(shape, axis=a, circular=True) for a in (0, 1)]
    A = linop.VerticalStack([linop.Diagonal(mask), *differences])
    y = jnp.zeros(A.output_shape).at[0].set(mask * (jnp.tri(18) + 1))
    matrix = np.asarray(jax.jacfwd(A)(mask), float).reshape(y.size, -1)
    right = np.linalg.lstsq(matrix, np.ravel(y))[0]  # positive, so the bound is idle
    g, C = functional.NonNegativeIndicator(), linop.Identity(shape)
    solver = ADMM(loss.SquaredL2Loss(y, A), [g], [C], tol=1e-4, maxiter=2000)
    assert sp.distance(solver.solve(), right) < 1e-2


@pytest.mark.parametrize(
    "step", quick([None, admm.LinearSubproblemSolver, admm.MatrixSubproblemSolver], 0)
)
def test_a_matrix_that_acts_on_several_columns(step):
    Q, Y = np.linalg.qr(sp.draw(0, (12, 8)))[0], sp.draw(1, (12, 5))
    f = loss.SquaredL2Loss(Y, linop.MatrixOperator(jnp.asarray(Q), input_cols=5))
    problem = sp.pose(f, [0.5 * functional.L1Norm()], [linop.Identity((8, 5))], step and step())
    assert sp.distance(ADMM(**problem).solve(), sp.soft(Q.T @ Y, 0.5)) < 1e-4


@pytest.mark.parametrize("singular", quick([False, True], 1))
def test_a_traced_matrix_with_unpenalised_columns(singular):
    A = sp.draw(0, (10, 20)).at[:, 0].set(1)
    if singular:  # a second intercept, and a column that nothing sees
        A = A.at[:, 1].set(1).at[:, 2].set(0)
    y, penalised = A[:, 3:6].sum(1) + 3, jnp.ones(20).at[:3].set(0)

    def predict(A):
        f = loss.SquaredL2Loss(y, linop.MatrixOperator(A))
        return A @ ADMM(f, [functional.L1Norm()], [linop.Diagonal(penalised)], maxiter=300).solve()

    assert sp.distance(jax.jit(predict)(A), predict(A)) < 1e-3


@pytest.mark.long
def test_a_prox_that_mixes_blocks_keeps_one_penalty():
    class Pairs(functional.Functional):
        has_eval = has_prox = True

        def __call__(self, v):
            return jnp.sqrt(v[0] ** 2 + v[1] ** 2).sum()

        def prox(self, v, lam=1.0, **kwargs):
            return v * snp.maximum(1 - lam / jnp.sqrt(v[0] ** 2 + v[1] ** 2 + 1e-12), 0)

    y = snp.blockarray([sp.draw(0, (9,)), sp.draw(1, (9,))])
    solver = ADMM(loss.SquaredL2Loss(y), [Pairs()], [linop.Identity(y.shape)], tol=1e-5)
    assert sp.distance(solver.solve(), Pairs().prox(y)) < 1e-4
    assert "each row" not in solver.plan


def test_a_prox_that_treats_a_step_for_each_row_differently_is_not_called_converged():
    class Fickle(functional.L1Norm):
        def prox(self, v, lam=1.0, **kwargs):
            return super().prox(v, lam if jnp.ndim(lam) == 0 else 2 * lam)

    solver = ADMM(**sp.shrinkage() | {"g_list": [0.5 * Fickle()]}, tol=1e-4, maxiter=500)
    with pytest.warns(ConvergenceWarning, match="not at a minimizer"):
        solver.solve()
    assert "each row" in solver.plan and not solver.converged


def test_an_adjoint_that_scico_would_not_use_is_not_trusted():
    """With no solver given, SCICO differentiates the operator."""
    A = linop.LinearOperator((12,), (12,), jnp.cumsum, jnp.cumsum, output_dtype=np.float32)
    y, matrix = sp.draw(0, (12,)), np.tri(12)
    g, C = 0.5 * functional.SquaredL2Norm(), linop.Identity((12,))
    right = np.linalg.solve(matrix.T @ matrix + np.eye(12), matrix.T @ y)
    assert sp.distance(ADMM(loss.SquaredL2Loss(y, A), [g], [C]).solve(), right) < 1e-4


@pytest.mark.parametrize(
    "transform", quick([lambda solve: solve, jax.jit], 0), ids=["plain", "jit"]
)
def test_a_complex_diagonal_stack_gets_its_true_adjoint(transform):
    """SCICO's only transposes, and its CG then solves other equations."""
    diagonals, y = sp.draw(0, (2, 6), np.complex64), sp.draw(1, (2, 6), np.complex64)
    g, C = 0.5 * functional.SquaredL2Norm(), linop.Identity((2, 6), np.complex64)

    def solve(diagonals):
        f = loss.SquaredL2Loss(y, linop.DiagonalStack([linop.Diagonal(d) for d in diagonals]))
        return ADMM(f, [g], [C], subproblem_solver=admm.LinearSubproblemSolver()).solve()

    right = diagonals.conj() * y / (abs(diagonals) ** 2 + 1)
    assert sp.distance(transform(solve)(diagonals), right) < 1e-3


@pytest.mark.long
def test_a_solver_that_does_not_fit_leads_where_it_does_in_scico():
    def run(kind):
        problem = sp.deblur()
        problem["C_list"][0] = linop.FiniteDifference((8, 9), append=0)
        return kind(**problem, rho_list=[2.0, 0.5], maxiter=10).solve()

    with pytest.warns(ConvergenceWarning, match="not circulant"):
        assert sp.distance(run(ADMM), run(scico.optimize.ADMM)) < 1e-4


@pytest.mark.long
def test_a_nuclear_norm_beside_ffts():
    """XLA would hand LAPACK's column-major arrays on to an FFT, which refuses them."""
    y, kernel = sp.draw(0, (20, 18)), jnp.array([[1.0, 0.3], [0.2, 0.1]])

    def run(kind):
        A = linop.CircularConvolve(kernel, y.shape)
        step = admm.CircularConvolveSolver()
        problem = sp.pose(loss.SquaredL2Loss(y, A), [functional.NuclearNorm()], [A], step)
        return kind(**problem, rho_list=[1.0], maxiter=40).solve()

    assert sp.distance(run(ADMM), run(scico.optimize.ADMM)) < 1e-3
