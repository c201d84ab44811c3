"""Solving inside jax.jit, jax.vmap and jax.grad, and on several devices."""

import io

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

from scico_mpadmm import ADMM, ConvergenceWarning, MulticonstraintADMM, Quadratic


def lasso(A, y, weight, kind=ADMM, **settings):
    f = loss.SquaredL2Loss(y=y, A=linop.MatrixOperator(A))
    C = linop.Identity(A.shape[1:], A.dtype)
    return kind(f, [weight * functional.L1Norm()], [C], **settings)


def denoiser(y, weight, append=None, **settings):
    edge = {"circular": True} if append is None else {"append": append}
    D = linop.FiniteDifference(y.shape, input_dtype=y.dtype, **edge)
    return ADMM(loss.SquaredL2Loss(y=y), [weight * functional.L21Norm()], [D], **settings)


def outcome(solver):
    return solver.solve(), solver.converged, solver.itnum, jnp.stack(solver.rho_list)


def test_jit_with_everything_traced():
    def run(A, y, weight, x0, rho):
        return outcome(lasso(A, y, weight, x0=x0, rho_list=[rho], tol=1e-4, maxiter=300))

    args = sp.draw(0, (20, 12)), sp.draw(1, (20,)), 1.5, sp.draw(2, (12,)), 3.0
    with jax.checking_leaks():
        x, converged, count, _ = jax.jit(run)(*args)
    plain = run(*args)
    assert sp.distance(x, plain[0]) < 1e-4 and converged and abs(count - plain[2]) <= 1


@pytest.mark.parametrize("append", quick([None, 0], 0))
def test_each_member_of_a_batch_has_its_own_penalty_and_stop(append):
    y, weights = jnp.tri(8) + 0.1 * sp.draw(0, (8, 8)), jnp.array([0.02, 0.1, 0.5])

    def run(weight):
        return outcome(denoiser(y, weight, append, tol=1e-4, maxiter=1000))

    x, converged, counts, rho = jax.jit(jax.vmap(run))(weights)
    assert converged.shape == (3,) and converged.all()
    assert len(set(counts.tolist())) == len(set(rho.ravel().tolist())) == 3
    for found, weight in zip(x, weights.tolist(), strict=True):
        assert sp.distance(found, run(weight)[0]) < 3e-4


def test_a_fixed_penalty_has_scicos_gradients():
    def cost(y, weight, rho, kind, **settings):
        step = admm.LinearSubproblemSolver({"tol": 1e-7}, cg_function="jax")
        options = {"rho_list": [rho], "subproblem_solver": step, "maxiter": 3}
        solver = lasso(sp.draw(0, (20, 12)), y, weight, kind, **options, **settings)
        if kind is ADMM:
            solver.solve()
        else:
            for _ in range(3):
                solver.step()
        return jnp.sum(solver.x**3)

    gradient, args = jax.grad(cost, (0, 1, 2)), (sp.draw(1, (20,)), 0.3, 3.0)
    ours, stock = gradient(*args, ADMM, penalty="fixed"), gradient(*args, scico.optimize.ADMM)
    for got, right in zip(ours, stock, strict=True):
        assert sp.distance(got, right) < 1e-3


@pytest.mark.parametrize("settings", [{"tol": 1e-5}, {"penalty": "fixed", "rho_list": 1.0}])
@pytest.mark.long
def test_block_arrays(settings):
    shape = (5,), (2, 3)
    y = snp.blockarray([sp.draw(i, block) for i, block in enumerate(shape)])

    def cost(weight):
        g, C = weight * functional.L1Norm(), linop.Identity(shape)
        solver = ADMM(**sp.pose(loss.SquaredL2Loss(y), [g], [C], sp.tight_cg()), **settings)
        return sum(jnp.sum(block**2) for block in solver.solve())

    right = -2 * np.abs(sp.soft(sp.flat(y), 0.3)).sum()
    assert jax.jit(jax.grad(cost))(0.3) == pytest.approx(right, rel=1e-3)


@pytest.mark.long
def test_steps_of_auto_can_be_differentiated():
    def cost(weight):
        solver = ADMM(**sp.shrinkage(weight=weight))
        for _ in range(20):
            solver.step()
        return jnp.abs(solver.z_list[0]).sum()

    active = np.sum(np.abs(sp.draw(0, (12,))) > 0.5)
    assert jax.grad(cost)(0.5) == pytest.approx(-active, rel=1e-2)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.long
def test_the_lassos_derivatives_in_closed_form(jacobian, x64):
    A, y = sp.draw(0, (20, 12), np.float64), sp.draw(1, (20,), np.float64)

    def solve(y, weight):
        x = lasso(A, y, weight, tol=1e-9, maxiter=500).solve()
        return x, x

    (by_data, by_weight), x = jacobian(solve, (0, 1), has_aux=True)(y, 2.0)
    support = np.abs(x) > 1e-6
    assert 0 < support.sum() < 12
    inverse = np.zeros((12, 12))
    inverse[np.ix_(support, support)] = np.linalg.inv(A[:, support].T @ A[:, support])
    assert sp.distance(by_data, inverse @ A.T) < 1e-5
    assert sp.distance(by_weight, -inverse @ np.sign(x)) < 1e-5


def test_total_variation_against_finite_differences_of_its_dual(x64):
    """Most of the differences are zero, where the norm's own derivative is NaN."""
    y = np.tri(5) + 0.1 * np.asarray(sp.draw(0, (5, 5), np.float64))
    direction = np.asarray(sp.draw(1, (5, 5), np.float64))
    op = linop.FiniteDifference((5, 5), input_dtype=np.float64, append=0)
    D = np.asarray(jax.jacfwd(op)(y)).reshape(50, 25)

    def independent(t):
        data, weight, p = (y + t * direction).ravel(), 0.3 + t, np.zeros((2, 25))
        for _ in range(20_000):
            p = p + (D @ (data - D.T @ p.ravel())).reshape(2, 25) / 8
            p = p / np.maximum(1, np.hypot(*p) / weight)
        return np.sum((data - D.T @ p.ravel()) ** 3)

    def ours(t):
        return jnp.sum(denoiser(y + t * direction, 0.3 + t, 0, tol=1e-8, maxiter=3000).solve() ** 3)

    right = (independent(1e-4) - independent(-1e-4)) / 2e-4
    assert jax.jit(jax.grad(ours))(0.0) == pytest.approx(right, rel=1e-3)


@pytest.mark.long
def test_the_general_form_against_its_optimality_conditions(x64):
    A, B, c = (sp.draw(i, shape, np.float64) for i, shape in enumerate([(4, 5), (4, 3), (4,)]))

    def ours(A, q):
        f, g = Quadratic(np.eye(5), q), Quadratic(2 * np.eye(3))
        return MulticonstraintADMM(f, g, A, B, c, tol=1e-9, maxiter=500).solve().sum()

    def exact(A, q):
        y = jnp.linalg.solve(A @ A.T + B @ B.T / 2, -A @ q - c)
        return (-q - A.T @ y).sum()

    batch = sp.draw(3, (2, 5), np.float64)
    got, right = (jax.vmap(jax.grad(f, (0, 1)), (None, 0))(A, batch) for f in (ours, exact))
    assert max(map(sp.distance, got, right)) < 1e-5


@pytest.mark.long
def test_a_smooth_loss_in_closed_form(x64):
    def solve(counts, weight):
        g, C = weight * functional.L1Norm(), linop.Identity((4,), np.float64)
        return ADMM(loss.PoissonLoss(counts, scale=1.0), [g], [C], tol=1e-8, maxiter=300).solve()

    counts = jnp.array([3.0, 2, 5, 1])
    x, slope = jax.jvp(lambda weight: solve(counts, weight), (0.5,), (1.0,))
    assert sp.distance(x, counts / 1.5) < 1e-5 and sp.distance(slope, -counts / 1.5**2) < 1e-3


def shrunk(t, **settings):
    """The first entry of the prox of twice the Euclidean norm at (3 + t, 4)."""
    f, g = loss.SquaredL2Loss(jnp.array([3.0, 4.0]).at[0].add(t)), 2.0 * functional.L2Norm()
    return ADMM(**sp.pose(f, [g], [linop.Identity((2,))], sp.tight_cg()), **settings).solve()[0]


@pytest.mark.parametrize(
    ("outer", "inner"), [(jax.jacfwd, jax.jacfwd), (jax.jacfwd, jax.grad), (jax.grad, jax.grad)]
)
def test_a_second_derivative_of_the_minimizer_is_refused_by_name(outer, inner):
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        jax.eval_shape(outer(jax.jit(inner(lambda t: shrunk(t, tol=1e-5)))), 0.0)


@pytest.mark.long
def test_the_second_derivative_of_fixed_iterations():
    second = jax.jacfwd(jax.grad(lambda t: shrunk(t, penalty="fixed", rho_list=1.0, maxiter=30)))
    assert second(0.0) == pytest.approx(6 * 3 * 4**2 / 5**5, rel=1e-3)


def test_a_derivative_far_from_convergence_warns():
    with pytest.warns(ConvergenceWarning, match="far from convergence"):
        jax.grad(lambda t: shrunk(t, maxiter=2))(0.0)
        jax.effects_barrier()


@pytest.mark.long
def test_the_memory_of_a_gradient_does_not_grow_with_the_iterations():
    def size(maxiter):
        _, back = jax.vjp(lambda y: denoiser(y, 0.1, maxiter=maxiter).solve(), sp.draw(0, (8, 8)))
        return sum(np.size(leaf) for leaf in jax.tree.leaves(back))

    assert size(300) == size(100)


@pytest.mark.parametrize(
    ("settings", "use", "named"),
    [
        ({}, lambda s: s.solve(lambda _: None), "callback"),
        ({}, lambda s: s.save_state(io.BytesIO()), "save_state"),
        ({"penalty": "mpsra"}, lambda s: s.solve(), "GenericSubproblemSolver calls SciPy"),
    ],
)
def test_what_needs_the_host_is_refused_by_name(settings, use, named):
    with pytest.raises(ValueError, match=named):
        jax.eval_shape(lambda y: use(denoiser(y, 0.1, **settings)), sp.draw(0, (8, 8)))


def test_the_display_is_skipped_with_a_warning():
    def solve(y):
        return denoiser(y, 0.1, itstat_options={"display": True}).solve()

    with pytest.warns(UserWarning, match="display is skipped"):
        jax.eval_shape(solve, sp.draw(0, (8, 8)))


def test_a_solver_made_outside_keeps_no_placeholder():
    solver = ADMM(**sp.shrinkage(), maxiter=50)
    with jax.checking_leaks(), pytest.warns(UserWarning, match="made outside"):
        x = jax.jit(solver.solve)()
    assert solver.itnum == 0 and not solver.x.any()
    assert sp.distance(x, solver.solve()) < 1e-5
