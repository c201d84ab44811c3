"""Saving and loading a solver's state."""

import io
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import own_parts as own
import pytest
import scico.optimize
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM, MulticonstraintADMM, Quadratic, ct, rules
from scico_mpadmm.optimize import _archive


def assert_same_run(a, b):
    np.testing.assert_array_equal(sp.flat(a.x), sp.flat(b.x))
    np.testing.assert_array_equal(a.rho_history, b.rho_history)
    assert a.itnum == b.itnum
    assert [row[:1] + row[2:] for row in a.history()] == [row[:1] + row[2:] for row in b.history()]


@pytest.mark.parametrize(
    ("make", "penalty"),
    quick(
        [
            (sp.lasso, "auto"),
            (sp.blocks, "auto"),
            (sp.blocks, "mpbbs"),
            (lambda: sp.without_f(ct.PreconditionedCGSolver()), "srb"),
        ],
        0,
        1,
    ),
)
def test_resuming_from_any_iteration(make, penalty, tmp_path):
    settings = {"rho_list": 30.0, "penalty": penalty, "maxiter": 12}
    unbroken, resumed = ADMM(**make(), **settings), ADMM(**make(), **settings)
    unbroken.save_state(tmp_path / "0")
    unbroken.solve(lambda s: s.save_state(tmp_path / f"{s.itnum + 1}.npz"))
    for done in (5, 0, 1, 2, 3, 4, 8, 11):
        resumed = resumed if done else ADMM(**make(), **settings)
        resumed.load_state(tmp_path / str(done))
        resumed.maxiter = 12 - done
        resumed.solve()
        assert_same_run(resumed, unbroken)


def test_the_file_has_a_version_and_no_pickles():
    solver, file = ADMM(**sp.lasso(), maxiter=3), io.BytesIO()
    solver.solve()
    solver.save_state(file)
    file.seek(0)
    assert json.loads(str(dict(np.load(file, allow_pickle=False))["header"]))["version"] == 4


def test_a_version_1_file_opens():
    solver = ADMM(**sp.lasso(), maxiter=100)
    solver.load_state(Path(__file__).parent / "checkpoints" / "v1_lasso.npz")
    assert solver.itnum == len(solver.history()) == len(solver.rho_history) == 7
    assert sp.distance(solver.solve(), ADMM(**sp.lasso(), maxiter=100).solve()) < 1e-4


def test_a_version_1_file_goes_on_with_its_memories():
    folder = Path(__file__).parent / "checkpoints"
    problem = sp.without_f(ct.PreconditionedCGSolver())
    solver = ADMM(**problem, rho_list=1.0, penalty="mpbbs", maxiter=5)
    solver.load_state(folder / "v1_preconditioned_mpbbs.npz")
    right = np.load(folder / "v1_preconditioned_mpbbs_after_12.npy")
    assert sp.distance(solver.solve(), right) < 1e-3


def masked():
    A = linop.Diagonal(jnp.float32(sp.draw(1, (18, 18)) > -0.3))
    f, D = loss.SquaredL2Loss(A(jnp.tri(18)), A), linop.FiniteDifference((18, 18), append=0)
    return sp.pose(f, [0.1 * functional.L21Norm()], [D], admm.LinearSubproblemSolver())


def counts():
    f = loss.PoissonLoss(jnp.array([3.0, 2, 0.2, 1]), scale=1.0)
    return sp.pose(f, [functional.L1Norm()], [linop.Identity((4,))], None)


def audited():
    problem = sp.lasso(own.FactorisedOnce([5.0, 0.5]), weight=3.0)
    return problem | {"rho_list": [5.0, 0.5]}


@pytest.mark.parametrize(
    ("version", "make"),
    quick(
        [(2, masked), (2, counts), (2, sp.lasso), (3, masked), (3, sp.lasso), (4, audited)],
        *(2, 4, 5),  # one of each version
    ),
)
def test_a_later_file_opens_whole_and_goes_on(version, make):
    path = Path(__file__).parent / "checkpoints" / f"v{version}_{make.__name__}.npz"
    solver, file = ADMM(**make(), maxiter=400), io.BytesIO()
    solver.load_state(path)
    solver.save_state(file)
    file.seek(0)
    stored, again = dict(np.load(path)), dict(np.load(file))
    count = sum(name.startswith("memory/") for name in stored)
    unused = [f"memory/{count - i}" for i in (1, 2) if version == 2]  # by today's rule
    if version == 2 and make is masked:  # x, its move and the counters give all of CG's images
        assert [again[f"x_memory/{i}"].tolist() for i in range(3)] == [
            stored[f"x_memory/{i}"].tolist() for i in (0, 3, 6)
        ]
        unused += [name for name in stored if name.startswith("x_memory/")]
    for name in stored.keys() - {"header", *unused}:
        np.testing.assert_array_equal(again[name], stored[name], err_msg=name)
    fresh = ADMM(**make(), maxiter=400)
    solver.solve(), fresh.solve()
    assert solver.objective() == pytest.approx(float(fresh.objective()), rel=1e-4)


class Counted(rules.Rule):
    """A user's rule with the memory of ``Auto`` inside its own."""

    def init(self, it):
        return {"auto": rules.Auto().init(it), "calls": jnp.zeros(())}

    def update(self, it, memory):
        rho, inner = rules.Auto().update(it, memory["auto"])
        return rho, {"auto": inner, "calls": memory["calls"] + 1}


def test_a_version_3_file_of_a_rule_that_wraps_auto_keeps_its_memory():
    path = Path(__file__).parent / "checkpoints" / "v3_wrapped.npz"
    solver, file = ADMM(**sp.lasso(), penalty=Counted()), io.BytesIO()
    solver.load_state(path)
    solver.save_state(file)
    file.seek(0)
    *autos, calls = _archive.leaves(dict(np.load(path)), "memory")
    assert calls == 7
    added = 4 * [np.zeros(12)]  # where each z has been
    np.testing.assert_equal(_archive.leaves(dict(np.load(file)), "memory"), [*autos, *added, calls])
    assert sp.distance(solver.solve(), ADMM(**sp.lasso()).solve()) < 1e-4


def general(q=(1.0, -2, 3), A=None, weight=1.0):
    f, A = weight * Quadratic(np.eye(3), list(q)), np.eye(3) + 0.1 if A is None else A
    f = f.functional if weight == 1 else f
    return MulticonstraintADMM(f, functional.NonNegativeIndicator(), A, -1, per_row=True)


def test_a_version_1_file_of_the_general_form_opens():
    solver = general()
    solver.load_state(Path(__file__).parent / "checkpoints" / "v1_general_per_row.npz")
    assert solver.itnum == 7 and sp.distance(solver.solve(), general().solve()) < 1e-4


@pytest.mark.parametrize("other", [{"q": (5.0, 7, 0)}, {"A": np.tri(3)}, {"weight": 3.0}])
def test_another_problem_of_the_general_form_is_refused(other, tmp_path):
    general(**{"weight": 2.0} | other).save_state(tmp_path / "state")
    with pytest.raises(ValueError, match="another problem"):
        general(weight=2.0).load_state(tmp_path / "state")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"PK")
        raise OSError("disk full")

    solver, path = ADMM(**sp.lasso()), tmp_path / "state.npz"
    solver.save_state(path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        solver.save_state(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_checkpoint_of_stock_scico(tmp_path):
    stock = scico.optimize.ADMM(**sp.lasso(), rho_list=[2.0, 3.0], maxiter=5)
    stock.solve()
    stock.save_state(tmp_path / "stock.npz")
    ours = ADMM(**sp.lasso(), rho_list=[2.0, 3.0], maxiter=5, penalty="fixed")
    with pytest.warns(UserWarning, match="history is pickled and was left out"):
        ours.load_state(tmp_path / "stock.npz")
    assert sp.distance(ours.solve(), stock.solve()) < 1e-5
    assert ours.itnum == 10


def _truncated(path):
    ADMM(**sp.lasso()).save_state(path)
    path.write_bytes(path.read_bytes()[:-200])


def _newer(path):
    ADMM(**sp.lasso()).save_state(path)
    arrays = dict(np.load(path))
    header = json.loads(str(arrays["header"])) | {"version": 5}
    np.savez(path, **arrays | {"header": json.dumps(header)})


def _other_data(path):
    problem = sp.lasso()
    problem["f"].y = sp.draw(9, (20,))
    ADMM(**problem).save_state(path)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (_truncated, "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: np.savez(path, a=1), "not an ADMM checkpoint"),
        (_newer, "version 5"),
        (lambda path: ADMM(**sp.shrinkage(size=5)).save_state(path), "another problem.*shapes"),
        (_other_data, "another problem, with other data"),
        (lambda path: ADMM(**sp.lasso(), penalty="mpbbs").save_state(path), "rule MpBBS"),
    ],
)
def test_a_bad_file_leaves_the_solver_as_it_was(write, message, tmp_path):
    solver, twin = ADMM(**sp.lasso(), maxiter=5), ADMM(**sp.lasso(), maxiter=5)
    solver.solve(), twin.solve()
    write(tmp_path / "state.npz")
    with pytest.raises(ValueError, match=message):
        solver.load_state(tmp_path / "state.npz")
    solver.solve(), twin.solve()
    assert_same_run(solver, twin)


def test_a_warm_start_from_other_data(tmp_path):
    _other_data(tmp_path / "state.npz")
    solver = ADMM(**sp.lasso(), maxiter=100, penalty="mpbbs")
    solver.load_state(tmp_path / "state.npz", strict=False)
    assert sp.distance(solver.solve(), ADMM(**sp.lasso(), maxiter=100).solve()) < 1e-3
