"""What changes when the arrays are large: the rule keeps sketches, and a call has no loop."""

from pathlib import Path

import jax
import numpy as np
import pytest
import small_problems as sp
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM
from scico_mpadmm._core import engine
from scico_mpadmm._core.iteration import Wanted
from scico_mpadmm._trees import size_of


def volume(blurred, shape=(16, 32, 64)):
    A = linop.CircularConvolve(np.ones((2, 2, 2), np.float32), shape) if blurred else None
    f, D = loss.SquaredL2Loss(sp.draw(0, shape), A), linop.FiniteDifference(shape, append=0)
    return sp.pose(f, [0.3 * functional.L21Norm()], [D], admm.LinearSubproblemSolver())


def test_one_iteration_a_call_gives_the_same_and_leaves_the_users_arrays_valid(monkeypatch):
    looped, single = (ADMM(**volume(True, (4, 9, 8)), maxiter=6) for _ in range(2))
    looped.solve()
    monkeypatch.setattr(engine, "_HEAVY", 0)
    held = []
    single.solve(lambda s: held.append((s.z_list[0], np.array(s.z_list[0]))))
    for name in ("x", "z_list", "z_list_old", "u_list"):
        assert sp.distance(getattr(single, name), getattr(looped, name)) < 1e-4
    assert all(np.array_equal(*pair) for pair in held)


@pytest.mark.parametrize(("blurred", "volumes"), [(False, 11), (True, 14)])
def test_the_state_is_little_more_than_the_iterates(blurred, volumes):
    """x, z, the z before it and u are ten volumes."""
    solver = ADMM(**volume(blurred))
    assert size_of(solver._read().with_rule().state) < volumes * solver.x.size


@pytest.mark.skipif(jax.__version_info__ < (0, 8), reason="an older XLA fuses less")
@pytest.mark.parametrize(("blurred", "volumes"), [(False, 11.5), (True, 18)])
def test_each_half_of_an_iteration_on_a_large_volume_needs_little(blurred, volumes, monkeypatch):
    """The second half's result alone, a new z and u, is six volumes."""
    monkeypatch.setattr(engine, "_LIGHT", 0)
    monkeypatch.setattr(engine, "_HEAVY", 0)
    solver = ADMM(**volume(blurred, (32, 64, 64)))
    job = solver._read().with_rule().job(jit=True)
    programs = engine.programs_for(*engine.compiler_options(job))
    first = programs.begin_one.lower(job.problem, job.state)
    second = programs.finish_one.lower(job.problem, job.policy, Wanted(), job.state, first.out_info)
    for half in (first, second):
        usage = half.compile().memory_analysis()
        assert usage.output_size_in_bytes + usage.temp_size_in_bytes < volumes * solver.x.nbytes


def flat_steps():
    """A problem whose iterates are nearly all zero, so that its checkpoint compresses well."""
    y = np.zeros(2**16, np.float32)
    y[100:140] = np.arange(40)
    return sp.pose(
        loss.SquaredL2Loss(y),
        [functional.HuberNorm(9.0, separable=True)],
        [linop.Identity(y.shape)],
        None,
    )


def test_a_version_2_file_with_the_rules_whole_arrays_goes_on():
    solver = ADMM(**flat_steps(), maxiter=60)
    solver.load_state(Path(__file__).parent / "checkpoints" / "v2_flat_steps.npz")
    assert solver.itnum == 5
    y = np.asarray(solver.f.y)
    assert sp.distance(solver.solve(), np.maximum(y / 2, y - 9)) < 1e-4
