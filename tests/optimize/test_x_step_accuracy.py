"""The x-step is as accurate as the iteration needs, and says what it did."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scico.optimize
import scipy.special
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.linop.xray.abel import AbelTransform
from scico.optimize import admm

from scico_mpadmm import ADMM, ConvergenceWarning

SHAPE = 20, 20


class Smoother(functional.Functional):
    has_eval, has_prox = False, True

    def prox(self, v, lam=1.0, **kwargs):
        return (v + jnp.roll(v, 1, 0) + jnp.roll(v, 1, 1)) / 3


def coded_lines():
    """Too few measurements, on which CG's progress stalls long before its error is small."""
    rng = np.random.default_rng(0)
    codes = np.zeros((150, *SHAPE), np.float32)
    codes[np.arange(150), rng.integers(20, size=150)] = (rng.random((150, 20)) > 0.5) / 10
    return linop.LinearOperator(SHAPE, eval_fn=lambda x: jnp.tensordot(codes, x, 2), jit=True)


def script(A, g, C, rho, **cg):
    f = loss.SquaredL2Loss(A(jnp.tri(20)) + 0.003 * sp.draw(0, A.output_shape), A)
    return sp.pose(f, [g], [C], admm.LinearSubproblemSolver(cg)) | {"rho_list": [rho]}


@pytest.mark.parametrize(
    ("make", "weight", "rho"),
    quick([(coded_lines, 1e-5, 3e-3), (lambda: AbelTransform(SHAPE), 0.02, 0.3)], 1),
)
def test_an_ill_conditioned_script_ends_no_higher_than_in_scico(make, weight, rho):
    A, g, D = make(), weight * functional.L1Norm(), linop.FiniteDifference(SHAPE, append=0)

    def cost(kind):
        solver = kind(**script(A, g, D, rho, tol=1e-6), maxiter=15)
        x = solver.solve()
        return solver.f(x) + g(D(x))

    assert cost(ADMM) <= 1.02 * cost(scico.optimize.ADMM)


def test_a_denoiser_gets_the_users_tolerance_and_the_true_residual_is_reported():
    A, C = coded_lines(), linop.Identity(SHAPE)
    solver = ADMM(**script(A, Smoother(), C, 0.01, tol=1e-4, maxiter=200))
    for _ in range(4):
        rhs = A.adj(solver.f.y) + 0.01 * (solver.z_list[0] - solver.u_list[0])
        solver.step()
        residual = sp.distance(A.adj(A(solver.x)) + 0.01 * solver.x, rhs)
        assert residual < 1.05e-4
        assert solver.subproblem_solver.info["rel_res"] == pytest.approx(residual, rel=0.05)


@pytest.mark.long
def test_a_preconditioner_that_does_harm_is_dropped():
    """A projection has two eigenvalues, so plain CG needs few steps, and a guess spoils that."""
    rows = np.linalg.qr(np.asarray(sp.draw(0, (400, 40))) * np.geomspace(1, 1e-3, 400)[:, None])[0]
    A = linop.LinearOperator(SHAPE, eval_fn=lambda x: rows.T @ x.ravel(), jit=True)

    def steps(kind):
        problem = script(A, Smoother(), linop.Identity(SHAPE), 1e-3, tol=1e-5)
        solver = kind(**problem, maxiter=8)
        solver.solve()
        return solver.history(True).CG_It

    assert max(steps(ADMM)) <= max(steps(scico.optimize.ADMM))


def test_an_exact_step_measures_its_residual():
    solver = ADMM(**sp.deblur(admm.LinearSubproblemSolver()), maxiter=5)
    solver.solve()
    residuals = solver.history(True).CG_Res
    assert "FFTs" in solver.plan and len(set(residuals)) > 1 and max(residuals) < 1e-5


def test_a_direction_that_no_term_sees_is_left_alone():
    """Neither the data nor the prior see the mean, and round-off in it must not be magnified."""
    A = 2.0 * linop.SingleAxisFiniteDifference(SHAPE, axis=0, circular=True)
    D = linop.FiniteDifference(SHAPE, append=0)
    f = loss.SquaredL2Loss(sp.draw(0, SHAPE), A)
    assert abs(ADMM(f, [0.3 * functional.L1Norm()], [D], maxiter=1000).solve().mean()) < 0.01


@pytest.mark.long
def test_success_is_false_where_the_steps_ran_out():
    gains = jnp.geomspace(1, 1e4, 400).reshape(SHAPE)
    A = linop.LinearOperator(SHAPE, eval_fn=lambda x: jnp.fft.ifft2(gains * jnp.fft.fft2(x)).real)
    f = loss.SquaredL2Loss(sp.draw(0, SHAPE), A @ linop.Diagonal(sp.draw(1, SHAPE) ** 3))
    solver = ADMM(f, [functional.L1Norm()], [linop.Identity(SHAPE)], [1e-3], maxiter=1)
    solver.solve()
    info = solver.subproblem_solver.info
    assert (info["success"], info["status"], info["nit"]) == (False, 1, 100)


class Counts(functional.Functional):
    """A Poisson loss as a user would write it."""

    has_eval, has_prox = True, False

    def __init__(self, y):
        self.y = y

    def __call__(self, x):
        return jnp.sum(x - self.y * jnp.log(x))


@pytest.mark.parametrize("kind", quick([lambda y: loss.PoissonLoss(y, scale=1.0), Counts], 0))
def test_a_minimizer_on_the_edge_of_the_domain(kind):
    """With zero counts, and no constraint that keeps x from being negative."""
    y, centre = jnp.array([3.0, 0, 1, 0, 0, 7]), jnp.array([1.0, -2, -1, 0.5, 3, 2])
    right = (centre - 1 + jnp.sqrt((centre - 1) ** 2 + 4 * y)) / 2
    solver = ADMM(kind(y), [loss.SquaredL2Loss(centre)], [linop.Identity((6,))], tol=1e-4)
    x = solver.solve()
    assert sp.distance(x, right) < 1e-3 and solver.converged and np.isfinite(solver.f(x))


@pytest.mark.long
def test_counts_through_an_operator_that_is_differentiated_in_reverse_only():
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, y: (2 * y,))
    y, A = jnp.array([3.0, 0, 1]), linop.LinearOperator((3,), (3,), double, double)
    solver = ADMM(loss.PoissonLoss(y, A, scale=1.0), [functional.L1Norm()], [linop.Identity((3,))])
    assert sp.distance(solver.solve(), y / 3) < 1e-3


@pytest.mark.long
def test_a_minimizer_whose_elements_differ_by_many_decades():
    class Entropy(functional.Functional):
        has_eval, has_prox = True, False

        def __call__(self, x):
            return jnp.sum(x * jnp.log(x))

    centre = jnp.array([-30.0, -8, -2, 0, 3])
    solver = ADMM(Entropy(), [loss.SquaredL2Loss(centre)], [linop.Identity((5,))], maxiter=40)
    right = scipy.special.lambertw(np.exp(np.asarray(centre) - 1)).real
    np.testing.assert_allclose(solver.solve(), right, rtol=1e-3)


@pytest.mark.long
def test_a_logarithm_that_is_not_always_used_bounds_nothing():
    class Piecewise(functional.Functional):
        has_eval, has_prox = True, False

        def __call__(self, x):
            return jnp.sum(jnp.where(x > 1, -jnp.log(x), 1 - x))

    g = loss.SquaredL2Loss(jnp.array([-3.0, -5]))
    x = ADMM(Piecewise(), [g], [linop.Identity((2,))], x0=jnp.full(2, 2.0)).solve()
    assert sp.distance(x, np.array([-2.0, -4])) < 1e-3


def test_an_edge_that_cannot_be_passed_is_reported():
    class Power(functional.Functional):
        has_eval, has_prox = True, False

        def __call__(self, x):
            return jnp.sum(x**1.5)

    g = loss.SquaredL2Loss(jnp.array([-3.0, 5]))
    solver = ADMM(Power(), [g], [linop.Identity((2,))], x0=jnp.ones(2), maxiter=30)
    with pytest.warns(ConvergenceWarning, match="edge of the functional's domain"):
        solver.solve()
    assert not solver.subproblem_solver.info["success"]


@pytest.mark.long
def test_the_smooth_step_never_goes_uphill():
    """From a start next to the edge, and with a first step thousands of times too long."""
    y, x0 = jnp.array([70.0, 40, 60, 5]), jnp.array([0.005, 1, 2, 0.3])
    g, C = 1e-4 * functional.HuberNorm(), linop.Identity((4,))
    solver = ADMM(loss.PoissonLoss(y), [g], [C], [5e-4], x0=x0, maxiter=10)
    assert sp.distance(solver.solve(), y) < 1e-2


@pytest.mark.long
def test_steps_of_cg_can_be_differentiated_in_reverse():
    y, C = sp.draw(0, (300,)), 2.0 * linop.Reshape((300,), (20, 15))

    def cost(weight):
        solver = ADMM(loss.SquaredL2Loss(y), [weight * functional.SquaredL2Norm()], [C])
        for _ in range(12):
            solver.step()
        return jnp.vdot(solver.x, y)

    right = -8 * np.vdot(y, y) / (1 + 8 * 0.1) ** 2
    assert jax.grad(cost)(0.1) == pytest.approx(right, rel=2e-2)
