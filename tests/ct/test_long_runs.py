"""When a run stops by default, what it says meanwhile, and how it goes on part way."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import small_problems as sp
from marks import quick
from numpy.testing import assert_array_equal
from scan_helpers import QUICK, half_turn, made_up_slice, small_stack

from scico_mpadmm import ConvergenceWarning, ct
from scico_mpadmm.ct._slice import course
from scico_mpadmm.ct._volume import progress, run, tasks
from scico_mpadmm.ct._volume.slabs import Slab
from simulations import stop_draws

pytestmark = pytest.mark.optimized

STACK, ANGLES = small_stack(5), half_turn(12)


@pytest.fixture
def shares(monkeypatch):
    """What the bar has been told of the slabs that are being solved."""
    told, report = [], progress.VolumeProgress.report

    def spy(bar, slab, share):
        told.append(share)
        report(bar, slab, share)

    monkeypatch.setattr(progress.VolumeProgress, "report", spy)
    return told


@pytest.mark.filterwarnings("ignore:.*does not fit the data")
@pytest.mark.parametrize("seed", quick(range(200, 204), 0))
def test_the_default_stop_is_near_the_minimizer_and_keeps_a_faint_disc(seed):
    scan = stop_draws.draw(seed, sizes=(48,))
    found = ct.reconstruct(scan.sinogram, scan.angles, **scan.options)
    best = ct.reconstruct(scan.sinogram, scan.angles, tol=0, maxiter=1500, **scan.options)
    assert found.converged and sp.distance(found.image, best.image) < 0.02
    # A fifth of the contrast is 0.4% of the body around it.
    assert scan.contrast(found.image) == pytest.approx(scan.contrast(best.image), abs=0.2)


def test_the_bar_moves_within_a_slice(tmp_path, shares):
    result = ct.reconstruct_volume(STACK[0], ANGLES, tmp_path / "v.npy", progress=True)
    assert len(shares) == result.iterations[0]
    assert shares[0] < 0.1 < shares[len(shares) // 2] < 1
    assert {type(share) for share in shares} == {float}  # tqdm fails on NumPy's float32


def test_the_bar_moves_while_an_executor_works(tmp_path, shares, monkeypatch):
    def solve(data, angles, grid, settings, watch):
        watch(0.25)
        patience = time.monotonic() + 30
        while not shares and time.monotonic() < patience:
            time.sleep(0.05)
        return [made_up_slice(settings.size)]

    monkeypatch.setattr(tasks, "solve", solve)
    with ThreadPoolExecutor(1) as executor:
        ct.reconstruct_volume(STACK[0], ANGLES, tmp_path / "v.npy", executor=executor)
    assert shares[0] == 0.25


@pytest.mark.parametrize(("seconds", "words"), [(7200, "2 hours"), (300, "5 minutes"), (70, None)])
def test_a_long_run_says_once_how_long_it_will_take(seconds, words, monkeypatch, caplog):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(progress, "time", clock)
    bar = progress.VolumeProgress(10, 10, shown=False)
    with caplog.at_level(logging.INFO, "scico_mpadmm.ct"):
        for now in range(60):
            bar.report(Slab(*[range(10)] * 3), now / (seconds + 20) if words else now / seconds)
    expected = [f"Expected time: about {words} more"] if words else []
    assert [message.split(". ")[0] for message in caplog.messages] == expected
    assert all("--binning" in message for message in caplog.messages)


def test_slices_that_are_solved_side_by_side_are_the_same(tmp_path, monkeypatch):
    volumes = []
    for threads in (1, 3):
        monkeypatch.setattr(run, "_threads_for", lambda plan, slabs, threads=threads: threads)
        output = tmp_path / f"{threads}.npy"
        volumes.append(np.load(ct.reconstruct_volume(STACK, ANGLES, output, **QUICK).path))
    assert_array_equal(*volumes)


@pytest.mark.parametrize("damaged", quick([False, True], 0))
def test_one_slab_goes_on_part_way(damaged, tmp_path, monkeypatch, caplog):
    def volume(name):
        return ct.reconstruct_volume(STACK, ANGLES, tmp_path / name, couple_slices=True)

    def die_after_saving(state):
        if state._solver.itnum > 25:
            state.save()
            raise SystemExit

    unbroken = volume("unbroken.npy")
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(course._KeptState, "save_if_due", die_after_saving)
        volume("v.npy")
    (state,) = tmp_path.glob("v.npy.partial/state-*.npz")
    if damaged:
        state.write_bytes(state.read_bytes()[:1000])
    with caplog.at_level(logging.INFO, "scico_mpadmm.ct"):
        resumed = volume("v.npy")
    assert ("Going on from iteration 27" in caplog.text) != damaged
    assert_array_equal(resumed.iterations, unbroken.iterations)
    assert_array_equal(np.load(resumed.path), np.load(unbroken.path))


def test_a_run_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="did not settle within maxiter=25"):
        assert not ct.reconstruct(STACK[0], ANGLES, maxiter=25).converged
