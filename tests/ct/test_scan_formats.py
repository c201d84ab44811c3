"""Data Exchange, NeXus, MATLAB and other files with named arrays."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scan_helpers import SCANS, half_turn, needs_scans, small_stack, write_hdf5
from scipy.io import savemat

from scico_mpadmm.ct import load_scan
from scico_mpadmm.ct._scans.scan import stated_geometry

STACK, DEGREES = small_stack(4), np.arange(0, 360, 30.0)
BEAM = 4000 * (1 + 0.2 * np.arange(4))[:, None] + np.zeros(24)
COUNTS = 100 + BEAM * np.exp(-STACK.transpose(1, 0, 2))
FLATS, DARKS = np.array([100 + BEAM] * 4), np.full((2, 4, 24), 100.0)
GONE = h5py.ExternalLink("gone.h5", "/values")
ACQUISITION = "/process/acquisition"


def assert_is_the_scan(scan):
    assert_allclose(scan[:], STACK, atol=1e-5)
    assert_allclose(scan.angles, np.deg2rad(DEGREES), atol=1e-6)


def exchange(tmp_path, changes, attrs=None, name="scan.h5"):
    parts = {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS, "theta": DEGREES} | changes
    parts = {key if key[0] == "/" else f"exchange/{key}": value for key, value in parts.items()}
    return write_hdf5(tmp_path / name, parts, attrs)


@pytest.mark.parametrize(
    ("changes", "axes"),
    [
        ({"theta": None, "z": DEGREES}, "z:y:x"),
        ({"data": COUNTS.transpose(1, 0, 2)}, "y:theta:x"),
        ({"data_white": np.concatenate([FLATS[:1], 0 * FLATS[:1], FLATS[:1], DARKS[:1]])}, ""),
        ({"data_dark": 0 * DARKS[:1], f"{ACQUISITION}/dark_fields/dark_field_value": [100]}, ""),
        (
            {
                "theta": None,
                f"{ACQUISITION}/rotation/rotation_start": [0.0],
                f"{ACQUISITION}/rotation/rotation_step": [30.0],
            },
            "",
        ),
    ],
)
def test_data_exchange_variants(tmp_path, changes, axes):
    assert_is_the_scan(load_scan(exchange(tmp_path, changes, {"exchange/data": {"axes": axes}})))


def test_flat_stated_as_one_value(tmp_path):
    changes = {"data": 100 + 900 * np.exp(-STACK.transpose(1, 0, 2)), "data_white": 0 * FLATS[:1]}
    changes[f"{ACQUISITION}/flat_fields/flat_field_value"] = [1000]
    assert_is_the_scan(load_scan(exchange(tmp_path, changes)))


def test_dimension_scales(tmp_path):
    path = exchange(tmp_path, {"data": COUNTS.transpose(1, 0, 2), "theta": None, "angle": DEGREES})
    with h5py.File(path, "a") as file:
        file["exchange/angle"].make_scale()
        file["exchange/data"].dims[1].attach_scale(file["exchange/angle"])
    assert_is_the_scan(load_scan(path))


def test_flats_and_darks_of_another_file(tmp_path):
    bare = exchange(tmp_path, {"data_white": None, "data_dark": GONE})
    other = exchange(tmp_path, {"data": COUNTS[:3]}, name="other.h5")
    only = exchange(tmp_path, {"data": None}, name="only.h5")
    as_data = exchange(tmp_path, {"data": FLATS, "data_white": 0 * FLATS[:1]}, name="as_data.h5")
    for flats in (other, only, as_data, f"{other}::/exchange/data_white"):
        assert_is_the_scan(load_scan(bare, flats=flats, darks=other))


@pytest.mark.parametrize("name", ["data", "data_white", "theta"])
def test_broken_link_is_named(tmp_path, name):
    with pytest.raises(ValueError, match=f"/exchange/{name} .* /values in gone.h5, which is miss"):
        load_scan(exchange(tmp_path, {name: GONE}))


def test_option_replaces_a_broken_link(tmp_path):
    assert_is_the_scan(load_scan(exchange(tmp_path, {"theta": GONE}), angles="0:360"))


def test_virtual_dataset_is_read_or_its_missing_source_named(tmp_path):
    source = write_hdf5(tmp_path / "frames.h5", {"frames": COUNTS})
    layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
    layout[:] = h5py.VirtualSource("frames.h5", "frames", COUNTS.shape)
    with h5py.File(path := exchange(tmp_path, {"data": None}), "a") as file:
        file.create_virtual_dataset("exchange/data", layout)
    assert_is_the_scan(load_scan(path))
    source.unlink()
    with pytest.raises(ValueError, match="frames.h5, which is missing"):
        load_scan(path)


def test_blosc(tmp_path):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(path := exchange(tmp_path, {"data": None}), "a") as file:
        file.create_dataset("exchange/data", data=COUNTS, **hdf5plugin.Blosc())
    assert_is_the_scan(load_scan(path))


def test_missing_filter_is_named(tmp_path):
    options = {"chunks": COUNTS.shape, "compression": 40000, "allow_unknown_filter": True}
    with h5py.File(path := exchange(tmp_path, {"data": None}), "a") as file:
        data = file.create_dataset("exchange/data", COUNTS.shape, "f8", **options)
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(ValueError, match="filter 40000.*hdf5plugin"):
        load_scan(path)


KEYS = np.array([2, 2, 1, *[0] * 5, 3, 1, *[0] * 7, 1])
FRAMES = np.zeros((len(KEYS), 4, 24))
FRAMES[KEYS == 0], FRAMES[KEYS == 1], FRAMES[KEYS == 2] = COUNTS, FLATS[0], DARKS
FRAME_DEGREES = np.interp(np.arange(len(KEYS)), np.flatnonzero(KEYS == 0), DEGREES)


def nxtomo(tmp_path, lengths=(), entry="entry"):
    write_hdf5(tmp_path / "frames.h5", {"frames": FRAMES})
    parts = {
        "definition": "NXtomo",
        "instrument/detector/data": h5py.ExternalLink("frames.h5", "/frames"),
        "instrument/detector/image_key": KEYS,
        "sample/rotation_angle": np.deg2rad(FRAME_DEGREES),
    }
    parts |= {f"instrument/{name}": value for name, value, _ in lengths}
    attrs = {f"{entry}/instrument/{name}": {"units": unit} for name, _, unit in lengths}
    attrs[f"{entry}/sample/rotation_angle"] = {"units": "rad"}
    return write_hdf5(tmp_path / "s.nxs", {f"{entry}/{k}": v for k, v in parts.items()}, attrs)


@pytest.mark.parametrize("entry", ["entry0000", "entry1/tomo_entry"])
def test_nxtomo(tmp_path, entry):
    scan = load_scan(nxtomo(tmp_path, entry=entry))
    assert_is_the_scan(scan)
    assert_allclose(scan.select(views=slice(1, None, 3))[2], STACK[2, 1::3], atol=1e-5)
    assert "3 flats and 2 darks" in scan.notes[2] and scan.geometry == {"centered": True}


@pytest.mark.parametrize(("group", "dataset"), [("entry/data", None), ("run", "run/data")])
def test_image_key_of_one_row_or_outside_nexus(tmp_path, group, dataset):
    parts = {"data": FRAMES[:, 1], "image_key": KEYS, "rotation_angle": FRAME_DEGREES}
    path = write_hdf5(tmp_path / "s.h5", {f"{group}/{k}": v for k, v in parts.items()})
    scan = load_scan(path, dataset=dataset)
    assert_allclose(scan[:], STACK[1:2], atol=1e-5)
    assert_allclose(np.rad2deg(scan.angles), DEGREES)


def test_looser_nexus(tmp_path):
    parts = {
        "entry/instrument/camera/data": FRAMES,
        "entry/instrument/camera/image_key": KEYS,
        "entry/camera/mirror_angle": np.full(len(KEYS), 3.0),
        "entry/camera/stage_theta_set": GONE,
        "entry/camera/stage_theta_value": FRAME_DEGREES,
    }
    assert_is_the_scan(load_scan(write_hdf5(tmp_path / "s.nxs", parts)))
    del parts["entry/camera/stage_theta_value"]
    with pytest.raises(ValueError, match="stage_theta_set .* gone.h5"):
        load_scan(write_hdf5(tmp_path / "s.nxs", parts))


PIXEL, DETECTOR = ("detector/x_pixel_size", 500, "um"), ("detector/distance", 5, "cm")


def test_nxtomo_geometry(tmp_path):
    fan = load_scan(nxtomo(tmp_path, [PIXEL, DETECTOR, ("source/distance", -0.1, "m")]))
    assert fan.geometry == {"bin_size": 0.5, "source_distance": 100, "detector_distance": 150}
    for source in ([], [("source/distance", -145, "m")], [("source/distance", np.nan, "m")]):
        parallel = load_scan(nxtomo(tmp_path, [PIXEL, DETECTOR, *source]))
        assert parallel.geometry == {"centered": True} and parallel.bin_size == pytest.approx(
            0.5, rel=1e-3
        )
    partial = load_scan(nxtomo(tmp_path, [PIXEL, ("source/distance", 0.1, "m")]))
    with pytest.raises(ValueError, match="instrument/detector/distance.*--detector-distance"):
        _ = partial.geometry


@pytest.mark.parametrize(
    ("source", "origin", "direction"),
    [(-100, "bottom-left", -1), (100, "bottom-left", 1), (-100, "top-right", 1)],
)
def test_cil(tmp_path, source, origin, direction):
    parts = {
        "data/data": np.round(STACK.transpose(1, 0, 2).astype(float) * 1e6 + 7).astype("u4"),
        "config/angles": DEGREES - 10,
        "config/source/position": [0, source, 0],
        "config/detector/position": [0, -source / 2, 0],
        "config/detector/direction_x": [1, 0, 0],
        "config/rotation_axis/position": [0.4, 0, 0],
    }
    about = {"data_type": "AcquisitionData", "geometry": "cone", "panel_origin": origin}
    about |= {"dim0": "angle", "dim1": "vertical", "dim2": "horizontal", "pixel_size_h": 0.5}
    attrs = {
        "data/data": about | {"scale": 1e6, "offset": 7},
        "config/angles": {"angle_unit": "degree", "initial_angle": 10},
    }
    parts, attrs = ({f"entry1/tomo_entry/{k}": v for k, v in d.items()} for d in (parts, attrs))
    scan = load_scan(write_hdf5(tmp_path / "s.nxs", parts, attrs))
    assert_is_the_scan(scan)
    lengths = {"bin_size": 0.5, "source_distance": 100, "detector_distance": 150}
    assert scan.geometry == lengths | {"axis_offset": -0.4 if "right" in origin else 0.4}
    assert stated_geometry(scan).direction == direction
    assert stated_geometry(scan).center_offset == pytest.approx(-1.2 if "right" in origin else 1.2)


def save_old(path, variables):
    savemat(path, variables, do_compression=True)


def save_73(path, variables):
    def write(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
                kind = "struct"
            elif isinstance(value, str):
                group[name], kind = np.array([list(map(ord, value))], "u2").T, "char"
            else:
                group[name], kind = np.atleast_2d(value).T, "double"
            group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize("save", [save_old, save_73, lambda path, v: np.savez(path, **v)])
def test_arrays_by_name(tmp_path, save):
    path = tmp_path / "s.npz"
    variables = {"mySino": STACK[0].T, "anglesRad": 290 + half_turn(12), "Detectors": 24}
    save(path, variables)
    scan = load_scan(path)
    assert_array_equal(scan[0], STACK[0])
    assert_allclose(scan.angles, variables["anglesRad"])
    save(path, variables | {"other": STACK, "turn": DEGREES})
    with pytest.raises(ValueError, match="mySino, other.*--dataset"):
        load_scan(path)
    with pytest.raises(ValueError, match="no array 'sino'"):
        load_scan(path, dataset="sino")
    assert_is_the_scan(load_scan(path, dataset="other", angles=f"{path}::turn"))


@pytest.mark.parametrize("save", [save_old, save_73])
def test_helsinki(tmp_path, save):
    parameters = {"angles": DEGREES, "geometryType": "Cone", "distanceUnit": "mm"}
    parameters |= {"distanceSourceOrigin": 100, "pixelSize": 0.125, "binningPost": 4}
    scan = {"type": "3D", "sinogram": STACK.T, "parameters": parameters}
    save(path := tmp_path / "s.mat", {"CtData": scan})
    with pytest.raises(ValueError, match="distanceSourceDetector"):
        _ = load_scan(path).geometry
    parameters["distanceSourceDetector"] = 150
    save(path, {"CtData": scan, "Second": scan})
    for dataset in ("CtData", "Second.sinogram"):
        assert_is_the_scan(read := load_scan(path, dataset=dataset))
        assert read.geometry == {"bin_size": 0.5, "source_distance": 100, "detector_distance": 150}


@pytest.mark.parametrize("length", [100, 700])
@pytest.mark.parametrize("save", [save_old, save_73])
def test_truncated_matlab_file(tmp_path, save, length):
    save(path := tmp_path / "s.mat", {"sinogram": STACK})
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match="s.mat.*truncated"):
        load_scan(path)


def test_any_hdf5_with_the_dataset_named(tmp_path):
    parts = {"run/images": COUNTS, "run/flat": FLATS, "run/dark": DARKS, "run/angles": DEGREES}
    path = write_hdf5(tmp_path / "s.h5", parts)
    with pytest.raises(ValueError, match="/run/images.*--dataset"):
        load_scan(path)
    with pytest.raises(ValueError, match="no dataset /images"):
        load_scan(path, dataset="images")
    assert_is_the_scan(load_scan(path, dataset="run/images"))


def test_second_scan_of_a_file(tmp_path):
    path = exchange(tmp_path, {"/exchange_2/data": STACK.transpose(1, 0, 2)[:6]})
    assert "/exchange_2" in load_scan(path).notes[3]
    assert_array_equal(load_scan(path, dataset="exchange_2")[:], STACK[:, :6])


@needs_scans
@pytest.mark.parametrize(
    ("name", "shape", "span", "fan"),
    [
        ("savu_repacked_nxtomo.nxs", (135, 91, 160), 180, []),
        ("k11_diad/k11-18014.nxs", (22, 3001, 26), 180, []),
        ("RealDataDend.mat", (1, 360, 1260), 179.5, []),
        ("gel_data_72.nxs", (17, 72, 282), 355, [0.4, 100, 300]),
        ("htc2022_ta_sparse_example.mat", (1, 121, 560), 60, [0.2, 410.66, 553.74]),
    ],
)
def test_measured_files(name, shape, span, fan):
    scan = load_scan(SCANS / name)
    assert scan.shape == shape
    assert np.rad2deg(np.ptp(scan.angles)) == pytest.approx(span, abs=0.02)
    assert list(scan.geometry.values()) == pytest.approx(fan or [True], abs=1e-3)
