"""What counts when the arrays are large: memory, round-off, and the rule's sketches."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM
from scico_mpadmm._core import program
from scico_mpadmm._core.iteration import Wanted
from scico_mpadmm._trees import size_of


def volume(blurred, shape=(16, 32, 64)):
    A = linop.CircularConvolve(np.ones((2, 2, 2), np.float32), shape) if blurred else None
    f, D = loss.SquaredL2Loss(sp.draw(0, shape), A), linop.FiniteDifference(shape, append=0)
    return sp.pose(f, [0.3 * functional.L21Norm()], [D], admm.LinearSubproblemSolver())


@pytest.mark.parametrize(("blurred", "volumes"), [(False, 11), (True, 14)])
def test_the_state_is_little_more_than_the_iterates(blurred, volumes):
    """x, z, the z before it and u are ten volumes."""
    solver = ADMM(**volume(blurred))
    assert size_of(solver._read().with_rule().state) < volumes * solver.x.size


@pytest.mark.skipif(jax.__version_info__ < (0, 8), reason="an older XLA fuses less")
@pytest.mark.parametrize(("blurred", "volumes"), [(False, 4.5), (True, 11.5)])
def test_the_loop_on_a_volume_needs_little_beside_the_state(blurred, volumes):
    """One array like z is three volumes."""
    solver = ADMM(**volume(blurred, (48, 64, 64)))
    reading = solver._read().with_rule()
    problem, policy, state, traits = reading.job(jit=True)
    policy = replace(policy, in_place=np.True_, wary=np.True_)
    arguments = problem, policy, Wanted(reading.plan.options.figures), np.int32(1), 16
    loop = program.compiled(program.compiler_options(state, traits))
    usage = loop.lower(*program.parted(state), *arguments).compile().memory_analysis()
    fresh = usage.temp_size_in_bytes + usage.output_size_in_bytes - usage.alias_size_in_bytes
    assert fresh < volumes * solver.x.nbytes


@pytest.mark.parametrize(("shape",), quick([((2_000_003,),), ((700_001, 3),), ((3, 700_001),)], 1))
def test_long_sums_keep_their_precision(shape):
    """Added one by one, two million tenths come to 2% too much."""
    y = np.full(shape, 0.1, np.float32)
    g, C = functional.L1Norm(), linop.Identity(shape)
    solver = ADMM(loss.SquaredL2Loss(2 * y), [g], [C], 10.0, penalty="fixed", maxiter=1)
    solver.u_list = [4 * y]
    solver.solve()
    x, z = (np.asarray(v, float) for v in (solver.x, solver.z_list[0]))
    right = np.sum((x - 2 * y) ** 2) / 2 + np.abs(z).sum()
    assert solver.history()[0].Objective == pytest.approx(right, rel=1e-4)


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
