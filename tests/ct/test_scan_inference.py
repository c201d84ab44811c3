"""What is inferred from a scan's values, and how often its file is read."""

import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scan_helpers import disc_sinogram, half_turn

from scico_mpadmm.ct import load_scan
from scico_mpadmm.ct._scans.formats.hdf5 import HDF5Array
from scico_mpadmm.ct._scans.storage import stack

ANGLES = half_turn(45)
DISCS = [(0, 0, 36, 0.01), (15, 10, 8, 0.01), (3, -22, 6, 0.02)]
WIDE = [(4, -3, 70, 0.005), *DISCS[1:]]
FADING = np.linspace(1, 0.8, 45)[:, None]
REFILLED = np.where(np.arange(45)[:, None] < 20, FADING, FADING + 0.1)


def load(tmp_path, options=None, **arrays):
    np.savez(tmp_path / "s.npz", **arrays)
    return load_scan(tmp_path / "s.npz", **(options or {}))


@pytest.mark.parametrize("beam", [FADING, REFILLED, 0.7 * FADING], ids=["fades", "steps", "dim"])
@pytest.mark.parametrize("noisy", [False, True])
def test_changing_beam_is_levelled(tmp_path, beam, noisy):
    integrals = disc_sinogram(DISCS, ANGLES, 96)
    counts = 5000 * beam * np.exp(-integrals)
    counts = np.random.default_rng(0).poisson(counts) if noisy else counts
    arrays = {"data": counts, "flats": np.full(96, 5000), "angles": ANGLES}
    scan = load(tmp_path, **arrays)
    assert np.abs((scan[0] - integrals).mean(axis=1)).max() < (0.02 if noisy else 1e-5)
    assert "levelled" in scan.notes[3]
    assert_array_equal(scan.select(views=slice(1, None, 4))[0], scan[0][1::4])
    left = load(tmp_path, {"level_beam": False}, **arrays)
    assert_allclose(left[0], -np.log(counts / 5000), atol=1e-6)


def test_beam_is_levelled_from_one_end_and_from_other_rows(tmp_path):
    rows = [disc_sinogram(DISCS, 2 * ANGLES, 60, 10), disc_sinogram(WIDE, 2 * ANGLES, 60, 10)]
    counts = 5000 * FADING * np.exp(-np.array(rows))
    scan = load(tmp_path, data=counts, flats=np.full((2, 60), 5000), angles=2 * ANGLES)
    assert_allclose(scan[:], rows, atol=1e-4)


@pytest.mark.parametrize(
    "discs",
    [
        DISCS,
        WIDE,
        [(0, 0, 200, 0.002), *DISCS[1:]],
        [(0, 0, 47, 0.01)],
        [(x, 0, 12, 0.01) for x in range(-60, 61, 4)],
        [(30, 0, 25, 0.01)],
    ],
    ids=["clear", "wide", "very wide", "touching", "plate", "swinging out"],
)
@pytest.mark.parametrize("noisy", [False, True])
def test_steady_beam_is_left_alone(tmp_path, discs, noisy):
    counts = 5000 * np.exp(-disc_sinogram(discs, ANGLES, 96))
    counts = np.random.default_rng(0).poisson(counts) if noisy else counts
    scan = load(tmp_path, data=counts, flats=np.full(96, 5000), angles=ANGLES)
    assert_allclose(scan[0], -np.log(counts / 5000), atol=1e-6)


def test_flats_that_are_all_blank(tmp_path):
    integrals = disc_sinogram(DISCS, ANGLES, 96)
    with pytest.warns(UserWarning, match="blank"):
        scan = load(tmp_path, data=900 * np.exp(-integrals), flats=np.zeros((2, 96)), angles=ANGLES)
    assert_allclose(scan[0], integrals, atol=1e-5)


@pytest.mark.parametrize("center", [8, 15.3, 50])
def test_values_of_an_object_that_covers_one_end(tmp_path, center):
    integrals = disc_sinogram(DISCS, 2 * ANGLES, 60, center)
    for counts in ((5000 * np.exp(-integrals)).astype("u2"), np.exp(-integrals)):
        assert_allclose(load(tmp_path, data=counts, angles=2 * ANGLES)[0], integrals, atol=1e-3)
    for stored in ((5000 * integrals).astype("u2"), integrals):
        assert_allclose(load(tmp_path, data=stored, angles=2 * ANGLES)[0], stored, rtol=1e-6)


@pytest.mark.parametrize("turn", [180, 360])
@pytest.mark.parametrize("closed", [False, True])
def test_turn_is_inferred_before_views_are_dropped(tmp_path, turn, closed):
    angles = np.deg2rad(np.linspace(0, turn, 90, endpoint=closed))
    scan = load(tmp_path, data=5000 * np.exp(-disc_sinogram(DISCS, angles, 96)))
    assert_allclose(scan.select(views=slice(None, None, 9)).angles, angles[::9])


def sphere():
    """Sinograms of (rows, views, bins) of a sphere off the axis."""
    radii = np.sqrt(np.maximum(100 - (np.arange(40) - 19.5) ** 2, 0))
    return np.array([disc_sinogram([(6, 4, r, 0.02)], ANGLES, 48) for r in radii])


@pytest.mark.parametrize("as_counts", [False, True])
@pytest.mark.parametrize("sinograms", [sphere(), sphere()[[20] * 40]], ids=["sphere", "rod"])
def test_horizontal_axis(tmp_path, sinograms, as_counts):
    beam = np.linspace(900, 1100, 40 * 48).reshape(48, 40)
    frames = sinograms.transpose(1, 2, 0)
    arrays = {"data": beam * np.exp(-frames), "flats": beam} if as_counts else {"data": frames}
    scan = load(tmp_path, angles=ANGLES, **arrays)
    assert_allclose(scan[:], sinograms, atol=1e-6)
    assert "horizontal" in scan.notes[3]
    told = load(tmp_path, {"rotation_axis": "vertical"}, angles=ANGLES, **arrays)
    assert told.shape == (48, 45, 40)


def test_drifting_bands_of_the_beam_are_no_horizontal_axis(tmp_path):
    bands = 0.05 * np.sin(np.arange(40)[:, None] / 2 + np.arange(45) / 5)
    rod = disc_sinogram([(0, 0, 15, 0.02)], ANGLES, 48)
    frames = 1000 * np.exp(-rod - 0.05 * sphere() - bands[..., None]).transpose(1, 0, 2)
    assert load(tmp_path, data=frames, angles=ANGLES).shape == (40, 45, 48)
    told = load(tmp_path, {"rotation_axis": "horizontal"}, data=frames, angles=ANGLES)
    assert told.shape == (48, 45, 40)


@pytest.mark.parametrize("chunks", [(1, 64, 16), (7, 24, 8)])
def test_compressed_frames_are_read_in_three_passes(tmp_path, monkeypatch, chunks):
    stored = np.random.default_rng(0).poisson(3000, (40, 64, 16)).astype("u2")
    with h5py.File(path := tmp_path / "s.h5", "w") as file:
        file.create_dataset("exchange/data", data=stored, chunks=chunks, compression="gzip")
    scan = load_scan(path, values="line-integrals").select(rows=slice(3, 61), views=slice(1, 40, 2))
    sizes, touched, read = [], np.zeros((40, 64), int), HDF5Array._read

    def counting(array, index):
        sizes.append(np.prod([len(r) for r in index]))
        touched[np.ix_(*(np.unique(np.array(index[k]) // chunks[k]) for k in (0, 1)))] += 1
        return read(array, index)

    monkeypatch.setattr(HDF5Array, "_read", counting)
    monkeypatch.setattr(stack, "_PIECE_BYTES", 8000)
    blocks = [scan[row : row + 4] for row in range(0, len(scan), 4)]
    expected = stored.transpose(1, 0, 2)[3:61, 1::2]
    assert_array_equal(np.concatenate(blocks), expected)
    assert touched.max() == 2  # and once by load_scan
    assert max(sizes) < expected.size / 4
    assert_array_equal(pickle.loads(pickle.dumps(scan))[5], expected[5])
