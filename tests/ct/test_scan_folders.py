"""Folders of TIFFs, and TIFFs with more than the scan in them."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from scico_mpadmm.ct import load_scan

FRAMES = np.arange(1, 10)


def write(folder, names, values=None, shape=(3, 8)):
    for name, value in zip(names, range(len(names)) if values is None else values, strict=True):
        (folder / name).parent.mkdir(exist_ok=True)
        tifffile.imwrite(folder / name, np.full(shape, value, "f4"))


@pytest.mark.parametrize(
    ("pattern", "numbers", "are_angles"),
    [
        ("p_{}deg", [0, 0.25, 0.5, 1.0, 1.25, 2, 10.5], True),
        ("tilt_{}", range(-60, 61, 20), True),
        ("s{:+06.1f}", np.arange(-45, 46, 7.5), True),
        ("tilt_{}", range(-70, -10, 10), True),
        ("run7_{}", np.arange(0, 180, 22.5), True),
        ("scan-{}", range(8, 13), False),
        ("angle_{:03}", range(50), False),
        ("2024-01-05_{}", range(8, 13), False),
        ("sample1.{}", range(8, 13), False),
        ("s2p{}", range(8, 13), False),
        ("t_{}", [1650.25, 1650.5, 1651.125], False),
    ],
)
def test_numbers_in_names(tmp_path, pattern, numbers, are_angles):
    write(tmp_path, [f"{pattern.format(number)}.tif" for number in numbers])
    scan = load_scan(tmp_path, view_axis=0, values="line-integrals")
    assert_array_equal(scan[0][:, 0], range(len(numbers)))
    assert ("from the names" in scan.notes[1]) == are_angles
    if are_angles:
        assert_allclose(np.rad2deg(scan.angles), numbers, atol=1e-9)


@pytest.mark.parametrize(
    ("views", "flat", "dark"),
    [
        ("tomo/p_{}", "flat_1", "dark_1"),
        ("tomo/p_{}", "flat_20keV", "dark_50ms"),
        ("tomo/img_{}", "Flats/img_1", "dark_field/img_1"),
        ("p_{}", "ob/a", "dc/a"),
        ("tomo/p_{}", "tomo/flat", "tomo/dark"),
        ("white_oak_{}", "flat_0", "dark_0"),
        ("white_oak_{}", "white_0", "dark_0"),
        ("white_oak_{}", "white_oak_flat_0", "white_oak_dark_0"),
        ("dark_rye_{}", "dark_rye_white_0", "dark_rye_dark_0"),
        ("snow_white_{}", "flat_field_before", "darks"),
    ],
)
def test_projections_flats_and_darks(tmp_path, views, flat, dark):
    write(tmp_path, [f"{views.format(number)}.tif" for number in FRAMES], 100 + FRAMES)
    write(tmp_path, [f"{flat}.tif", f"{dark}.tif"], [110, 100])
    if "/" not in flat:
        write(tmp_path, ["recon/slice_0.tif", "recon/slice_1.tif"], shape=(8, 8))
    assert_allclose(load_scan(tmp_path)[1][:, 0], -np.log(FRAMES / 10), rtol=1e-6)


def test_flats_and_darks_alone_are_no_scan_but_serve_another(tmp_path):
    write(tmp_path, ["fields/flat_1.tif", "fields/dark_1.tif"], [110, 100])
    write(tmp_path, [f"views/{number}.tif" for number in FRAMES], 100 + FRAMES)
    fields = tmp_path / "fields"
    with pytest.raises(ValueError, match="no projections"):
        load_scan(fields)
    scan = load_scan(tmp_path / "views", flats=fields, darks=fields)
    assert_allclose(scan[0][:, 0], -np.log(FRAMES / 10), rtol=1e-6)


def test_two_subfolders_of_projections_are_refused(tmp_path):
    write(tmp_path, ["flat.tif", "a/0.tif", "a/1.tif", "b/0.tif", "b/1.tif"])
    with pytest.raises(ValueError, match="more than one series"):
        load_scan(tmp_path)


@pytest.mark.parametrize("thumbnail_first", [False, True])
@pytest.mark.parametrize("pages", [1, 3])
def test_thumbnail_is_left_out(tmp_path, pages, thumbnail_first):
    images = np.random.default_rng(0).random((pages, 12, 16), "f4")
    parts = [(image, 0) for image in images]
    parts.insert(0 if thumbnail_first else pages, (np.zeros((3, 4, 3), "u1"), 1))
    with tifffile.TiffWriter(tmp_path / "s.tif") as file:
        for image, kind in parts:
            file.write(image, subfiletype=kind, metadata=None)
    assert_array_equal(load_scan(tmp_path / "s.tif", view_axis=-2)[:], images)


def test_pixel_size_of_a_tiff(tmp_path):
    image, path = np.ones((12, 16), "f4"), tmp_path / "s.tif"
    tifffile.imwrite(path, image, imagej=True, resolution=(0.5, 0.5), metadata={"unit": "um"})
    assert load_scan(path).bin_size == pytest.approx(0.002)
    tifffile.imwrite(path, image, resolution=(72, 72))
    assert load_scan(path).bin_size is None
