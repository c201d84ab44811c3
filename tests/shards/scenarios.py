"""What the tests of sharding run, each in processes of its own, since JAX fixes its devices early.

The arguments are the name of a function here, the address of the first process, the number of
processes, this one's rank, and the function's own arguments.
"""

import faulthandler
import inspect
import os
import signal
import sys
from pathlib import Path

import jax

NAME, ADDRESS, PROCESSES, RANK, *ARGUMENTS = sys.argv[1:]
faulthandler.dump_traceback_later(400, exit=True)  # so that a deadlock fails
if int(PROCESSES) > 1:
    settings = {"coordinator_bind_address": ADDRESS, "cluster_detection_method": "deactivate"}
    if "heartbeat_timeout_seconds" in inspect.signature(jax.distributed.initialize).parameters:
        settings["heartbeat_timeout_seconds"] = 10
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(ADDRESS, int(PROCESSES), int(RANK), **settings)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
import scico.optimize  # noqa: E402
import scipy.fft  # noqa: E402
from scico import functional, linop, loss  # noqa: E402
from scico.optimize import admm  # noqa: E402

from scico_mpadmm import ADMM, MulticonstraintADMM, _machine  # noqa: E402
from scico_mpadmm._sharding import Layout, on_host  # noqa: E402
from scico_mpadmm._steps.transforms import Transform, fft_on_shards, paired  # noqa: E402
from scico_mpadmm.optimize import _shard_folder  # noqa: E402
from simulations import sharded  # noqa: E402
from simulations.sharded import noisy_ball, put  # noqa: E402

VOLUME = 48, 48, 32  # large enough for the rule to keep sketches, and for probes to be hashed
IMAGE = 24, 20
ROWS = ("a",)
TABLE = 2**13  # elements, which are more than those of any table that the host needs


def distance(a, b):
    a, b = on_host((a, b))
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def is_divided(solver):
    arrays = jax.tree.leaves((solver.x, solver.z_list, solver.z_list_old, solver.u_list))
    return all(a.addressable_shards[0].data.size == a.size // jax.device_count() for a in arrays)


def like_one_device(name, spec):
    problem, spec = getattr(sharded, name), tuple(axis or None for axis in spec.split(","))
    names = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **more: "backend_compile" in event and names.append(more.get("fun_name"))
    )
    with sharded.compiled_loops() as loops, sharded.host_reads() as reads:
        solver = ADMM(**problem(VOLUME, spec), tol=1e-3, maxiter=5)
        assert is_divided(solver)
        with pytest.warns(match="did not fall"):
            solver.solve()
        solver.maxiter = 500
        solver.solve()
    assert names.count("jit(_run_parted)") <= 1 and max(reads) < TABLE and is_divided(solver)
    (loop,) = loops()
    with sharded.compiled_loops() as loops:
        single = ADMM(**problem(VOLUME, None), tol=1e-3, maxiter=500)
        single.solve()

    assert solver.converged and distance(solver.x, single.x) < 1e-3
    assert solver.itnum == pytest.approx(single.itnum, rel=0.1)
    exchanges = sharded.collectives(loop.as_text())
    whole = [size for kind, size in exchanges if kind in ("all-gather", "all-reduce")]
    assert max(whole) < single.x.nbytes / 8
    if jax.device_count() == 4:
        assert sharded.memory(loop) <= 0.4 * sharded.memory(loops()[0])


def transforms():
    cases = [
        ((8, 6, 5), ("a",), (-3, -2, -1), np.float32),
        ((5, 12), (None, "a"), (-2, -1), np.float32),
        ((6, 10), ("a", "b"), (-2, -1), np.complex64),
        ((3, 6, 10), (None, "b", "a"), (-3, -1), np.float32),
        ((4, 7), ("a",), (-1,), np.float32),
        ((8, 5, 2), (("a", "b"),), (-3,), np.float32),
    ]
    for shape, spec, axes, dtype in cases:
        random = np.random.default_rng(0).random
        x = (random(shape) + (1j * random(shape) if dtype is np.complex64 else 0)).astype(dtype)
        gain = random(shape, np.float32)
        divided = put(x, spec)
        layout = Layout.of(divided)
        cosine = Transform.of(axes, shape, layout, cosine=True)
        symbol = cosine.laid_out(paired(gain, axes[-1], shape[axes[-1]]))
        right = scipy.fft.idctn(gain * scipy.fft.dctn(x, axes=axes), axes=axes)
        assert cosine.route and distance(cosine.filtered(symbol, divided), right) < 1e-5, shape

        kinds = jax.lax.FftType
        there, back = (kinds.RFFT, kinds.IRFFT) if dtype is np.float32 else (kinds.FFT, kinds.IFFT)

        def both_ways(v, layout=layout, there=there, back=back):
            spectrum = fft_on_shards(layout, v, there, v.shape)
            return spectrum, fft_on_shards(layout, spectrum, back, v.shape)

        spectrum, again = jax.jit(both_ways)(divided)
        right = np.fft.rfftn(x) if dtype is np.float32 else np.fft.fftn(x)
        assert distance(spectrum, right) < 1e-5 and distance(again, x) < 1e-5, shape


def without_transforms():
    """A vector has no second axis to exchange with. FFTs that may hang are not taken either."""
    for shape in [(64,), IMAGE]:
        single = ADMM(**sharded.denoising(shape, None), tol=1e-4, maxiter=500).solve()
        with sharded.compiled_loops() as loops:
            solver = ADMM(**sharded.denoising(shape, ROWS), tol=1e-4, maxiter=500)
            assert distance(solver.solve(), single) < 1e-3
        assert "allow no FFTs" in solver.plan and " fft(" not in loops()[0].as_text()
        _machine._LAST_SAFE = 0, 0
        os.environ["PJRT_NPROC"] = "4"


def scicos_iterates():
    """With a fixed penalty they are SCICO's, and the user's own FFTs gather nothing."""

    def problem(spec):
        given = {
            "rho_list": [0.5],
            "maxiter": 5,
            "subproblem_solver": admm.CircularConvolveSolver(),
        }
        return sharded.periodic_deconvolution(IMAGE, spec) | given

    with sharded.compiled_loops() as loops:
        ours = ADMM(**problem((None, "a")), penalty="fixed").solve()
    assert distance(ours, scico.optimize.ADMM(**problem(None)).solve()) < 1e-5
    if jax.__version_info__ >= (0, 8):  # an older XLA gathers in SCICO's own differences
        assert "all-gather" not in dict(sharded.collectives(loops()[0].as_text()))


def other_forms():
    def blocks(spec):
        f = loss.SquaredL2Loss(put(noisy_ball(IMAGE), spec))
        return ADMM(**sharded.with_tv(f, 0.1, IMAGE), anderson=3, tol=1e-4, maxiter=500)

    def general(spec):
        mask = put(np.float32(noisy_ball(IMAGE) > -0.03), spec)
        f = loss.SquaredL2Loss(put(noisy_ball(IMAGE), spec), linop.Diagonal(mask))
        D, g = linop.FiniteDifference(IMAGE, append=0), 0.1 * functional.L21Norm()
        return MulticonstraintADMM(f, g, [D], [-1.0], tol=1e-4, maxiter=500)

    def regression(spec):
        A = np.random.default_rng(0).standard_normal((200, 8), np.float32)
        f = loss.SquaredL2Loss(put(A[:, :3].sum(1), spec), linop.MatrixOperator(put(A, spec)))
        return ADMM(f, [functional.L1Norm()], [linop.Identity((8,))], tol=1e-4, maxiter=500)

    for make in blocks, general, regression:
        solver = make(ROWS)
        assert distance(solver.solve(), make(None).solve()) < 1e-3 and solver.converged


def inside_jit():
    """There the sharding is left to JAX, whether the data are an argument or a constant."""
    y = put(noisy_ball(IMAGE), ROWS)

    def solution(y):
        return ADMM(**sharded.with_tv(loss.SquaredL2Loss(y), 0.1, IMAGE, append=0)).solve()

    right = solution(noisy_ball(IMAGE))
    assert distance(jax.jit(solution)(y), right) < 1e-4
    assert distance(jax.jit(lambda: solution(y))(), right) < 1e-4


def bad_input():
    y = noisy_ball(IMAGE)
    y[-1, -1] = np.nan
    with pytest.raises(ValueError, match="f.y contains 1 NaN"):
        ADMM(**sharded.with_tv(loss.SquaredL2Loss(put(y, ROWS)), 0.1, IMAGE))
    if hasattr(jax.sharding, "AxisType") and jax.process_count() == 1:
        mesh = jax.make_mesh((4,), "a", axis_types=(jax.sharding.AxisType.Explicit,))
        y = jax.device_put(noisy_ball(IMAGE), jax.NamedSharding(mesh, jax.P("a")))
        with pytest.raises(ValueError, match=r"f.y is sharded .* explicit.*AxisType.Auto"):
            ADMM(**sharded.with_tv(loss.SquaredL2Loss(y), 0.1, IMAGE))


class Counted(functional.L1Norm):
    """A prox with a side effect, in the first process alone."""

    calls = 0

    def prox(self, v, lam=1.0, **kwargs):
        if jax.process_index() == 0:
            Counted.calls += 1
        return jnp.sign(v) * jnp.maximum(abs(v) - lam, 0)


def driven_by_the_user():
    """`step`, a callback that only one process acts in, the display, and the user's own prox."""
    display = {"itstat_options": {"display": True}}

    def run(spec, **options):
        solver = ADMM(**sharded.denoising(IMAGE, spec) | options, maxiter=6)
        solver.step()
        return solver.solve(lambda solver: jax.process_index() or solver.x.addressable_shards)

    assert distance(run(ROWS, **display), run(None)) < 1e-4
    own = {"g_list": [0.1 * Counted()], "rho_list": [1.0]}
    assert distance(run(ROWS, **own), run(None, **own)) < 1e-4


def _resumable(spec):
    return ADMM(**sharded.bounded_deconvolution(VOLUME, spec), maxiter=10)


def killed(folder):
    """Run unbroken, with a checkpoint half way. Then the last process dies in writing another."""
    solver = _resumable(ROWS)
    solver.solve()
    with sharded.host_reads() as reads:
        solver.save_state(f"{folder}/run")
    assert max(reads) < TABLE
    np.savez(f"{folder}/unbroken{RANK}", x=on_host(solver.solve()), rho=solver.rho_history)
    if jax.process_index() == jax.process_count() - 1:
        _shard_folder._fill = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    solver.save_state(f"{folder}/run")


def resumed(folder, spec, allowed):
    solver = _resumable(tuple(spec) or None)
    solver.load_state(f"{folder}/run")
    assert solver.itnum == len(solver.history()) == 10 and (is_divided(solver) or not spec)
    unbroken = np.load(f"{folder}/unbroken0.npz")
    assert distance(solver.solve(), unbroken["x"]) <= float(allowed)
    np.testing.assert_allclose(solver.rho_history, unbroken["rho"], rtol=100 * float(allowed))


def checkpoints(folder):
    folder = Path(folder)

    def solver(spec=ROWS, factor=1):
        f = loss.SquaredL2Loss(put(factor * noisy_ball(IMAGE), spec))
        return ADMM(**sharded.with_tv(f, 0.1, IMAGE, append=0), maxiter=3)

    def loaded(name, spec=ROWS):
        other = solver(spec)
        other.load_state(folder / name)
        return other

    first = solver()
    for _ in range(2):
        first.solve()
        first.save_state(folder / "run")
    assert [path.name for path in folder.iterdir()] == ["run"]
    assert len(list((folder / "run").iterdir())) == 2  # the index, and only the last arrays
    whole = loaded("run", None)
    assert whole.itnum == 6 and np.array_equal(whole.x, first.x)
    with pytest.raises(ValueError, match="other data"):
        solver(factor=2).load_state(folder / "run")

    # A name has one checkpoint, whichever form was written last.
    whole.solve()
    whole.save_state(folder / "run")
    assert [path.name for path in folder.iterdir()] == ["run.npz"]
    assert loaded("run").itnum == 9 and is_divided(loaded("run"))
    first.save_state(folder / "run")
    assert loaded("run.npz").itnum == 6
    whole.save_state(folder / "run.npz")  # which is asked for by name, and leaves the folder
    assert (loaded("run.npz").itnum, loaded("run").itnum) == (9, 6)
    first.save_state(folder / "asked.npz")
    assert np.array_equal(np.load(folder / "asked.npz")["x/0"], first.x)

    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        first.save_state(folder / "nowhere" / "run")
    chunk = next(path for path in (folder / "run").glob("*/x/0/c/**/*") if path.is_file())
    for spoil in (lambda: chunk.write_bytes(bytes(chunk.stat().st_size)), chunk.unlink):
        spoil()
        with pytest.raises(ValueError, match="array x/0 is missing or damaged"):
            first.load_state(folder / "run")
    assert first.itnum == 6


def stored_folder(path):
    """A folder of the first version opens, and goes on as a run that was never stored does."""
    solver, unbroken = (ADMM(**sharded.denoising(IMAGE, ROWS), maxiter=5) for _ in range(2))
    solver.load_state(path)
    unbroken.solve()
    assert solver.itnum == 5 and distance(solver.solve(), unbroken.solve()) < 1e-5


for function in NAME.split("+"):
    scenario = globals()[function]
    scenario(*ARGUMENTS[: len(inspect.signature(scenario).parameters)])
