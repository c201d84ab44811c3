"""What a volume infers once for all its slices, and how it goes on from an earlier release."""

import dataclasses
import inspect
import json
import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scan_helpers import QUICK, disc_sinogram, half_turn, made_up_slice, small_stack
from scipy.io import savemat

from scico_mpadmm import __version__, ct
from scico_mpadmm.ct._scans.storage.arrays import ArrayAtHand
from scico_mpadmm.ct._slice.settings import GivenSettings
from scico_mpadmm.ct._volume import store, tasks
from scico_mpadmm.ct._volume.store import describe_run

DISCS = [(2, -1, 18, 0.01), (10, 7, 6, 0.02), (-6, 3, 3, 0.03)]
RELEASED = Path(__file__).with_name("released_run.partial")  # two slices, left by version 0.1.0
RELEASED_STACK = np.round(small_stack(5) * 256) / 256
# A fan with a tilted axis, in format 1: a run stopped after two slices, and its output's settings.
STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def calls(monkeypatch):
    """The arguments with which each slice is solved, by a stand-in that compiles nothing."""
    made = []

    def record(data, angles, grid, settings, watch):
        made.append({"sinogram": data.values, "angles": angles, **settings.as_keywords()})
        figures = {"misfit": data.values[0, 0], "iterations": 1}
        return [made_up_slice(settings.size, notes=("Rings: fitted.",), **figures)]

    monkeypatch.setattr(tasks, "solve", record)
    return made


def test_settings_are_the_arguments_of_reconstruct_and_can_travel():
    parameters = inspect.signature(ct.reconstruct).parameters
    unstored = {"sinogram", "angles", "projector", "callback", "progress"}
    defaults = {name: p.default for name, p in parameters.items() if name not in unstored}
    assert vars(pickle.loads(pickle.dumps(GivenSettings()))) == defaults


@pytest.mark.parametrize(
    ("options", "axes"),
    [
        ({"center": "auto"}, np.linspace(30.5, 32.5, 3)),
        ({"center": "auto", "tilt": 1.0}, np.linspace(30.5, 32.5, 3)),
        ({"center": 30, "tilt": -0.5}, [30.5, 30, 29.5]),
        ({"center": "auto", "tilt": 0}, [31.5] * 3),
        ({"center": 30}, [30] * 3),
    ],
)
def test_tilted_axis(tmp_path, calls, options, axes):
    angles = half_turn(30)
    stack = [disc_sinogram(DISCS, angles, 64, center) for center in np.linspace(30.5, 32.5, 3)]
    result = ct.reconstruct_volume(stack, angles, tmp_path / "v.npy", **options)
    assert_allclose([call["center"] for call in calls], axes, atol=0.1)
    record = json.loads((tmp_path / "v.npy.json").read_text())
    assert record["slices"]["center"] == [call["center"] for call in calls] == list(result.centers)
    assert result.notes[-1] == "Rings: fitted (in 3 of 3 slices)."


def test_row_without_an_object_takes_the_axis_of_the_others(tmp_path, calls):
    angles = half_turn(30)
    stack = np.array([disc_sinogram(DISCS, angles, 64, center) for center in np.arange(28.0, 35)])
    stack[1] = 0
    np.savez(tmp_path / "s.npz", sinogram=stack, angles=angles)
    row = ct.load_scan(tmp_path / "s.npz").select(rows=1)
    result = ct.reconstruct_volume(row, angles, tmp_path / "v.npy", center="auto")
    assert result.settings["center"] == pytest.approx(29, abs=0.1)


def test_half_acquisition_has_one_size_for_all_slices(tmp_path, calls):
    angles = 2 * half_turn(60)
    stack = [disc_sinogram(discs, angles, 30, 5.5) for discs in ([(0, 0, 3, 0.01)], DISCS)]
    assert ct.reconstruct_volume(stack, angles, tmp_path / "v.npy", center=5.5).shape == (2, 48, 48)
    assert [call["size"] for call in calls] == [48, 48]


def test_misfit_is_reported_once(tmp_path, calls):
    stack = small_stack(3)
    stack[1:, 0, 0] = 40
    with pytest.warns(UserWarning, match="2 of 3 slices.* does not fit the data") as caught:
        ct.reconstruct_volume(stack, half_turn(12), tmp_path / "v.npy")
    assert len(caught) == 1


def fan_file(tmp_path, degrees, sense=1, **changes):
    sinogram = disc_sinogram(DISCS, sense * np.deg2rad(degrees), 64, distance=80)
    lengths = {"distanceSourceOrigin": 20, "distanceSourceDetector": 40, "pixelSizePost": 0.5}
    parameters = {"angles": degrees, **lengths, **changes}
    savemat(tmp_path / "s.mat", {"CtData": {"sinogram": sinogram, "parameters": parameters}})
    return ct.load_scan(tmp_path / "s.mat")


@pytest.mark.parametrize(("span", "sense"), [(360, -1), (60, 1)])
def test_fan_is_taken_from_the_file(tmp_path, calls, span, sense):
    scan = fan_file(tmp_path, np.linspace(0, span, 40, endpoint=False), sense)
    ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy", center="auto")
    expected = {"bin_size": 0.5, "source_distance": 20, "detector_distance": 40, "direction": sense}
    assert calls[0].items() >= expected.items()
    assert calls[0]["center"] == pytest.approx(31.5, abs=0.2)
    assert json.loads((tmp_path / "v.npy.json").read_text())["scan"]["length_unit"] == "mm"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"distanceSourceDetector": 10}, "detector_distance.*distanceSourceDetector"),
        ({"distanceSourceOrigin": 2, "pixelSizePost": 1}, "inside the image.*SourceOrigin"),
        ({"distanceSourceOrigin": np.nan}, "distanceSourceOrigin.*--source-distance"),
    ],
)
def test_bad_distances_of_a_file_are_named_and_can_be_replaced(tmp_path, calls, changes, message):
    scan = fan_file(tmp_path, np.arange(0.0, 360, 30), **changes)
    with pytest.raises(ValueError, match=message):
        ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy")
    given = {"source_distance": 50, "detector_distance": 100, "direction": 1}
    ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy", **given)
    ct.reconstruct_volume(scan, scan.angles, tmp_path / "p.npy", source_distance=np.inf)
    assert [call["detector_distance"] for call in calls] == [100, None]


def test_slices_are_binned_before_they_are_sent(tmp_path, calls):
    fan = {"source_distance": 100, "detector_distance": 200, "direction": 1}
    sent = []
    with ThreadPoolExecutor(1) as executor:
        submit = executor.submit
        executor.submit = lambda solve, *rest: sent.append(solve.__self__) or submit(solve, *rest)
        options = {"binning": 4, "executor": executor, **fan}
        ct.reconstruct_volume(small_stack(1), half_turn(12), tmp_path / "v.npy", **options)
    assert sent[0].sinograms.nbytes == small_stack(1).nbytes / 4
    assert (calls[0]["center"], calls[0]["detector_distance"]) == (2.5, 50)


def test_binning_first_gives_the_same_image(tmp_path):
    (sinogram,), options = small_stack(1, bins=49), {"binning": 2, "bin_size": 0.25, **QUICK}
    ct.reconstruct_volume(sinogram, half_turn(12), tmp_path / "v.npy", center=23.5, **options)
    expected = ct.reconstruct(sinogram, half_turn(12), center=23.5, centered=True, **options).image
    assert_array_equal(np.load(tmp_path / "v.npy"), expected)


def test_open_dataset_that_is_compressed_by_views_is_read_once(tmp_path, calls, monkeypatch):
    stack, sizes, read = small_stack(20), [], ArrayAtHand._read
    monkeypatch.setattr(ArrayAtHand, "_read", lambda *a: sizes.append(len(a[1][0])) or read(*a))
    with h5py.File(tmp_path / "s.h5", "w") as file:
        dataset = file.create_dataset("s", data=stack, chunks=(20, 1, 24), compression="gzip")
        ct.reconstruct_volume(dataset, half_turn(12), tmp_path / "v.npy", center="auto", tilt=0)
    assert sizes == [20]
    assert_array_equal([call["sinogram"] for call in calls], stack)


@pytest.mark.parametrize("from_file", [False, True])
def test_run_of_the_first_release_goes_on(tmp_path, calls, monkeypatch, from_file):
    monkeypatch.setattr("scico_mpadmm.ct._volume.store.__version__", "9.0")
    shutil.copytree(RELEASED, tmp_path / "v.npy.partial")
    sinograms, angles = RELEASED_STACK, half_turn(12)
    if from_file:
        np.save(tmp_path / "s.npy", RELEASED_STACK)
        scan = ct.load_scan(tmp_path / "s.npy", view_axis=1, angles=angles)
        levelled = dataclasses.replace(scan._file, air=np.ones(12))
        sinograms = dataclasses.replace(scan, _file=levelled)
    call = {"output": tmp_path / "v.npy", "center": "auto", **QUICK}
    with pytest.raises(ValueError, match="rings was False, not True"):
        ct.reconstruct_volume(sinograms, angles, rings=True, **call)
    ct.reconstruct_volume(sinograms, angles, png=tmp_path / "v.png", **call)
    finished = [np.load(path)["image"] for path in sorted(RELEASED.glob("*.npz"))]
    assert_array_equal(np.load(tmp_path / "v.npy")[:2], finished)
    assert_array_equal([call["sinogram"] for call in calls], RELEASED_STACK[2:])
    assert {(call["center"], call["rings"]) for call in calls} == {(11.5, False)}


@contextmanager
def stopping_at_the_third_slice():
    save = store.PartialRun.save

    def save_or_stop(run, task, slices):
        if task.slab.core.start == 2:
            raise KeyboardInterrupt
        save(run, task, slices)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(store.PartialRun, "save", save_or_stop)
        yield


def test_run_goes_on_with_what_it_had_inferred(tmp_path, calls, monkeypatch):
    angles = half_turn(30)
    stack = [disc_sinogram(DISCS, angles, 64, center) for center in (29, 30, 31, 32)]
    with stopping_at_the_third_slice():
        ct.reconstruct_volume(stack, angles, tmp_path / "v.npy", center="auto")
    with pytest.raises(ValueError, match="tilt was"):
        ct.reconstruct_volume(stack, angles, tmp_path / "v.npy", center="auto", tilt=0)
    monkeypatch.setattr("scico_mpadmm.ct._slice.inference.fit_axis", None)
    ct.reconstruct_volume(stack, angles, tmp_path / "v.npy", center="auto")
    assert_allclose([call["center"] for call in calls], [29, 30, 31, 31, 32], atol=0.1)


def test_an_axis_that_was_given_is_not_taken_for_one_that_is_to_be_found(tmp_path, calls):
    run = partial(ct.reconstruct_volume, small_stack(4), half_turn(12), tmp_path / "v.npy")
    with stopping_at_the_third_slice():
        run(center=11.0)
    with pytest.raises(ValueError, match="only one has center as 'auto'"):
        run(center="auto")


def test_a_slice_infers_and_warns_as_a_volume_does(tmp_path, calls, monkeypatch):
    monkeypatch.setattr("scico_mpadmm.ct._slice.reconstruct.solve", lambda *_: [made_up_slice(4)])
    angles = half_turn(20) / 3
    sinogram = disc_sinogram(DISCS, angles, 64, distance=120)
    fan = {"source_distance": 60, "detector_distance": 120, "center": "auto"}
    with pytest.warns(UserWarning) as of_slice:
        notes = ct.reconstruct(sinogram, angles, **fan).notes
    with pytest.warns(UserWarning) as of_volume:
        volume = ct.reconstruct_volume(sinogram, angles, tmp_path / "v.npy", **fan)
    assert notes == volume.notes[:-1]
    assert [str(w.message) for w in of_slice] == [str(w.message) for w in of_volume]
    assert "--direction" in str(of_slice[0].message) and of_slice[0].filename == __file__


def run_as_stored(folder):
    scan = ct.load_scan(STORED / "scan.npz")
    fan = {"bin_size": 0.5, "source_distance": 60, "detector_distance": 90}
    options = {"center": "auto", "binning": 2, **fan, **QUICK}
    return ct.reconstruct_volume(scan, scan.angles, folder / "v.npy", **options)


def stored_text(name):
    """The text of a stored file, as this version would sign it."""
    return re.sub('"version": ".*"', f'"version": "{__version__}"', (STORED / name).read_text())


def test_progress_is_described_as_in_format_1(tmp_path, calls):
    with stopping_at_the_third_slice():
        run_as_stored(tmp_path)
    name = "v.npy.partial/run.json"
    written = json.loads((tmp_path / name).read_text())
    assert written["run"].pop("centered") is True
    assert (written["run"].pop("axis_offset"), written["run"].pop("row_binning")) == (0, 1)
    stored = json.loads(stored_text(name))
    for inferred in ("center", "tilt"):
        assert written["run"].pop(inferred) == pytest.approx(stored["run"].pop(inferred), abs=0.05)
    assert written["run"].pop("direction") == -stored["run"].pop("direction")  # then a default
    assert len(written["run"].pop("notes")) == len(stored["run"].pop("notes"))
    assert written == stored


def test_run_in_format_1_goes_on_to_the_same_output(tmp_path, calls):
    shutil.copytree(STORED / "v.npy.partial", tmp_path / "v.npy.partial")
    result = run_as_stored(tmp_path)
    assert len(calls) == 1
    finished = [np.load(path)["image"] for path in sorted(STORED.glob("v.npy.partial/*.npz"))]
    assert_array_equal(np.load(result.path)[:2], finished)
    written = json.loads((tmp_path / "v.npy.json").read_text())
    assert written["settings"].pop("centered") is calls[0]["centered"] is False
    assert written["settings"].pop("axis_offset") == 0
    assert (written.pop("method"), written.pop("row_binning")) == ("tv", 1)
    assert written.pop("voxel_size")["pixel"] == pytest.approx(2 * 0.5 * 60 / 90)
    stored = json.loads(stored_text("v.npy.json"))
    assert len(written["scan"].pop("notes")) == len(stored["scan"].pop("notes"))
    assert written == stored


def test_an_earlier_run_goes_on_with_the_dark_borders_and_the_angles_that_it_had(tmp_path, calls):
    counts = 5000 * np.exp(-disc_sinogram(DISCS, half_turn(30), 80))
    counts[:, :4] = 200
    np.save(tmp_path / "s.npy", np.tile(counts, (4, 1, 1)))
    scan = ct.load_scan(tmp_path / "s.npy", view_axis=1)
    then = np.tile(-np.log(counts / 5000), (4, 1, 1))
    with stopping_at_the_third_slice(), pytest.MonkeyPatch.context() as patch:

        def as_then(*args):
            return {k: v for k, v in describe_run(*args).items() if k != "centered"}

        patch.setattr("scico_mpadmm.ct._volume.store.describe_run", as_then)
        ct.reconstruct_volume(then, 1.01 * scan.angles, tmp_path / "v.npy", centered=False)
    assert np.isnan(scan[0][:, :4]).all()
    with pytest.warns(UserWarning, match="goes on with those"):
        ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy")
    assert_allclose(calls[-1]["sinogram"], then[0], atol=1e-6)
    assert_array_equal(calls[-1]["angles"], calls[0]["angles"])


def test_a_run_goes_on_with_the_model_that_it_began_with(tmp_path, calls):
    run = partial(ct.reconstruct_volume, small_stack(4), half_turn(12), tmp_path / "v.npy")
    with stopping_at_the_third_slice():
        run(centered=False)
    with pytest.raises(ValueError, match="centered was False, not True"):
        run(centered=True)
    assert run().settings["centered"] is False
    assert run(overwrite=True).settings["centered"] is True
