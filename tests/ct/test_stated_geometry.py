"""What files state of their detector and axis, and the choice of a part of it."""

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from scan_helpers import disc_sinogram, half_turn, write_hdf5
from scipy.io import savemat

from scico_mpadmm import ct
from scico_mpadmm.cli import main
from scico_mpadmm.ct._scans.scan import stated_geometry

ANGLES = half_turn(24)
STACK = np.array([disc_sinogram([(4, 2, r, 0.03)], ANGLES, 40, 21.0) for r in (6, 8, 10)])
FRAMES = 1000 * np.exp(-STACK.transpose(1, 0, 2))
DETECTOR = "entry/instrument/detector"


def nxtomo(tmp_path, frames=FRAMES, fields=(), attrs=(), angles=ANGLES):
    datasets = {
        "entry/definition": "NXtomo",
        f"{DETECTOR}/data": np.r_[np.full_like(frames[:1], 1000), frames],
        f"{DETECTOR}/image_key": np.r_[1, np.zeros(len(frames), int)],
        "entry/sample/rotation_angle": np.rad2deg(np.r_[0, angles]),
    }
    return write_hdf5(tmp_path / "s.nx", datasets | dict(fields), dict(attrs))


@pytest.mark.parametrize(
    ("turns", "axes"),
    [
        ({"y": 180}, (2,)),
        ({"x": 180, "y": 0}, (1,)),
        ({"x": 0, "z": 180}, (1, 2)),
        ({"x": 0, "y": 0}, ()),
        ({"y": 0, "z": 180}, (2,)),  # as nxtomo wrote them before its version 3
        ({"y": 180, "z": 0}, (1,)),
    ],
)
def test_flips_are_undone(tmp_path, turns, axes):
    names = {axis: f"{DETECTOR}/transformations/r{axis}" for axis in turns}
    kind = {"transformation_type": "rotation", "units": "deg"}
    attrs = {names[a]: kind | {"vector": np.eye(3)["xyz".index(a)]} for a in turns}
    fields = {names[axis]: value for axis, value in turns.items()}
    scan = ct.load_scan(nxtomo(tmp_path, np.flip(FRAMES, axes), fields, attrs))
    assert_allclose(scan[:], STACK, atol=1e-6)
    assert_allclose(scan[::2], STACK[::2], atol=1e-6)
    assert ("flipped" in " ".join(scan.notes)) == bool(axes)


def test_cropping_counts_in_the_frames_once_they_are_flipped_back(tmp_path):
    fields = {f"{DETECTOR}/x_flipped": True, f"{DETECTOR}/x_rotation_axis_pixel_position": 18.0}
    scan = ct.load_scan(nxtomo(tmp_path, FRAMES[..., ::-1], fields), bins=slice(3, -2))
    assert_allclose(scan[:], STACK[..., 3:-2], atol=1e-6)
    assert stated_geometry(scan).center_offset + 17 == 21 - 3


@pytest.mark.parametrize("bins", [slice(0, 20, 2), slice(50, 60), (3, 9), slice(0.5, 9)])
def test_bad_bins(tmp_path, bins):
    with pytest.raises(ValueError, match="--bins"):
        ct.load_scan(nxtomo(tmp_path), bins=bins)


def test_the_command_crops(tmp_path, capsys, unsolved):
    options = "--bins", "6:36", "--row", "0", "--maxiter", "2", "--tol", "0"
    main(["reconstruct", str(nxtomo(tmp_path)), "-o", str(tmp_path / "v.npy"), *options])
    assert np.load(tmp_path / "v.npy").shape == (30, 30)
    assert "found at bin 15.0" in capsys.readouterr().out.replace("14.9", "15.0")


@pytest.mark.parametrize(("source", "fan"), [(-55e3, False), (-0.2, True)])
def test_the_samples_pixel_size_counts_for_more_than_the_cameras(tmp_path, source, fan):
    lengths = {
        "entry/instrument/source/distance": (source, "mm"),
        f"{DETECTOR}/distance": (50, "mm"),
        f"{DETECTOR}/x_pixel_size": (6.5, "um"),
        "entry/sample/x_pixel_size": (6500, "Å"),
    }
    fields = {name: value for name, (value, _) in lengths.items()}
    attrs = {name: {"units": unit} for name, (_, unit) in lengths.items()}
    scan = ct.load_scan(nxtomo(tmp_path, FRAMES, fields, attrs))
    assert ("source_distance" in scan.geometry) == fan
    assert scan.bin_size == pytest.approx(6.5e-4 * (50.2 / 0.2 if fan else 1))


@pytest.mark.parametrize(("wide", "expected"), [(True, 25), (False, 21)])
def test_a_stated_axis_is_taken_unless_the_views_show_another(tmp_path, unsolved, wide, expected):
    angles = ANGLES * 2 / 3
    discs = [(0, 0, 40 if wide else 12, 0.005), (5, 2, 4, 0.02)]
    frames = 1000 * np.exp(-disc_sinogram(discs, angles, 40, expected))[:, None]
    fields = {f"{DETECTOR}/x_rotation_axis_pixel_position": 25.0}
    scan = ct.load_scan(nxtomo(tmp_path, frames, fields, angles=angles))
    result = ct.reconstruct_volume(
        scan, angles, tmp_path / "v.npy", center="auto", maxiter=2, tol=0
    )
    assert result.centers[0] == pytest.approx(expected, abs=0.3)


def test_the_axis_of_cils_parallel_beam(tmp_path):
    data, config = "entry1/tomo_entry/data/data", "entry1/tomo_entry/config"
    about = {"data_type": "AcquisitionData", "dim0": "angle", "dim1": "horizontal"}
    datasets = {
        data: STACK[0],
        f"{config}/angles": np.rad2deg(ANGLES),
        f"{config}/rotation_axis/position": [1.0, 3.0],
        f"{config}/detector/position": [0.25, 9.0],
    }
    path = write_hdf5(tmp_path / "s.nxs", datasets, {data: about | {"pixel_size_h": 0.5}})
    assert stated_geometry(ct.load_scan(path)).center_offset == 1.5


@pytest.mark.parametrize("axes", [("theta", "y", "x"), ("y", "theta", "x")])
def test_an_nxdata_that_names_its_signal(tmp_path, axes):
    with h5py.File(tmp_path / "s.nxs", "w") as file:
        group = file.create_group("entry/scan/plot")
        file["entry/scan"].attrs["NX_class"] = "NXsubentry"
        group.attrs.update(NX_class="NXdata", signal="photons", axes=axes)
        group["photons"] = np.moveaxis(FRAMES, 0, axes.index("theta"))
        group["theta"] = np.rad2deg(ANGLES)
    scan = ct.load_scan(tmp_path / "s.nxs")
    assert_allclose(scan[:], STACK, atol=1e-6)
    assert_allclose(scan.angles, ANGLES)


@pytest.mark.parametrize("sizes", [{"pixelSize": 0.05}, {"pixelSizeRaw": 0.05, "pixelSize": 0.2}])
def test_a_helsinki_pixel_is_binned_once(tmp_path, sizes):
    lengths = {"distanceSourceOrigin": 60, "distanceSourceDetector": 90, "binningPost": 4}
    parameters = {"angles": np.rad2deg(ANGLES), **lengths, **sizes}
    savemat(tmp_path / "s.mat", {"ctData": {"sinogram": STACK[0], "parameters": parameters}})
    assert ct.load_scan(tmp_path / "s.mat").bin_size == pytest.approx(0.2)


def write_series(folder, name, frames):
    for k, frame in enumerate(frames):
        tifffile.imwrite(folder / f"{name}_{k:03}.tif", frame.astype(np.float32))


def test_a_folder_without_flats_and_with_other_series(tmp_path):
    write_series(tmp_path, "scan", FRAMES)
    write_series(tmp_path, "bbob", FRAMES[:2])
    assert_allclose(ct.load_scan(tmp_path)[:], STACK, atol=1e-6)
    write_series(tmp_path, "scanned_again", FRAMES[::-1])
    with pytest.raises(ValueError, match="more than one series.*--dataset"):
        ct.load_scan(tmp_path)
    assert_allclose(ct.load_scan(tmp_path, dataset="scan")[:], STACK, atol=1e-6)
    assert_allclose(ct.load_scan(tmp_path, dataset="scann")[:], STACK[:, ::-1], atol=1e-6)
    with pytest.raises(ValueError, match="0 series"):
        ct.load_scan(tmp_path, dataset="other")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_an_angle_table_with_line_breaks_in_quoted_cells(tmp_path, end):
    rows = ['view,"angle\n(degrees)",note', '0,0,"beam\n\nlost, #2"', '1,60,"a 2"" slit"', "2,120,"]
    np.save(tmp_path / "s.npy", STACK[0, :3])
    (tmp_path / "a.csv").write_bytes(end.join(rows).encode())
    assert_allclose(ct.load_scan(tmp_path / "s.npy", angles=tmp_path / "a.csv").angles, ANGLES[::8])
    (tmp_path / "a.csv").write_bytes(end.join(rows).replace("120", "x").encode())
    with pytest.raises(ValueError, match="line 7"):
        ct.load_scan(tmp_path / "s.npy", angles=tmp_path / "a.csv")


@pytest.mark.parametrize("offset", [-400.0, 400.0])
def test_a_stated_axis_off_the_detector_is_passed_over(tmp_path, unsolved, offset):
    scan = ct.load_scan(nxtomo(tmp_path, fields={f"{DETECTOR}/estimated_cor_from_motor": offset}))
    options = {"center": "auto", "maxiter": 2, "tol": 0}
    result = ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy", **options)
    assert_allclose(result.centers, 21, atol=0.3)
