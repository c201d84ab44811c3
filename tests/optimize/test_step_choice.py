"""What "auto" does in the place of SCICO's solvers and operators, and when it must not."""

import copy

import jax.numpy as jnp
import numpy as np
import pytest
import scico.numpy as snp
import scico.optimize
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.linop.xray import XRayTransform2D, XRayTransform3D
from scico.optimize import admm

from scico_mpadmm import ADMM, ConvergenceWarning, MulticonstraintADMM
from scico_mpadmm._adapt.operators import closed_form
from scico_mpadmm._steps.transforms import terms_of


def stock_answer(problem, rho=1.0, count=300):
    """SCICO's iterates with a fixed penalty, which test_solvers.py shows ours to be."""
    step = {"subproblem_solver": sp.tight_cg()}
    return ADMM(**problem | step, rho_list=rho, penalty="fixed", maxiter=count).solve()


def with_tv(A, weight=0.1, **options):
    x = jnp.broadcast_to(jnp.tri(*A.input_shape[-2:], dtype=A.input_dtype), A.input_shape)
    y = A(x) + 0.05 * sp.draw(0, tuple(map(int, A.output_shape)), A.output_dtype)
    D = linop.FiniteDifference(A.input_shape, A.input_dtype, append=0)
    return sp.pose(loss.SquaredL2Loss(y, A, **options), [weight * functional.L21Norm()], [D], None)


def masked():
    return with_tv(linop.Diagonal(jnp.float32(sp.draw(1, (20, 20)) > 0.3).at[10, 10].set(0)))


def coils():
    maps = sp.draw(1, (2, 20, 20), np.complex64) * jnp.linspace(0.1, 1, 20)

    def measure(x):
        return jnp.fft.fft2(maps * x, norm="ortho")[:, ::2]

    return with_tv(linop.LinearOperator((20, 20), eval_fn=measure, input_dtype=np.complex64))


STRUCTURES = [
    (sp.shrinkage, "a division"),
    (lambda: sp.deblur(dtype=np.complex64), "FFTs, as the normal equations are circulant"),
    (sp.sparse_coding, "sum of convolutions"),
    (lambda: sp.lasso(rows=8), "triangular factors"),
    (sp.blocks, "triangular factors"),
    (masked, "preconditioned CG"),
]


@pytest.mark.parametrize(("make", "step"), STRUCTURES)
def test_the_structure_chooses_the_step(make, step):
    assert step in ADMM(**make() | {"subproblem_solver": None}).plan


@pytest.mark.parametrize(("make", "step"), quick(STRUCTURES, 0, 2, 3))
def test_the_chosen_step_reaches_scicos_minimizer(make, step):
    solver = ADMM(**make() | {"subproblem_solver": None}, maxiter=200)
    assert sp.distance(solver.solve(), stock_answer(make(), count=1000)) < 2e-3
    assert step in solver.plan and solver.compiled
    assert solver.history()[0]._fields[-2:] == ("Num_FEv", "Num_It")
    assert solver.subproblem_solver.info["success"]


@pytest.mark.long
def test_a_smooth_loss_gets_a_compiled_step():
    counts, C = jnp.array([3.0, 2, 0.2, 1]), linop.Identity((4,))
    solver = ADMM(loss.PoissonLoss(counts, scale=1.0), [functional.L1Norm()], [C], tol=1e-4)
    assert sp.distance(solver.solve(), counts / 2) < 1e-3
    assert "L-BFGS" in solver.plan and solver.compiled and solver.converged


@pytest.mark.parametrize("make", [masked, coils])
@pytest.mark.long
def test_preconditioning_takes_fewer_steps_far_from_shift_invariance(make):
    right = stock_answer(make(), count=1500)

    def steps(**settings):
        step, errors = admm.LinearSubproblemSolver({"tol": 1e-5, "maxiter": 8}), []
        solver = ADMM(**make() | {"subproblem_solver": step}, maxiter=150, **settings)
        solver.solve(lambda s: errors.append(sp.distance(s.x, right)))
        counts = solver.history(True).CG_It
        assert (
            errors[-1] < 3e-3 and max(counts) <= 8 and step.info.keys() == {"num_iter", "rel_res"}
        )
        return sum(counts[: np.argmax(np.array(errors) < 3e-3) + 1])

    assert steps() < steps(substitute=False)


def test_a_users_preconditioner_is_obeyed():
    step = admm.LinearSubproblemSolver({"M": lambda r: 0.5 * r})
    assert "as in LinearSubproblemSolver" in ADMM(**sp.shrinkage(step)).plan


@pytest.mark.parametrize(
    "make",
    [
        lambda: linop.FiniteDifference((4, 5), circular=True),
        lambda: linop.FiniteDifference((4, 5, 2), np.complex64, axes=(0, 2), append=0),
        lambda: linop.FiniteDifference((4, 5)),
        lambda: linop.FiniteDifference((6,)),
        lambda: linop.CircularConvolve(sp.draw(0, (2, 3)), (4, 5), h_center=(0.5, 1)),
        lambda: linop.CircularConvolve(sp.draw(0, (4, 6), np.complex64), (4, 6), h_is_dft=True),
        lambda: linop.CircularConvolve(sp.draw(0, (3,), np.complex64), (5,), None, np.complex64),
    ],
)
def test_our_form_of_an_operator_is_scicos(make):
    op = make()
    x = sp.draw(1, op.input_shape, op.input_dtype)
    ours, y = closed_form(op, x), op(x)
    assert ours(x).shape == y.shape and sp.distance(ours(x), y) < 1e-5
    assert sp.distance(ours.adjoint(y), op.adj(y)) < 1e-5
    assert sp.distance(ours.normal(x), op.adj(y)) < 1e-5
    if ours.circular:
        transform = np.fft.fftn if x.dtype.kind == "c" else np.fft.rfftn
        assert (
            sp.distance(sum(terms_of(ours.symbol(x))) * transform(x), transform(op.adj(y))) < 1e-5
        )
    op._adj = lambda v: v
    assert closed_form(op, x) is None


def projector(**options):
    return XRayTransform2D((20, 20), np.linspace(0, np.pi, 7, endpoint=False), **options)


def stacked_projectors():
    return linop.VerticalStack([projector(), 0.5 * projector() @ linop.Diagonal(jnp.tri(20) + 1)])


def test_scicos_projector_runs_on_our_kernels_inside_a_stack_and_a_composition():
    A = stacked_projectors()
    assert "faster kernels: for f.A, the adjoint of f.A" in ADMM(**with_tv(A)).plan
    for settings in ({"substitute": False}, {"penalty": "mpsra"}):
        assert "faster" not in ADMM(**with_tv(A), **settings).plan


@pytest.mark.long
def test_our_kernels_reach_the_minimizer_of_scicos_projector():
    A = stacked_projectors()
    fast = ADMM(**with_tv(A, 2.0), maxiter=300)
    assert sp.distance(fast.solve(), stock_answer(with_tv(A, 2.0), 20.0)) < 3e-3


@pytest.mark.filterwarnings("ignore:.*projected pixel")
def test_a_projector_that_differs_from_ours_is_left_alone():
    assert "faster" not in ADMM(**with_tv(projector(dx=1.5))).plan


@pytest.mark.long
def test_the_projector_in_three_dimensions_is_compiled():
    angles = np.array([[0.0], [0.7], [1.9]])
    matrices = XRayTransform3D.matrices_from_euler_angles((11, 3, 4), (13, 7), "X", angles)
    A = XRayTransform3D((11, 3, 4), matrices, (13, 7))
    f, C = loss.SquaredL2Loss(sp.draw(0, A.output_shape), A), linop.Identity((11, 3, 4))
    solver = ADMM(**sp.pose(f, [functional.SquaredL2Norm()], [C], sp.tight_cg()), maxiter=100)
    x = solver.solve()
    assert solver.compiled and sp.distance(A.adj(f.y - A(x)), 2 * x) < 1e-3


def test_the_prox_of_a_cropped_loss_is_compiled():
    y, C = sp.draw(0, (8,)), linop.Identity((12,))
    g_list = [loss.SquaredL2Loss(y, linop.Crop(2, (12,))), 0.5 * functional.L1Norm()]
    solver = ADMM(None, g_list, [C, C])
    assert sp.distance(solver.solve(), np.pad(sp.soft(y, 0.5), 2)) < 1e-3 and solver.compiled


def test_a_solver_that_does_not_fit_is_named():
    problem = sp.deblur()
    problem["C_list"][0] = linop.FiniteDifference((8, 9), append=0)
    solver = ADMM(**problem, tol=1e-3, maxiter=200)
    with pytest.warns(
        ConvergenceWarning, match=r"CircularConvolveSolver.*C_list\[0\]|did not fall"
    ) as seen:
        solver.solve()
    assert "C_list[0] is not circulant" in str(seen[0].message) and not solver.converged


def test_an_x_step_that_fails_is_named():
    f = loss.SquaredL2Loss(sp.draw(0, (12,))) + 0.5 * functional.L2Norm()  # no gradient at zero
    solver = ADMM(**sp.shrinkage(admm.GenericSubproblemSolver()) | {"f": f}, tol=1e-3, maxiter=5)
    with pytest.warns(ConvergenceWarning, match="GenericSubproblemSolver"):
        solver.solve()
    assert not solver.converged


@pytest.mark.long
def test_an_approximate_prox_keeps_a_penalty_at_which_it_is_accurate():
    y = jnp.tri(24) + 0.4 * sp.draw(0, (24, 24))
    g = 0.4 * functional.IsotropicTVNorm(circular=True, input_shape=y.shape)
    problem = sp.pose(loss.SquaredL2Loss(y), [g], [linop.Identity(y.shape)], None)
    given, derived = (ADMM(**problem, rho_list=rho, maxiter=300) for rho in (30.0, None))
    costs = [problem["f"](x) + g(x) for x in (given.solve(), derived.solve())]
    assert set(given.rho_history.ravel()) == {30.0} and given.alpha == derived.alpha == 1
    assert costs[1] < 1.02 * costs[0]


@pytest.mark.long
def test_a_complex_kernel_on_a_real_image():
    A = linop.CircularConvolve(jnp.array([[1 + 0.5j, 0.2], [0.1j, 0.3]]), (6, 6))
    f, C = loss.SquaredL2Loss(A(jnp.tri(6)), A), linop.Identity((6, 6))
    ours, stock = (
        kind(f, [0.1 * functional.L1Norm()], [C], [1.0], **more, maxiter=10).solve()
        for kind, more in [
            (ADMM, {"subproblem_solver": admm.CircularConvolveSolver(), "penalty": "fixed"}),
            (scico.optimize.ADMM, {"subproblem_solver": admm.CircularConvolveSolver()}),
        ]
    )
    assert sp.distance(ours, stock) < 1e-4


def test_a_subclass_of_a_loss_is_not_taken_for_its_parent():
    class Ridge(loss.SquaredL2Loss):
        def __call__(self, x):
            return super().__call__(x) + 5 * snp.sum(x**2)

    y = jnp.arange(1.0, 5)
    assert sp.distance(MulticonstraintADMM(Ridge(y), None, np.tri(4), -1).solve(), y / 11) < 1e-3


@pytest.mark.long
def test_a_functional_that_raises_outside_its_domain():
    class Barrier(functional.Functional):
        has_eval = has_prox = True

        def __call__(self, z):
            if np.min(z) < 0:
                raise ValueError("outside the domain")
            return -jnp.sum(jnp.log(z))

        def prox(self, v, lam=1.0, **kwargs):
            return (v + jnp.sqrt(v * v + 4 * lam)) / 2

    y = jnp.arange(2.0, 8)
    g_list = [loss.Loss(y, f=functional.L1Norm()), Barrier()]
    assert sp.distance(ADMM(None, g_list, [linop.Identity((6,))] * 2).solve(), y) < 1e-3


def test_a_deep_copy_goes_its_own_way():
    solver = ADMM(**sp.lasso(), maxiter=5)
    solver.solve()
    twin, other = copy.deepcopy(solver), copy.deepcopy(solver)
    other.g_list[0].scale = 100.0
    assert sp.distance(other.solve(), twin.solve()) > 0.1 and solver.itnum == 5
    np.testing.assert_array_equal(solver.solve(), twin.x)


def test_anderson_acceleration_under_a_fixed_penalty():
    right = stock_answer(sp.lasso(), 10.0)
    plain, fast = (
        ADMM(**sp.lasso(), rho_list=1.0, penalty="fixed", anderson=depth, maxiter=40).solve()
        for depth in (None, 10)
    )
    assert 10 * sp.distance(fast, right) < sp.distance(plain, right)


@pytest.mark.parametrize("option", [{"anderson": -1}, {"substitute": "no"}, {"per_row": 2}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ADMM(**sp.shrinkage(), **option)


@pytest.mark.parametrize(
    ("shape", "dtype"), quick([((8, 9), "f4"), ((9, 8), "f4"), ((8, 9), "c8")], 0)
)
def test_a_deconvolution_has_its_objective_from_the_spectrum(shape, dtype):
    A = linop.CircularConvolve(sp.draw(0, (3, 3), dtype), shape, input_dtype=dtype)
    f = loss.SquaredL2Loss(sp.draw(1, shape, dtype), A, scale=0.7)
    D = linop.FiniteDifference(shape, dtype, circular=True)
    solver = ADMM(
        **sp.pose(f, [functional.L21Norm()], [D], admm.CircularConvolveSolver()), maxiter=3
    )
    x = solver.solve()
    right = float(f(x) + solver.g_list[0](solver.z_list[0]))
    assert solver.history()[-1].Objective == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("dtype", quick([np.float32, np.complex64], 0))
def test_a_loss_with_a_convolution_can_be_split_off(dtype):
    """Its step is plain CG, whose operator JAX transposes."""
    shape = 18, 17  # too many unknowns for a matrix
    A = linop.Convolve(sp.draw(0, (3, 3), dtype) / 3, shape, input_dtype=dtype)
    f, identity = (
        loss.SquaredL2Loss(sp.draw(1, A.output_shape, dtype), A),
        linop.Identity(shape, dtype),
    )
    terms = sp.pose(
        None, [f, functional.SquaredL2Norm()], [identity] * 2, admm.LinearSubproblemSolver()
    )
    x = ADMM(**terms, maxiter=60).solve()
    assert sp.distance(A.adj(A(x)) + 2 * x, A.adj(f.y)) < 1e-3
