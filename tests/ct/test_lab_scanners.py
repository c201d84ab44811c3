"""Nikon's, Bruker's and Zeiss's files, and what other formats state of a scanner's alignment."""

import json
import pickle
import sys

import numpy as np
import pytest
import small_problems as sp
from lab_files import write_frames, write_keys, write_ole
from numpy.testing import assert_allclose
from scan_helpers import SCANS, needs_scans, write_hdf5

from scico_mpadmm import ct
from scico_mpadmm.ct._scans.formats import zeiss
from scico_mpadmm.ct._scans.scan import as_plain_folder, stated_geometry
from scico_mpadmm.ct._volume import store
from simulations import ellipsoids as el

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DEGREES = np.arange(36) * 10.0
OBJECT = (el.Ellipsoid((0, 0, 0), (0.9, 0.7, 0.6), 0.3), *el.BALLS)
# Bins of 0.5 mm, 25 and 50 mm from the source. The stage is 3 mm aside, and the detector 5 mm.
VIEWS = el.line_integrals(OBJECT, -np.deg2rad(DEGREES), 100, (24, 32), (14.5, 17.5), shift=12) / 20
XTEKCT = {
    "Name": "part",
    "SrcToObject": 25.0,
    "SrcToDetector": 50.0,
    "DetectorPixelsX": 32,
    "DetectorPixelsY": 24,
    "DetectorPixelSizeX": 0.5,
    "DetectorPixelSizeY": 0.5,
    "DetectorOffsetX": 5.0,
    "DetectorOffsetY": 1.5,
    "ObjectOffsetX": 3.0,
    "WhiteLevel": 60000.0,
    "Projections": 36,
    "InitialAngle": 0.0,
    "AngularStep": 10.0,
}
LOG = {
    "Filename Prefix": "bone_",
    "Number Of Files": "  36",
    "Number Of Rows": 24,
    "Number Of Columns": 32,
    "Image Pixel Size (um)": "  250.00",
    "Object to Source (mm)": 25.0,
    "Camera to Source (mm)": 50.0,
    "Optical Axis (line)": 8,
    "Rotation Step (deg)": "10.000",
    "Flat Field Correction": "ON",
    "Depth (bits)": 16,
}
LENGTHS = {"bin_size": 0.5, "source_distance": 25, "detector_distance": 50}


def nikon(folder, **changes):
    write_frames(folder, "part_{:04d}.tif", VIEWS, 60000, first=1)
    values = {key: value for key, value in (XTEKCT | changes).items() if value is not None}
    return write_keys(folder / "part.xtekct", {"XTekCT": values})


def bruker(folder, views=VIEWS, **changes):
    write_frames(folder, "bone_{:04d}.tif", views, 58000)
    write_frames(folder, "bone_arc.tif", views[:5, :1], 100)
    later = {"Pixel Size (um)": 1, "Filename Prefix": "bone_rec"}
    write_keys(folder / "bone_rec.log", {"Acquisition": LOG | changes, "Reconstruction": later})
    return write_keys(folder / "bone_.log", {"Acquisition": LOG | changes})


def first_look(scan, path):
    ct.reconstruct_volume(scan, scan.angles, path, method="fbp", center="auto", size=32)
    return np.load(path), json.loads(path.with_suffix(".npy.json").read_text())


def test_a_nikon_folder_needs_no_option(tmp_path):
    nikon(tmp_path / "scan")
    scan = ct.load_scan(tmp_path / "scan")
    assert_allclose(scan[:], VIEWS, atol=1e-4)
    assert scan.geometry == LENGTHS | {"axis_offset": 3}
    assert stated_geometry(scan).center_offset == 2 and stated_geometry(scan).direction == -1
    volume, record = first_look(scan, tmp_path / "v.npy")
    assert record["coupling"]["center_row"] == 14.5
    assert record["voxel_size"] == {"spacing": 0.25, "pixel": 0.25, "unit": "mm"}
    truth = el.sampled(OBJECT, 32, slices=30)[:24] / 20 / 0.25
    inside = np.hypot(*np.ogrid[-15.5:16, -15.5:16]) < 13
    assert sp.distance(volume[4:-3, inside], truth[4:-3, inside]) < 0.15


def test_an_emptied_nikon_file_is_warned_of(tmp_path):
    nikon(tmp_path).write_text("")
    with pytest.warns(UserWarning) as caught:
        ct.load_scan(tmp_path)
    assert "part.xtekct is unreadable or states no distances" in str(caught[0].message)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_text_in_any_encoding_case_and_decimal_mark(tmp_path, encoding):
    nikon(tmp_path).unlink()
    values = {f" {key.upper()} ": str(value).replace(".", ",") for key, value in XTEKCT.items()}
    path = write_keys(tmp_path / "PART.XTEKCT", {"xtekct": values | {"Note": "5 µm"}}, encoding)
    for source in (path, tmp_path):
        assert ct.load_scan(source).geometry == LENGTHS | {"axis_offset": 3}


@pytest.mark.parametrize(
    ("name", "heading", "line", "sense"),
    [
        ("_ctdata.txt", "Projections\tFrames\n36\t1\t500\nProj\tAngle(deg)\n", "{}\t{}\t0.5\n", 1),
        ("_ctdata.txt", '"Proj"\t"Angle(deg)"\n', '"{}"\t"{}"\n', 1),
        ("part.ang", "Proj\tAngle(deg)\n", "{}:\t{:08.3f}\n", -1),
    ],
)
def test_nikons_files_of_angles(tmp_path, name, heading, line, sense):
    path, degrees = nikon(tmp_path), sense * (DEGREES + 0.1 * np.sin(DEGREES)).round(3)
    lines = [line.format(*pair) for pair in enumerate(degrees, 1)]
    (tmp_path / name).write_text(heading + "".join(lines).replace(".", "," if sense < 0 else "."))
    scan = ct.load_scan(path)
    assert_allclose(np.rad2deg(scan.angles), degrees)
    assert stated_geometry(scan).direction == -sense
    (tmp_path / name).write_text(heading + "".join(lines[:20]))
    with pytest.warns(UserWarning, match="20 angles for 36 frames"):
        assert_allclose(np.rad2deg(ct.load_scan(path).angles), DEGREES)


@pytest.mark.parametrize(
    ("write", "changes", "message"),
    [
        (nikon, {"ObjectTilt": 2}, r"a tilted rotation axis \(2 degrees, in ObjectTilt"),
        (nikon, {"ObjectRoll": -0.3}, "a rolled detector"),
        (nikon, {"ObjectOffsetX": None, "CentreOfRotationTop": 0.5}, "a rolled detector"),
        (nikon, {"HelixPitch": 4}, "a helix"),
        (nikon, {"DetectorPixelsX": 64}, "states frames of 24 x 64 pixels"),
        (nikon, {"Projections": 72}, "states 72 projections, but there are 36"),
        (nikon, {"DetectorOffsetY": "1.5.0"}, "DetectorOffsetY .* is not a number"),
        (bruker, {"Scanning Trajectory": "SPIRAL"}, "a helix"),
        (bruker, {"Image Rotation": "-0.36"}, "a rolled detector"),
    ],
)
def test_what_is_not_modelled_or_does_not_fit_is_named(tmp_path, write, changes, message):
    with pytest.warns(UserWarning, match=message):
        ct.load_scan(write(tmp_path, **changes))


def test_an_axis_far_from_the_files_asks_what_has_moved(tmp_path, unsolved):
    scan = ct.load_scan(nikon(tmp_path, SrcToObject=12, SrcToDetector=24, ObjectOffsetX=0))
    scan, options = scan.select(rows=14), {"center": "auto", "direction": -1}
    with pytest.warns(UserWarning, match=r"If it was the stage, give axis_offset .* as (2\.9|3)"):
        ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy", **options)


def test_programs_and_runs_from_before_a_folders_file_was_read(tmp_path, unsolved, monkeypatch):
    nikon(tmp_path / "scan")
    scan = ct.load_scan(tmp_path / "scan", angles="0:360").select(rows=slice(14, 16))
    in_bins = {"source_distance": 50, "detector_distance": 100, "direction": -1, "beam": "fan"}

    def run(scan):
        return ct.reconstruct_volume(
            scan, scan.angles, tmp_path / "v.npy", overwrite=True, **in_bins
        )

    settings = run(scan).settings
    assert (settings["bin_size"], settings["axis_offset"]) == (None, 6)
    describe = store.describe_run
    with monkeypatch.context() as patch:
        newer = "axis_offset", "row_binning"
        patch.setattr(store.PartialRun, "discard", lambda run: None)
        patch.setattr(
            store,
            "describe_run",
            lambda p: {k: v for k, v in describe(p).items() if k not in newer},
        )
        run(as_plain_folder(scan))
    assert run(pickle.loads(pickle.dumps(scan))).settings["axis_offset"] == 0


@pytest.mark.parametrize("line", [8, 15])
def test_a_skyscan_folder_whose_views_tell_the_row_of_the_source(tmp_path, line):
    views = el.line_integrals(OBJECT, np.deg2rad(DEGREES), 50, (24, 32), (15, 15.5)) / 20
    changes = {"Optical Axis (line)": line, "Image Pixel Size (um)": 500}
    bruker(tmp_path / "scan", views, **changes)
    scan = ct.load_scan(tmp_path / "scan")
    assert_allclose(scan[:], views, atol=1e-4)
    assert scan.geometry == LENGTHS | {"bin_size": 1}
    options = {"method": "fbp", "direction": 1}
    result = ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy", **options)
    assert "Cone: row 15 is taken as level with the source." in result.notes


def test_a_log_with_a_source_kilometres_away_is_a_parallel_beam(tmp_path):
    far = {"Object to Source (mm)": 1e6, "Camera to Source (mm)": ""}
    scan = ct.load_scan(bruker(tmp_path, **far))
    assert scan.geometry == {"centered": True} and scan.bin_size == 0.25


def test_a_wide_object_is_normalised_by_a_skyscans_full_scale(tmp_path):
    scan = ct.load_scan(bruker(tmp_path, VIEWS + 0.5), level_beam=False)
    assert_allclose(scan[:], VIEWS + 0.5 + np.log(65535 / 58000), atol=1e-4)


def txrm(path, shifts):
    beam = np.float32(np.linspace(3000, 4000, 24 * 32).reshape(24, 32))
    sizes = {"ImageHeight": 24, "ImageWidth": 32, "NoOfImages": 40, "ImagesTaken": 36}
    facts = {name: np.int32(v) for name, v in (sizes | {"DataType": 5, "XrayGeometry": 1}).items()}
    lengths = {"PixelSize": 250, "StoRADistance": -25, "DtoRADistance": 25, "Angles": DEGREES}
    facts |= {name: np.float32(value) for name, value in lengths.items()}
    streams = {f"ImageInfo/{name}": value for name, value in facts.items()}
    streams |= {"ReferenceData/Image": beam, "ReferenceData/DataType": np.int32(10)}
    streams |= {
        "Alignment/X-Shifts": np.float32(shifts),
        "ReconSettings/CenterShift": np.float32(-2),
    }
    for view, shift in enumerate(shifts):
        counts = beam * np.exp(-np.roll(VIEWS[:, view], -shift, axis=1))
        streams[f"ImageData1/Image{view + 1}"] = np.rint(counts).astype("u2")
    return write_ole(path, streams)


@pytest.mark.parametrize("shifts", [[0] * 36, [1, -1, 0] * 12])
def test_a_txrm_file_or_its_folder(tmp_path, shifts):
    for source in (txrm(tmp_path / "s.txrm", shifts), tmp_path):
        scan = pickle.loads(pickle.dumps(ct.load_scan(source)))
        assert_allclose(scan[:], VIEWS, atol=1e-3)
        assert_allclose(np.rad2deg(scan.angles), DEGREES)
        assert scan.geometry == LENGTHS and stated_geometry(scan).center_offset == 2


def test_a_txrm_file_that_cannot_be_read(tmp_path, monkeypatch):
    path = txrm(tmp_path / "s.txrm", [0] * 36)
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(ValueError, match="s.txrm"):
        ct.load_scan(path)
    zeiss._index.cache_clear()
    monkeypatch.setitem(sys.modules, "olefile", None)
    with pytest.raises(ValueError, match="needs olefile: install .* zeiss extra"):
        ct.load_scan(path)


@needs_scans
def test_measured_files(tmp_path):
    scan = ct.load_scan(SCANS / "chip.txrm", values="counts")
    assert scan.shape == (256, 7, 256) and scan.bin_size == pytest.approx(1.5579e-4, rel=1e-4)
    assert_allclose(np.rad2deg(scan.angles), np.arange(-45, 46, 15), atol=0.03)
    (tmp_path / "r.xtekct").write_bytes((SCANS / "radiogram.xtekct").read_bytes())
    write_frames(tmp_path, "SNO20160626_R20_00_025Cu_{:04d}.tif", VIEWS, 60000)
    with pytest.warns(UserWarning, match="states"):
        lengths = ct.load_scan(tmp_path).geometry
    voxel = lengths["bin_size"] * lengths["source_distance"] / lengths["detector_distance"]
    assert voxel == pytest.approx(0.013614837863123)  # as the scanner has worked it out


def nxtomo(path, **fields):
    stated = {"x_pixel_size": 0.5, "y_pixel_size": 0.5, "distance": 25} | fields
    datasets = {f"entry/instrument/detector/{name}": value for name, value in stated.items()}
    datasets["entry/instrument/source/distance"] = -25
    attributes = {name: {"units": "mm"} for name in datasets if "size" in name or "dist" in name}
    datasets["entry/instrument/detector/data"] = 900 * np.exp(-VIEWS.swapaxes(0, 1))
    datasets["entry/sample/rotation_angle"] = DEGREES
    return write_hdf5(path, datasets, attributes)


@pytest.mark.parametrize(("flipped", "offset"), [(False, 3), (True, -3)])
def test_the_beam_center_of_nxtomo(tmp_path, flipped, offset):
    stated = {"beam_center_y": 14.5, "beam_center_x": 5.5, "x_rotation_axis_pixel_position": 17.5}
    scan = ct.load_scan(nxtomo(tmp_path / "s.nx", y_flipped=flipped, **stated))
    assert stated_geometry(scan).row_offset == offset and scan.geometry["axis_offset"] == 3


@pytest.mark.parametrize(
    ("direction", "message"),
    [((0, -0.5, 0.866), "a tilted rotation axis .30 degrees"), ((0.02, 0, 1), "a rolled detector")],
)
def test_cils_axis_that_is_shifted_and_leans(tmp_path, direction, message):
    stated = {"source/position": (0, -25, 0), "detector/position": (5, 25, 0), "angles": DEGREES}
    stated |= {"rotation_axis/position": (3, 0, 0), "rotation_axis/direction": direction}
    datasets = {f"entry1/tomo_entry/config/{name}": value for name, value in stated.items()}
    data = "entry1/tomo_entry/data/data"
    labels = {"dim0": "vertical", "dim1": "angle", "dim2": "horizontal", "pixel_size_h": 0.5}
    attributes = {data: {"data_type": "AcquisitionData", **labels}}
    with pytest.warns(UserWarning, match=message):
        scan = ct.load_scan(write_hdf5(tmp_path / "s.nxs", datasets | {data: VIEWS}, attributes))
    assert scan.geometry["axis_offset"] == 3
