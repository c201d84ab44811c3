"""What is planned for a problem, without running it."""

import re
from dataclasses import FrozenInstanceError
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM, MulticonstraintADMM, Quadratic
from scico_mpadmm._core.rows import RowPlan
from scico_mpadmm._core.start import Change
from scico_mpadmm._planning import rows, table
from scico_mpadmm._steps.base import RowSupport
from scico_mpadmm.optimize._reports import plan_of

L1 = functional.L1Norm()
NO_SOLVER = {"subproblem_solver": None}


def denoising(C, g=L1, **options):
    return ADMM(loss.SquaredL2Loss(sp.draw(0, C.input_shape)), [g], [C], **options)


def general(A, **options):
    return MulticonstraintADMM(Quadratic(np.eye(3)), L1, A, -1, penalty="mpsra", **options)


def fitted():
    data = loss.SquaredL2Loss(sp.draw(0, (5,)), linop.MatrixOperator(sp.draw(1, (5, 3))))
    return denoising(linop.Identity((3,)), data, penalty="mpsra")


#: A problem for each row of the table, and how its reason begins. The last step is the z-step's.
CASES = [
    (lambda: ADMM(L1, [L1], [linop.Identity((3,))]), "the prox of f"),
    (lambda: denoising(linop.Identity((3,))), "a division"),
    (lambda: ADMM(**sp.lasso() | NO_SOLVER), "triangular factors, as the equations"),
    (lambda: ADMM(**sp.sparse_coding() | NO_SOLVER), "FFTs, as one operator"),
    (lambda: denoising(linop.FiniteDifference((4,), circular=True)), "FFTs, as the normal"),
    (
        lambda: denoising(linop.FiniteDifference((4,), append=0)),
        "triangular factors, as the equations",
    ),
    (lambda: denoising(linop.FiniteDifference((300,), append=0)), "DCTs"),
    (lambda: denoising(linop.FiniteDifference((300,), append=1)), "preconditioned CG"),
    (lambda: ADMM(loss.PoissonLoss(jnp.ones(3)), [L1], [linop.Identity((3,))]), "L-BFGS"),
    (fitted, "CG, as in the prox"),
    (lambda: MulticonstraintADMM(None, L1, 2, -1, x0=jnp.ones(3), penalty="mpsra"), "a division"),
    (lambda: general(np.tri(3)), "triangular factors"),
    (lambda: general(linop.FiniteDifference((3,), append=0)), "CG"),
    (lambda: ADMM(**sp.deblur()), "FFTs, as in CircularConvolveSolver"),
    (lambda: ADMM(**sp.lasso(sp.OwnSolver())), "OwnSolver, called as it is"),
]


@pytest.mark.parametrize("number", range(len(table.TABLE)))
def test_each_row_of_the_table_is_reached(number, monkeypatch):
    (make, reason), row, reasons = CASES[number], table.TABLE[number], []

    def build(case):
        choice = row.build(case)
        reasons.append(choice.reason if choice else "")
        return choice

    watched = *table.TABLE[:number], row._replace(build=build), *table.TABLE[number + 1 :]
    monkeypatch.setattr(table, "TABLE", watched)
    plan = make().plan
    assert any(given.startswith(reason) and given in plan for given in reasons)


def test_the_manual_has_the_same_rows():
    page = (Path(__file__).parents[2] / "docs" / "steps.md").read_text(encoding="utf-8")
    numbers = re.findall(r"^\| (\d+) \|(?:[^|\n]*\|){3}$", page, re.MULTILINE)
    assert numbers == [str(n + 1) for n in range(len(table.TABLE))]


def test_the_typical_penalty_is_half_the_curvature_over_the_squared_gain():
    f = loss.SquaredL2Loss(1e4 * sp.draw(0, (6,)), linop.Diagonal(jnp.full(6, 3.0)), scale=2.0)
    plan = plan_of(ADMM(f, [L1], [5.0 * linop.Identity((6,))]))
    assert plan.scale.curvature == pytest.approx(36) and plan.scale.gains == pytest.approx(5)
    assert plan.scale.typical == pytest.approx(18 / 25)


@pytest.mark.parametrize(
    ("g", "options", "expected"),
    [
        (L1, {}, (1.7, False, ())),
        (functional.L21Norm(), {}, (1.7, False, (0,))),
        (functional.L2Norm(), {}, (1.7, False, None)),
        (functional.L0Norm(), {}, (1.0, True, None)),
        (sp.Denoiser(lambda v: v / 2), {}, (1.0, True, None)),
        (L1, {"pinned": [0]}, (1.0, True, None)),
        (L1, {"alpha": 1.2}, (1.2, False, None)),
        (L1, {"penalty": "mpsra"}, (1.0, False, None)),
    ],
)
def test_relaxation_held_penalties_and_rows(g, options, expected):
    plan = plan_of(denoising(linop.Identity((2, 3)), g, rho_list=1.0, **options))
    assert (plan.alpha, plan.held[0], plan.rows[0].axes) == expected


@pytest.mark.parametrize(
    ("support", "evened", "span"),
    [
        (RowSupport.NONE, False, 1),
        (RowSupport.FIXED, True, 1),
        (RowSupport.RELUCTANT, True, 1),
        (RowSupport.MODERATE, True, 4),
        (RowSupport.ANY, True, 30),
    ],
)
def test_a_step_grants_the_rows_what_it_can_take(support, evened, span):
    options = plan_of(denoising(linop.Identity((3,)))).options
    plan = rows.granted(RowPlan(np.ones(3), ()), support, options)
    assert (plan.start is not None, plan.span, plan.adapts) == (evened, span, span > 1)


def test_a_plan_is_frozen_and_tells_how_the_problem_has_changed():
    solver = ADMM(**sp.lasso(admm.MatrixSubproblemSolver()))
    first = plan_of(solver)
    with pytest.raises(FrozenInstanceError):
        first.depth = 3

    def change():
        return plan_of(solver).fingerprint.change_since(first.fingerprint)

    assert change() is Change.NONE
    solver.f.y = 2 * solver.f.y
    assert change() is Change.VALUES
    solver.C_list[0] = 2.0 * solver.C_list[0]
    assert change() is Change.LAYOUT
