"""The filtered back projection of a whole scan, against exact line integrals; rows that are binned;
and the size that an output knows."""

import json

import h5py
import numpy as np
import pytest
import small_problems as sp
import tifffile
from marks import quick
from numpy.testing import assert_allclose

from scico_mpadmm import ct
from scico_mpadmm.cli import main
from scico_mpadmm.ct._volume import first_look
from simulations import ellipsoids as el

SIDE, ROWS, FAR = 48, 12, 150
OBJECT = (el.Ellipsoid((0, 0.05, -0.05), (50, 0.8, 0.7), 0.5), *el.BALLS)
TRUTH = el.sampled(OBJECT, SIDE, slices=ROWS)
CONE = {"source_distance": FAR, "detector_distance": FAR, "direction": 1, "beam": "cone"}


def scanned(degrees=360, distance=FAR, **geometry):
    angles = np.deg2rad(np.arange(0, degrees, 3.0))
    return el.line_integrals(OBJECT, angles, distance, (ROWS, SIDE), **geometry), angles


def look(tmp_path, views, angles, name="v.npy", **options):
    output = tmp_path / name
    result = ct.reconstruct_volume(views, angles, output, method="fbp", overwrite=True, **options)
    assert not list(tmp_path.glob("*.part*"))
    return np.load(output) if name.endswith(".npy") else result


@pytest.mark.parametrize(
    ("degrees", "beam", "first_bin", "shift"),
    quick(
        [
            (360, "cone", 17, 30),  # an offset detector and a shifted stage
            (180, None, 0, 0),
            (207, "fan", 0, 0),  # a short scan
            (360, "cone", 0, 0),
            (240, "cone", 0, -30),
            (360, "fan", 19, 0),
            (360, None, 19, 0),
            (270, None, 0, 0),
        ],
        *(0, 1, 2),
    ),
)
def test_each_geometry_gives_the_object(tmp_path, degrees, beam, first_bin, shift):
    views, angles = scanned(degrees, FAR if beam else 1e7, shift=shift)
    options = CONE | {"beam": beam, "axis_offset": shift} if beam else {}
    center = (SIDE - 1) / 2 - first_bin
    volume = look(tmp_path, views[..., first_bin:], angles, center=center, size=SIDE, **options)
    assert sp.distance(volume, TRUTH) < 0.12
    assert volume.mean() == pytest.approx(TRUTH.mean(), rel=0.02)


@pytest.mark.long
def test_a_volume_that_is_too_large_to_hold_is_made_in_parts(tmp_path, monkeypatch):
    views, angles = scanned()
    whole = look(tmp_path, views, angles, **CONE)
    monkeypatch.setattr(first_look, "memory_limit", lambda: 2 * 4 * whole[0].nbytes)
    assert sp.distance(look(tmp_path, views, angles, **CONE), whole) < 0.01


def test_a_tilt_and_gaps_are_allowed_for(tmp_path):
    views, angles = scanned(180, 1e7)
    wide = np.pad(views, ((0, 0), (0, 0), (6, 6)))
    tilted = np.array([np.roll(row, index - 6, axis=1) for index, row in enumerate(wide)])
    tilted[:, 7], tilted[..., 20] = np.nan, np.nan
    with pytest.warns(UserWarning, match="1428 of 43200 values .* interpolated"):
        volume = look(tmp_path, tilted, angles, center=29, tilt=1, size=SIDE)
    assert sp.distance(volume, TRUTH) < 0.13


@pytest.mark.parametrize("with_flats", [True, False])
def test_counts_are_read_by_views_as_they_are_by_rows(tmp_path, with_flats):
    views, angles = scanned(180, 1e7)
    beam = np.linspace(4000, 5000, ROWS)[:, None] * np.ones(SIDE)
    counts = 100 + beam * np.linspace(1, 0.8, 60)[:, None, None] * np.exp(
        -views.swapaxes(0, 1) / 30
    )
    frames = {"darks": np.full((ROWS, SIDE), 100.0)} | ({"flats": beam + 100} if with_flats else {})
    np.savez(tmp_path / "s.npz", data=counts, angles=angles, **frames)
    scan = ct.load_scan(tmp_path / "s.npz")
    assert sp.distance(look(tmp_path, scan, angles), look(tmp_path, scan[:], angles)) < 0.01


@pytest.mark.parametrize("method", quick(["fbp", "tv"], 0))
def test_binned_rows_keep_their_place_in_the_cone(tmp_path, method):
    angles = np.arange(60) * np.pi / 30
    views = el.line_integrals(el.BALLS, angles, 90, (45, SIDE), middle=(18, 23.5))
    cone = CONE | {"source_distance": 90, "detector_distance": 90, "method": method, "binning": 2}
    ct.reconstruct_volume(views, angles, tmp_path / "v.npy", row_binning=2, center_row=18, **cone)
    halved = views[:44].reshape(22, 2, 60, SIDE).mean(axis=1)
    ct.reconstruct_volume(halved, angles, tmp_path / "w.npy", row_height=2, center_row=8.75, **cone)
    assert sp.distance(*(np.load(tmp_path / name) for name in ("v.npy", "w.npy"))) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "art"}, "method must be 'tv' or 'fbp'"),
        ({"method": "fbp", "tv_weight": 2, "tol": 0.1}, "tol and tv_weight can be given only"),
        ({"row_binning": 13}, "row_binning must be at most the number of selected rows, 12"),
        ({"row_binning": 0}, "row_binning must be an integer"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        ct.reconstruct_volume(np.ones((ROWS, 3, 8)), np.arange(3.0), tmp_path / "v.npy", **options)
    assert not list(tmp_path.iterdir())


def test_the_output_knows_its_voxel_size(tmp_path, capsys):
    views, angles = scanned(180, 1e7)
    stated = {"resolution": (200, 200), "metadata": {"unit": "mm"}, "imagej": True}
    tifffile.imwrite(tmp_path / "s.tif", views.swapaxes(0, 1), **stated)
    options = "--angles 0:180 --method fbp --binning 2 --row-binning 3 --center 23.5"
    for name in ("v.tif", "v.h5"):
        files = [str(tmp_path / "s.tif"), "-o", str(tmp_path / name)]
        picture = ["--png", str(tmp_path / "v.png")] if name == "v.tif" else []
        assert main(["reconstruct", *files, *options.split(), *picture]) == 0
    assert "Voxel size: 0.015 x 0.01 x 0.01 mm" in capsys.readouterr().out
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        page = file.pages.first
        assert file.asarray().shape == (4, 24, 24) and page.resolution == (100, 100)
        assert page.description1.splitlines()[1:] == ["unit=mm", "spacing=0.015"]
        assert json.loads(page.description)["scico_mpadmm"]["method"] == "fbp"
    with h5py.File(tmp_path / "v.h5") as file:
        attributes = file["exchange/data"].attrs
        assert_allclose(attributes["element_size_um"], [15, 10, 10])
        assert attributes["voxel_size_unit"] == "mm"
    assert (tmp_path / "v.png").stat().st_size > 10_000
