"""``scico-mpadmm reconstruct``."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_array_equal
from scan_helpers import (
    QUICK,
    SCANS,
    TOOTH,
    half_turn,
    needs_scans,
    needs_tooth,
    small_stack,
    write_exchange,
)

from scico_mpadmm import ct
from scico_mpadmm.cli import _cluster, main
from scico_mpadmm.ct._slice.settings import MAXITER
from scico_mpadmm.rules import _names

STACK = small_stack(3, views=24)
BASE = "reconstruct scan.h5 --maxiter 20 --tol 0"


@pytest.fixture(autouse=True)
def scan_in_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = 100 + np.round(5e4 * np.exp(-STACK.transpose(1, 0, 2))).astype(np.uint16)
    counts[0, 2, 7] = 100
    write_exchange(
        tmp_path / "scan.h5",
        data=counts,
        data_white=np.full((2, 3, 24), 50100, np.uint16),
        data_dark=np.full((2, 3, 24), 100, np.uint16),
    )


def run(options):
    return main(f"{BASE} {options}".split())


def settings_of(name):
    return json.loads(Path(f"{name}.json").read_text())["settings"]


def test_volume_with_what_was_inferred_and_left_out(capsys):
    assert run("--output v.npy --views ::2 --png v.PNG") == 0
    assert np.load("v.npy").shape == (3, 24, 24)
    assert settings_of("v.npy")["center"] == pytest.approx(11.5, abs=0.5)
    assert imread("v.PNG").std() > 0.1
    printed, warned = capsys.readouterr()
    for fact in ("Axis 0 holds the views", "a half turn", "2 flats", "Rotation axis: found"):
        assert fact in printed
    assert warned.startswith("scico-mpadmm: warning: 1 of 864 values") and warned.count("\n") == 1


def test_one_row_equals_the_call_from_python():
    assert run("-o x.npy --row 1 --every 2 --center 11.5") == 0
    sinogram = ct.load_scan("scan.h5")[1][::2]
    assert_array_equal(
        np.load("x.npy"), ct.reconstruct(sinogram, half_turn(12), centered=True, **QUICK).image
    )


def test_options_reach_the_solver():
    options = "--size 10 --pixel-size 0.9 --tv-weight 0.2 --binning 2 --data-term l2 --nonnegative"
    options += " --rings off --bin-size 0.5 --direction=-1"
    assert run(f"-o x.npy --rows :2 --center 11 --penalty mpsra --angles=-90:90 {options}") == 0
    assert np.load("x.npy").shape == (2, 10, 10) and np.load("x.npy").min() >= 0
    assert settings_of("x.npy") == {
        **{"size": 10, "pixel_size": 0.9, "tv_weight": 0.2, "binning": 2, "data_term": "l2"},
        **{"nonnegative": True, "center": 11, "penalty": "mpsra", **QUICK},
        **{"rings": False, "bin_size": 0.5, "direction": -1, "centered": True},
        **{"source_distance": None, "detector_distance": None, "axis_offset": 0},
    }


def test_output_is_replaced_only_on_request(capsys):
    Path("x.npy").write_text("mine")
    options = "-o x.npy --row 1 --every 2 --center 11.5"
    assert run(options) == 1
    assert "--overwrite" in capsys.readouterr().err and Path("x.npy").read_text() == "mine"
    assert run(f"{options} --overwrite") == 0
    assert np.load("x.npy").shape == (24, 24)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o x.jpg", "must end in"),
        ("-o absent/x.npy", "no folder"),
        ("-o scan.h5 --overwrite", "holds the scan"),
        ("-o x.npy --png x.jpg", ".png"),
        ("-o x.npy --flats absent.tif", "no such file"),
        ("-o x.npy --angles 0:180:10", "18 angles"),
        ("-o x.npy --angles absent.txt", "neither a file nor a range"),
        ("-o x.npy --dataset absent", "no dataset /absent"),
        ("-o x.npy --bin-size file", "states no pixel size"),
        ("-o x.npy --source-distance 90", "detector_distance"),
        ("-o x.npy --source-distance 90 --detector-distance 30", "detector_distance"),
        ("-o x.npy --source-distance 9 --detector-distance 10", "inside the image"),
        ("-o x.npy --tilt nan", "tilt"),
        ("-o x.npy --row 3", "0 to 2"),
        ("-o x.npy --tv-weight -1", "tv_weight"),
        ("-o x.npy --penalty best", "penalty"),
        ("-o x.npy --size 1000000", "memory"),
    ],
)
def test_bad_input_gives_one_line(capsys, options, cause):
    assert run(options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("scico-mpadmm: error:") and cause in line
    assert [path.name for path in Path().iterdir()] == ["scan.h5"]


@pytest.mark.parametrize(
    "option", ["--views 9", "--views ::0", "--every 0", "--center middle", "--rings yes"]
)
def test_malformed_option(capsys, option):
    with pytest.raises(SystemExit, match="2"):
        run(f"-o x.npy {option}")
    assert f"argument {option.split()[0]}" in capsys.readouterr().err


def test_scheduler_that_does_not_answer(capsys, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert run(f"-o x.npy --scheduler 127.0.0.1:{closed.getsockname()[1]}") == 1
    assert "Cannot reach the Dask scheduler" in capsys.readouterr().err


def test_scheduler_without_dask(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert run("-o x.npy --scheduler unused") == 1
    assert "dask extra" in capsys.readouterr().err


def test_help_names_the_rules_and_the_defaults(capsys):
    with pytest.raises(SystemExit):
        main(["reconstruct", "--help"])
    words = " ".join(capsys.readouterr().out.split())
    assert all(name in words.partition("--penalty")[2] for name in _names._RULES)
    assert f"a slab (default: {MAXITER})" in words


def test_help_imports_no_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "scico_mpadmm", "reconstruct", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--center" in done.stdout and "numpy" not in done.stderr


@pytest.mark.long
@needs_tooth
def test_measured_scan_predicts_the_unused_views():
    options = "-o x.npy --row 0 --every 9 --size 400"
    assert main(["reconstruct", str(TOOTH), *options.split()]) == 0
    scan, center = ct.load_scan(TOOTH), settings_of("x.npy")["center"]
    unused = np.arange(181) % 9 != 0
    projector = ct.Radon((400, 400), scan.angles[unused], dx=1, y0=-(center + 0.5), det_count=640)
    measured = scan[0][unused]
    assert np.linalg.norm(projector(np.load("x.npy")) - measured) <= 0.027 * np.linalg.norm(
        measured
    )


@pytest.mark.long
@needs_scans
def test_measured_fan_beam_scan_matches_its_reference(capsys):
    options = "-o x.npy --row 16 --binning 2 --size 128"
    assert main(["reconstruct", str(SCANS / "gel_data_72.nxs"), *options.split()]) == 0
    assert "0.26667 x 0.26667" in capsys.readouterr().out
    with h5py.File(SCANS / "gel_FBP_post_scan.nxs") as file:
        reference = file["entry1/tomo_entry/data/data"][()].reshape(128, 2, 128, 2).mean((1, 3))
    inside = np.hypot(*np.ogrid[-63.5:64, -63.5:64]) <= 56
    error = (np.rot90(np.load("x.npy")) - reference)[inside]
    assert np.linalg.norm(error) <= 0.045 * np.linalg.norm(reference[inside])
