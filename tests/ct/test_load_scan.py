"""Reading scans in every format."""

import pickle

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from scan_helpers import half_turn, small_stack, write_exchange

from scico_mpadmm.ct._scans.load import load_scan

STACK = small_stack(5)
ANGLES = half_turn(12)
PROJECTIONS = STACK.transpose(1, 0, 2)
FLAT = 1000 + 50 * np.random.default_rng(0).random((5, 24))
COUNTS = 100 + FLAT * np.exp(-PROJECTIONS)
FLATS, DARKS = np.array([FLAT + 90, FLAT + 110]), np.full((3, 5, 24), 100.0)


def write_folder(folder, frames, pattern="scan_{}.TIF"):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        tifffile.imwrite(folder / pattern.format(number), frame)


def write_pages(path, frames):
    for frame in frames:
        tifffile.imwrite(path, frame, append=True)


def through_file(save):
    def write(path, array):
        with open(path, "wb") as file:
            save(file, array)

    return write


WRITERS = {
    "c.NPY": through_file(np.save),
    "fortran.npy": through_file(lambda file, a: np.save(file, np.asfortranarray(a))),
    "plain.npz": through_file(np.savez),
    "packed.Npz": through_file(lambda file, a: np.savez_compressed(file, sinogram=a, other=[1])),
    "stack.tif": tifffile.imwrite,
    "packed.TIFF": lambda path, a: tifffile.imwrite(path, a, compression="zlib"),
    "bare.tif": lambda path, a: tifffile.imwrite(path, a, metadata=None),
    "pages.tif": write_pages,
    "exchange.H5": lambda path, a: write_exchange(path, data=a),
    "folder": write_folder,
}


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "f2", ">u2", "i1", "<i8"])
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_and_type(tmp_path, name, dtype):
    stored = (100 * PROJECTIONS).astype(dtype)
    path = tmp_path / f"zähne [1]*{{0}} %s 歯 {name}"
    WRITERS[name](path, stored)
    scan = pickle.loads(pickle.dumps(load_scan(path, angles=ANGLES)))
    expected = stored.transpose(1, 0, 2).astype(np.float32)
    assert scan.shape == expected.shape
    assert_array_equal(scan[:], expected, strict=True)
    assert_array_equal(scan[-1], expected[-1])
    part = scan.select(rows=slice(1, None, 2), views=slice(2, None, 3))
    assert_array_equal(list(part), expected[1::2, 2::3])
    assert_array_equal(part.angles, ANGLES[2::3])


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "folder"])
def test_truncated_file_is_refused_or_complete(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, PROJECTIONS)
    content = path.read_bytes()
    refused = 0
    for length in range(0, len(content), len(content) // 40):
        path.write_bytes(content[:length])
        try:
            scan = load_scan(path, view_axis=0)
        except ValueError as error:
            assert name in str(error)
            refused += 1
        else:
            assert_array_equal(scan[:], STACK)
    assert refused >= 39


@pytest.mark.parametrize("order", ["theta:y:x", "y:theta:x", "x:y:theta"])
def test_data_exchange_counts(tmp_path, order):
    axes = [["theta", "y", "x"].index(name) for name in order.split(":")]
    arrays = {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS}
    path = write_exchange(
        tmp_path / "scan.h5",
        {name: {"axes": np.bytes_(order)} for name in arrays},
        theta=np.rad2deg(ANGLES),
        **{name: array.transpose(axes) for name, array in arrays.items()},
    )
    scan = load_scan(path)
    assert_allclose(scan[:], STACK, atol=1e-6)
    assert_allclose(scan.angles, ANGLES)
    assert "2 flats and 3 darks" in scan.notes[2]


@pytest.mark.parametrize(
    ("theta", "units"),
    [(2 * ANGLES, "rad"), (2 * ANGLES, ""), (np.rad2deg(2 * ANGLES), [b"deg"]), (None, "")],
)
def test_data_exchange_angles(tmp_path, theta, units):
    extra = {} if theta is None else {"theta": theta}
    path = write_exchange(tmp_path / "s.h5", {"theta": {"units": units}}, data=PROJECTIONS, **extra)
    assert_allclose(load_scan(path).angles, ANGLES if theta is None else 2 * ANGLES)


def test_radians_marked_as_degrees(tmp_path):
    path = write_exchange(tmp_path / "s.h5", {"theta": {"units": "deg"}}, data=COUNTS, theta=ANGLES)
    with pytest.warns(UserWarning, match="--angle-unit"):
        load_scan(path)
    assert_allclose(load_scan(path, angle_unit="radians").angles, ANGLES)


@pytest.mark.parametrize("name", ["exchange.H5", "stack.tif"])
def test_counts_without_flats(tmp_path, name):
    counts = np.round(6e4 * np.exp(-PROJECTIONS)).astype(np.uint16)
    WRITERS[name](tmp_path / name, counts)
    assert_allclose(load_scan(tmp_path / name, view_axis=0)[:], STACK, atol=1e-4)
    assert_array_equal(
        load_scan(tmp_path / name, view_axis=0, values="line-integrals")[0], counts[:, 0]
    )


def test_flats_and_darks_in_a_folder_or_apart(tmp_path):
    write_folder(tmp_path / "scan", COUNTS)
    np.save(tmp_path / "dark.npy", DARKS[0])
    write_folder(tmp_path / "flats", FLATS, "flat{}.tif")
    apart = load_scan(tmp_path / "scan", flats=tmp_path / "flats", darks=tmp_path / "dark.npy")
    assert_allclose(apart[:], STACK, atol=1e-6)
    write_folder(tmp_path / "scan", FLATS, "Flat_{}.tif")
    write_folder(tmp_path / "scan", DARKS, "dark_{}.tif")
    (tmp_path / "scan" / "._scan_0.TIF").write_bytes(b"left by a Mac")
    assert_array_equal(load_scan(tmp_path / "scan")[:], apart[:])


def test_faults_of_a_folder(tmp_path):
    with pytest.raises(ValueError, match="no TIFF"):
        load_scan(tmp_path)
    write_folder(tmp_path, PROJECTIONS)
    (tmp_path / "scan_4.TIF").unlink()
    with pytest.warns(UserWarning, match="skips from scan_3.TIF to scan_5.TIF"):
        load_scan(tmp_path, view_axis=0)
    tifffile.imwrite(tmp_path / "scan_4.TIF", STACK[0])
    with pytest.raises(ValueError, match="scan_4.TIF has the shape"):
        load_scan(tmp_path)
    for k in range(3):
        tifffile.imwrite(tmp_path / f"preview_{k}.tif", STACK[0])
    with pytest.raises(ValueError, match="more than one series"):
        load_scan(tmp_path)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("views", [12, 24])
def test_view_axis_of_a_sinogram(tmp_path, views, transposed):
    sinogram = small_stack(1, views)[0]
    tifffile.imwrite(tmp_path / "s.tif", sinogram.T if transposed else sinogram)
    for angles in (None, half_turn(views)):
        scan = load_scan(tmp_path / "s.tif", angles=angles)
        assert_array_equal(scan[0], sinogram)
        assert f"Axis {int(transposed)} holds the views" in scan.notes[0]


def test_view_axis_of_a_stack(tmp_path):
    np.save(path := tmp_path / "s.npy", STACK[:, [0] * len(ANGLES)])
    with pytest.raises(ValueError, match="--view-axis"):
        load_scan(path)
    np.save(path, STACK)
    assert_array_equal(load_scan(path)[:], STACK)
    assert_array_equal(load_scan(path, view_axis=1)[:], STACK)
    assert_array_equal(load_scan(path, angles=ANGLES)[:], STACK)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (STACK, {"angles": half_turn(13)}, "13 angles"),
        (STACK, {"angles": ANGLES, "view_axis": 0}, "12 angles .* 5 views"),
        (STACK, {"view_axis": 3}, "view_axis"),
        (STACK, {"angle_unit": "gon"}, "angle_unit"),
        (STACK, {"values": "log"}, "values"),
        (STACK[0, 0], {}, "two or three axes"),
        (STACK[:0], {}, "empty"),
        (STACK * 1j, {}, "not real numbers"),
        (np.array([[None]]), {}, "not real numbers"),
    ],
)
def test_bad_arrays_and_options(tmp_path, array, options, message):
    np.save(tmp_path / "s.npy", array)
    with pytest.raises(ValueError, match=message):
        load_scan(tmp_path / "s.npy", **options)


def test_files_that_are_no_scan(tmp_path):
    (tmp_path / "text.h5").write_text("not a scan")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["entry"] = STACK
    np.savez(tmp_path / "two.npz", a=STACK, b=STACK)
    tifffile.imwrite(tmp_path / "rgb.tif", np.zeros((8, 8, 3), np.uint8))
    write_exchange(tmp_path / "flats.h5", data=COUNTS, data_white=FLATS[:, :, 1:])
    for name, message in {
        "absent.h5": "no such file",
        "text.h5": "unknown format",
        "other.h5": "/exchange/data",
        "two.npz": "holds a, b",
        "rgb.tif": "colour",
        "flats.h5": "flats .* 5 rows of 24 bins",
    }.items():
        with pytest.raises((OSError, ValueError), match=message):
            load_scan(tmp_path / name)


@pytest.mark.parametrize("part", [{"rows": 5}, {"rows": -6}, {"views": slice(None, None, -1)}])
def test_bad_selection(tmp_path, part):
    scan = load_scan(write_exchange(tmp_path / "s.h5", data=PROJECTIONS))
    with pytest.raises(ValueError, match=next(iter(part))):
        scan.select(**part)
