"""Volumes: their files, and going on after a stop."""

import gc
import json
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import scan_helpers
import tifffile
from numpy.testing import assert_array_equal
from scan_helpers import (
    QUICK,
    WatchedStack,
    ellipse_sinogram,
    half_turn,
    made_up_slice,
    small_stack,
)

from scico_mpadmm import ConvergenceWarning, ct
from scico_mpadmm.ct._slice.solve import solve
from scico_mpadmm.ct._volume import tasks

pytestmark = pytest.mark.optimized  # as other processes are, whose slices must be the same

STACK, ANGLES = small_stack(5), half_turn(12)


@pytest.fixture(scope="module")
def expected():
    return np.array(
        [ct.reconstruct(sinogram, ANGLES, centered=True, **QUICK).image for sinogram in STACK]
    )


@pytest.fixture
def solved(monkeypatch):
    """The sinograms that have been handed to the solver."""
    calls = []

    def spy(data, *args):
        calls.append(data.values)
        return solve(data, *args)

    monkeypatch.setattr(tasks, "solve", spy)
    return calls


@pytest.fixture
def stopped(tmp_path):
    """The output of a run that was interrupted after three slices."""

    def interrupt(start, stop):
        if start == 3:
            raise KeyboardInterrupt

    output = tmp_path / "v.npy"
    with pytest.raises(KeyboardInterrupt):
        ct.reconstruct_volume(WatchedStack(STACK, interrupt), ANGLES, output, chunk_size=3, **QUICK)
    return output


def read_output(path):
    if path.suffix == ".npy":
        return np.load(path), json.loads(Path(f"{path}.json").read_text())
    if path.suffix == ".TIF":
        with tifffile.TiffFile(path) as file:
            return file.asarray(), file.shaped_metadata[0]["scico_mpadmm"]
    with h5py.File(path) as file:
        return file["exchange/data"][()], json.loads(file["process/scico_mpadmm"][()])


@pytest.mark.parametrize("rows", [0, slice(3)])
@pytest.mark.parametrize("name", ["歯 v.npy", "歯 v.TIF", "歯 v.h5"])
def test_output_holds_the_slices_and_their_settings(tmp_path, expected, name, rows):
    result = ct.reconstruct_volume(STACK[rows], ANGLES, tmp_path / name, chunk_size=2, **QUICK)
    volume, record = read_output(tmp_path / name)
    assert_array_equal(volume, expected[rows], strict=True)
    assert result.shape == volume.shape
    assert record["format_version"] == 1
    again = ct.reconstruct(STACK[0], record["angles"], **record["settings"])
    assert_array_equal(again.image, expected[0])
    assert {path.name for path in tmp_path.iterdir()} <= {name, f"{name}.json"}


def test_further_slices_compile_nothing(tmp_path, expected, caplog):
    with jax.log_compiles():
        ct.reconstruct_volume(STACK[::-1] * 2, ANGLES, tmp_path / "v.npy", **QUICK)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


@pytest.mark.long
def test_memory_does_not_grow_with_the_slices(tmp_path, monkeypatch):
    for name in ("measure", "own_grid"):
        monkeypatch.setattr(tasks, name, lambda *_: None)
    gc.set_threshold(700)  # Python's own, as garbage would count
    monkeypatch.setattr(tasks, "solve", lambda *_: [made_up_slice(200, np.float32(0))])

    def peak(rows):
        np.save(path := tmp_path / f"{rows}.npy", np.zeros((rows, 100, 200), np.float32))
        tracemalloc.start()
        try:
            scan = ct.load_scan(path, view_axis=1)
            ct.reconstruct_volume(scan, scan.angles, path.with_suffix(".tif"), **QUICK)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(160) < 1.5 * peak(16)


def test_one_axis_is_found_for_all_slices(tmp_path):
    stack = np.array([ellipse_sinogram(ANGLES, 24, 13.2, 7, seed) for seed in range(3)])
    stack[1] = 0
    result = ct.reconstruct_volume(stack, ANGLES, tmp_path / "v.h5", center="auto", **QUICK)
    assert result.settings["center"] == pytest.approx(13.2, abs=0.5)


def test_gaps_are_counted_and_a_dead_row_is_zero(tmp_path, expected):
    stack = np.ma.array(STACK[:3], copy=True)
    stack[0, :, 5], stack[1] = np.ma.masked, np.nan
    with pytest.warns(UserWarning) as caught:
        result = ct.reconstruct_volume(stack, ANGLES, tmp_path / "v.npy", **QUICK)
    assert [str(warning.message)[:17] for warning in caught] == [
        "300 of 864 values",
        "Slices with no me",
    ]
    assert_array_equal(result.excluded, [12, 288, 0])
    volume = np.load(result.path)
    assert np.isfinite(volume).all() and not volume[1].any()
    assert_array_equal(volume[2], expected[2])


def test_missed_tolerance_is_reported_once(tmp_path):
    with pytest.warns(ConvergenceWarning, match="5 of 5 slices") as caught:
        result = ct.reconstruct_volume(STACK, ANGLES, tmp_path / "v.npy", maxiter=20, tol=1e-6)
    assert len(caught) == 1 and not result.converged.any()


@pytest.mark.long
def test_killed_run_goes_on(tmp_path, expected, solved):
    script = (
        "import os, sys; from scan_helpers import *; from scico_mpadmm import ct\n"
        "stack = WatchedStack(small_stack(5), lambda start, stop: start == 2 and os._exit(9))\n"
        "ct.reconstruct_volume(stack, half_turn(12), sys.argv[1], chunk_size=2, **QUICK)"
    )
    output = tmp_path / "v.npy"
    folder = Path(scan_helpers.__file__).parent
    assert subprocess.run([sys.executable, "-c", script, output], cwd=folder).returncode == 9
    assert not output.exists()
    ct.reconstruct_volume(STACK, ANGLES, output, **QUICK)
    assert_array_equal(solved, STACK[2:])
    assert_array_equal(np.load(output), expected)


def test_damaged_slice_is_done_again(stopped, expected, solved):
    damaged = Path(f"{stopped}.partial/slice-000001.npz")
    damaged.write_bytes(damaged.read_bytes()[:500])
    ct.reconstruct_volume(STACK, ANGLES, stopped, **QUICK)
    assert_array_equal(solved, STACK[[1, 3, 4]])
    assert_array_equal(np.load(stopped), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tv_weight": 0.123, "overwrite": True}, "tv_weight was .*, not 0.123"),
        ({"angles": ANGLES + 0.1}, "angles differ"),
        ({"sinograms": STACK[:4]}, "shape was"),
        ({"sinograms": STACK * 2}, "other data"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_lost(stopped, solved, change, message):
    call = {"sinograms": STACK, "angles": ANGLES, "output": stopped, **QUICK}
    with pytest.raises(ValueError, match=message):
        ct.reconstruct_volume(**call | change)
    ct.reconstruct_volume(**call)
    assert_array_equal(solved, STACK[3:])


def test_later_progress_format_is_refused(stopped):
    Path(f"{stopped}.partial/run.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="format 2"):
        ct.reconstruct_volume(STACK, ANGLES, stopped, **QUICK)


def test_failed_write_keeps_the_old_output_and_the_slices(tmp_path, monkeypatch, solved):
    def fill_disk(path, *args, **kwargs):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    (output := tmp_path / "v.tif").write_bytes(b"old")
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(tifffile, "TiffWriter", fill_disk)
        ct.reconstruct_volume(STACK, ANGLES, output, overwrite=True, **QUICK)
    assert output.read_bytes() == b"old"
    ct.reconstruct_volume(STACK, ANGLES, output, overwrite=True, **QUICK)
    assert len(solved) == len(STACK) == len(tifffile.imread(output))


def test_output_that_appears_meanwhile_is_kept(tmp_path):
    output = tmp_path / "v.h5"
    stack = WatchedStack(STACK, lambda *_: output.write_text("mine"))
    with pytest.raises(FileExistsError):
        ct.reconstruct_volume(stack, ANGLES, output, **QUICK)
    assert output.read_text() == "mine"


def test_folder_in_the_way_is_left_alone(tmp_path):
    (notes := tmp_path / "v.npy.partial" / "notes.txt").parent.mkdir()
    notes.write_text("mine")
    with pytest.raises(FileExistsError, match="in the way"):
        ct.reconstruct_volume(STACK, ANGLES, tmp_path / "v.npy", **QUICK)
    assert notes.exists()


def test_full_disk_is_refused_at_once(tmp_path, monkeypatch, solved):
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="disk space"):
        ct.reconstruct_volume(STACK, ANGLES, tmp_path / "v.npy", **QUICK)
    assert not solved


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sinograms": STACK[0, 0]}, "sinograms"),
        ({"sinograms": STACK * np.nan}, "no measured value"),
        ({"angles": ANGLES[1:]}, "angles"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"callback": print}, "callback"),
        ({"penalty": print}, "penalty"),
        ({"size": -1}, "size"),
        ({"nonnegative": "no"}, "nonnegative must be"),
        ({"overwrite": "no"}, "overwrite must be"),
    ],
)
def test_bad_arguments_leave_nothing_behind(tmp_path, solved, change, message):
    with pytest.raises(ValueError, match=message):
        call = {"sinograms": STACK, "angles": ANGLES, "output": tmp_path / "v.npy"}
        ct.reconstruct_volume(**call | change)
    assert not solved and not list(tmp_path.iterdir())


def test_progress_bar_gives_the_time_left(stopped, capsys):
    ct.reconstruct_volume(STACK, ANGLES, stopped, progress=True, **QUICK)
    bar = capsys.readouterr().err
    assert "3/5" in bar and "5/5" in bar and "<00:00" in bar
