"""Our records of SCICO's objects, against what those objects compute."""

import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from scico import functional, linop, loss

from scico_mpadmm import Quadratic
from scico_mpadmm._adapt.reader import Reader
from scico_mpadmm._steps.invariant import Circulant, Differences
from scico_mpadmm._steps.terms import Dense, Diagonal, Mapped, Term

X = sp.draw(0, (5,))


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: linop.Diagonal(sp.draw(1, (5,))), Diagonal),
        (lambda: linop.MatrixOperator(sp.draw(1, (3, 5))), Dense),
        (lambda: linop.FiniteDifference((5,), append=0), Differences),
        (lambda: linop.FiniteDifference((5,), prepend=1), Mapped),
        (lambda: linop.CircularConvolve(sp.draw(1, (3,)), (5,)), Circulant),
    ],
)
def test_an_operator_and_its_adjoint(make, kind):
    reader, op = Reader(), make()
    reader.configure(substitutes=True)
    ours, y = reader.operator("C", op, X), sp.draw(2, op.output_shape)
    assert type(ours) is kind
    assert sp.distance(ours(X), op(X)) < 1e-6 and sp.distance(ours.adjoint(y), op.adj(y)) < 1e-6


@pytest.mark.parametrize(("doubts", "factor"), [(True, 2), (False, 7)])
def test_a_wrong_adjoint_is_replaced_only_if_it_is_doubted(doubts, factor):
    reader = Reader()
    reader.configure(substitutes=True, doubts_adjoints=doubts)
    op = linop.LinearOperator((5,), (5,), lambda x: 2 * x, lambda y: 7 * y)
    assert sp.distance(reader.operator("C", op, X).adjoint(X), factor * X) < 1e-6


def test_a_sum_of_quadratics_is_read_as_forms_and_a_norm_is_not():
    weighted = loss.SquaredL2Loss(sp.draw(1, (5,)), W=linop.Diagonal(jnp.arange(5.0)), scale=2.0)
    f = 3.0 * (weighted + Quadratic(np.eye(5) + 1, np.ones(5))) + functional.SquaredL2Norm()
    assert Term(Reader().forms("f", f, X))(X) == pytest.approx(float(f(X)), rel=1e-5)
    assert Reader().forms("f", weighted + functional.L1Norm(), X) is None


def test_the_adjoints_that_a_composition_builds_hold_no_placeholder():
    scaling = linop.Diagonal(sp.draw(1, (5,)))
    op = scaling @ linop.LinearOperator((5,), eval_fn=jnp.cumsum)
    assert op.B._adj is None
    ours = Reader().operator("C", op, X)
    expected = np.tri(5).T @ (scaling.diagonal * X)
    assert op.B._adj is not None
    assert sp.distance(ours.adjoint(X), expected) < 1e-6 and sp.distance(op.adj(X), expected) < 1e-6
