"""What we assume of SCICO's unpublished parts.

If one of these fails with a new SCICO, mend ``scico_mpadmm/_adapt/internals.py`` or ``columns.py``.
Most such changes would otherwise only make the solver slower, and go unnoticed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from scico import functional, linop
from scico.linop.xray import XRayTransform2D, XRayTransform3D
from scico.optimize import admm

from scico_mpadmm._adapt import columns, internals


def test_where_an_operator_keeps_its_methods():
    D = linop.FiniteDifference((3, 4))
    assert internals.applies_own_methods(D) and all(map(internals.has_class_methods, D.ops))
    assert internals.applies_own_methods(linop.CircularConvolve(jnp.ones(2), (4,)))
    assert internals.has_class_methods(linop.Identity((3,)))
    given = linop.LinearOperator((3,), eval_fn=lambda x: 2 * x)
    assert not internals.has_class_methods(given) and internals.builds_its_adjoint(given)
    given.adj(jnp.ones(3))
    assert not internals.builds_its_adjoint(given)
    assert internals.has_own_adjoint(XRayTransform3D((2, 2, 2), np.ones((1, 2, 4)), (2, 2)))


def test_the_hooks_by_which_our_projectors_are_operators():
    class Double(linop.LinearOperator):
        def _eval(self, x):
            return 2 * x

        def _adj(self, y):
            return 3 * y

    assert Double((1,), (1,))(jnp.ones(1)) == 2 and Double((1,), (1,)).adj(jnp.ones(1)) == 3


def test_where_a_diagonal_keeps_its_values():
    assert internals.stored_diagonal(linop.Diagonal(jnp.arange(3.0))).tolist() == [0, 1, 2]
    assert internals.stored_diagonal(linop.ScaledIdentity(2.5, ((2,), (3,)))).tolist() == 2.5


def test_the_parts_of_a_sum_of_functionals():
    first, second = functional.L1Norm(), functional.L2Norm()
    both = first + second
    assert type(both) is internals.FunctionalSum
    assert both.functional1 is first and both.functional2 is second


@pytest.mark.parametrize("adjoint", [False, True])
def test_the_kernels_of_the_projector_are_found_in_a_trace(adjoint):
    A = XRayTransform2D((4, 4), np.float32([0.25, 1.5]), dx=0.5)
    function, shape = (A.back_project, A.output_shape) if adjoint else (A.project, A.input_shape)
    trace = jax.make_jaxpr(function)(jnp.zeros(shape))
    constants = dict(zip(map(id, trace.jaxpr.constvars), trace.consts, strict=True))
    (equation,) = (e for e in trace.jaxpr.eqns if "jaxpr" in e.params)
    values = [getattr(atom, "val", constants.get(id(atom))) for atom in equation.invars]
    call = internals.kernel_call(equation, values)
    assert call == (adjoint, tuple(A.x0), (0.5, 0.5), (A.y0,), (0.25, 1.5))


SOLVED = {
    "generic": lambda: sp.lasso(admm.GenericSubproblemSolver()),
    "linear": sp.shrinkage,
    "matrix": lambda: sp.lasso(admm.MatrixSubproblemSolver(check_solve=True)),
    "circular": sp.deblur,
    "f block": sp.sparse_coding,
    "g0 block": sp.sparse_coding_without_f,
}


@pytest.mark.parametrize("make", SOLVED.values(), ids=SOLVED)
def test_what_each_solver_builds_and_reports(make):
    problem = make()
    solver, count = problem["subproblem_solver"], len(problem["g_list"])
    before = set(vars(solver))
    stock = scico.optimize.ADMM(**problem, rho_list=[1.0] * count)
    built = set(vars(solver)) - before - {"admm", "real_result"}
    expected = set(internals.BUILT_BY_SOLVERS[type(solver)])
    assert built in (expected, expected - {"lhs_op"})  # which SCICO 0.0.8 builds only for CG
    expressions = internals.HookedADMM._column_expressions(stock)
    assert "objective()" in expressions and columns.are_known(expressions)


class Hooked(internals.HookedADMM):
    def _shows_objective(self):
        return False

    def _own_columns(self, scicos):
        return internals.Columns({"Most": "%d"}, ["maxiter"])


def test_the_hooks_of_the_optimizer_and_its_checkpoint(tmp_path):
    solver = Hooked(**sp.shrinkage(), rho_list=[1.0], maxiter=1)
    solver.solve()
    assert solver.history()[0]._fields == ("Iter", "Time", "Most")
    assert solver._saved_attributes() == ["x", "z_list", "z_list_old", "u_list"]
    solver.save_state(tmp_path / "state.npz")
    stored = {*solver._saved_attributes(), "itnum", *internals.PICKLED_IN_CHECKPOINTS}
    assert set(np.load(tmp_path / "state.npz").files) == stored


def test_the_adjoint_of_a_diagonal_stack_omits_the_conjugation():
    ones = jnp.ones((2, 3), np.complex64)
    op = linop.DiagonalStack([linop.Diagonal(1j * row) for row in ones])
    assert internals.may_omit_conjugation(op)
    assert np.array_equal(op.adj(ones), 1j * ones)
