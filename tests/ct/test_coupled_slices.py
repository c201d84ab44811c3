"""Cones and coupled slices, against exact line integrals and against the whole solve."""

import numpy as np
import pytest
import small_problems as sp
from scan_helpers import SCANS, disc_sinogram, half_turn, needs_scans, small_stack, write_cil_cone
from scico import linop

from scico_mpadmm import ct
from scico_mpadmm.ct._volume.slabs import about_axes
from simulations import ellipsoids as el


def volume(tmp_path, views, angles, **options):
    output = tmp_path / "v.npy"
    return np.load(ct.reconstruct_volume(views, angles, output, overwrite=True, **options).path)


def test_each_row_is_projected_about_its_own_axis():
    centers = np.linspace(13.2, 17.9, 4)

    def bumps(center, bins):
        bump = np.exp(-(((np.arange(bins) - center - 3) / 3) ** 2))
        return np.float32([[bump]])

    def build(center, bins):
        return linop.Diagonal(bumps(center, bins).repeat(4, axis=0))

    A = about_axes(build, centers, 32)
    wanted = np.concatenate([bumps(center, 32) for center in centers])
    assert sp.distance(A(np.ones(A.input_shape, np.float32)), wanted) < 0.015


@pytest.mark.optimized
def test_a_small_cone_in_slabs_beats_feldkamp(tmp_path):
    angles = np.arange(9) * 2 * np.pi / 9
    rod = [el.Ellipsoid((0, 0, 0), (99, 0.7, 0.6), 0.4), el.Ellipsoid((1, 0.2, 0), (0.4,) * 3, 1)]
    views = el.line_integrals(rod, angles, 120, (32, 16))
    cone = {"beam": "cone", "source_distance": 120, "detector_distance": 120, "direction": 1}
    result = ct.reconstruct_volume(views, angles, tmp_path / "v.npy", slab_size=28, **cone)
    assert "in 2 overlapping slabs" in result.notes[1] and result.converged.all()
    z, x, y = (np.mgrid[:128, :64, :64].T - [63.5, 31.5, 31.5]).T / 32
    fine = 0.4 * (np.hypot(x / 0.7, y / 0.6) < 1) + ((z - 1) ** 2 + (x - 0.2) ** 2 + y**2 < 0.16)
    truth = fine.reshape(32, 4, 16, 4, 16, 4).mean(axis=(1, 3, 5))
    feldkamp = ct.ConeRadon(truth.shape, angles, 120, 120, (32, 16), dx=1.0).fbp(views)
    assert sp.distance(np.load(result.path), truth) < 0.7 * sp.distance(feldkamp, truth)


def test_coupled_slices_share_what_each_cannot_show(tmp_path):
    """Every other row has lost two thirds of its views."""
    views = np.repeat(small_stack(1), 6, axis=0)
    wanted = ct.reconstruct(views[0], half_turn(12), centered=True).image
    views[1::2, 4:] = np.nan
    with pytest.warns(UserWarning, match="were not measured"):
        together, apart = (
            volume(tmp_path, views, half_turn(12), couple_slices=c)[3] for c in (True, False)
        )
    assert sp.distance(together, wanted) < 0.5 * sp.distance(apart, wanted)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")  # the fans do not fit, and say so
def test_a_cone_of_15_degrees_beats_independent_fans(tmp_path):
    angles, far = np.arange(23) * 2 * np.pi / 23, 20 / np.tan(np.deg2rad(15))
    views = el.line_integrals(el.BALLS, angles, far, (40, 40))
    lengths = {"source_distance": far / 2, "detector_distance": far}
    cone, fans = (volume(tmp_path, views, angles, beam=b, **lengths) for b in ("cone", "fan"))
    truth = el.sampled(el.BALLS, 40)
    assert sp.distance(cone, truth) < 0.6 * sp.distance(fans, truth)


@pytest.mark.long
def test_a_faulty_scan_of_a_long_object_from_its_file(tmp_path):
    """The axis and the source are off centre, rows are low, and there are stripes and outliers."""
    rng = np.random.default_rng(0)
    angles = np.arange(25) * 2 * np.pi / 25
    views = el.line_integrals(el.ROD, angles, 90, (64, 48), (27.5, 24.8), row_height=0.75)
    views = views + views.max() * 0.02 * rng.standard_normal((64, 1, 48))
    views[rng.random(views.shape) < 0.03] = views.max()
    stated = {"detector_height": 4 * 0.375, "pixel_size_v": 0.375}
    scan = ct.load_scan(write_cil_cone(tmp_path / "s.nxs", views, angles, 90, **stated))
    result = ct.reconstruct_volume(
        scan, scan.angles, tmp_path / "v.npy", center="auto", nonnegative=True, binning=2
    )
    assert result.centers == pytest.approx(24.8, abs=0.3)
    assert result.converged.all() and result.misfit.max() < 3
    found = np.load(result.path) * 0.25  # per bin as seen at the axis
    assert found.shape == (64, 24, 24) and found.min() >= 0
    for (z, x, y), _, density in el.BALLS[:3]:
        middle = round(27.5 + z * 24 / 0.75), round(11.5 + 12 * x), round(11.5 + 12 * y)
        assert found[middle] == pytest.approx(0.4 + density, rel=0.1)
    assert found[[0, -1], 8:16, 8:16].mean(axis=(1, 2)) == pytest.approx(0.4, rel=0.05)


@pytest.mark.long
def test_slabs_on_dask_come_close_to_the_whole_solve_and_show_no_seams(tmp_path):
    distributed = pytest.importorskip("distributed")
    scan = el.tall_scan(64, 24, 120)
    cone = {"beam": "cone", "source_distance": 120, "detector_distance": 120, "direction": 1}
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, scheduler_kwargs=local, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cut = volume(tmp_path, *scan, slab_size=36, executor=client.get_executor(), **cone)
    whole = volume(tmp_path, *scan, **cone)
    assert 0 < sp.distance(cut, whole) < 0.02
    steps = np.linalg.norm(np.diff(cut - whole, axis=0), axis=(1, 2))
    assert steps.max() < 0.02 * np.linalg.norm(whole, axis=(1, 2)).mean()


@pytest.mark.long
def test_coupled_fans_with_a_tilted_axis(tmp_path):
    angles, discs = np.arange(9) * 2 * np.pi / 9, [(1, -1, 10, 0.5), (4, 3, 3, 1.0)]
    views = np.array([disc_sinogram(discs, angles, 32, 14.3 + 0.3 * row, 80) for row in range(9)])
    views += 0.5 * np.random.default_rng(0).standard_normal(views.shape)
    fan = {"source_distance": 40, "detector_distance": 80, "direction": 1, "beam": "fan"}
    fan |= {"center": 15.5, "tilt": 0.3}
    x, y = np.ogrid[-15.5:16, -15.5:16]
    truth = np.array([sum(mu * (np.hypot(x - a, y - b) < r) for a, b, r, mu in discs)] * 9)
    together, apart = (
        volume(tmp_path, views, angles, couple_slices=c, **fan) for c in (True, False)
    )
    assert sp.distance(together, truth) < sp.distance(apart, truth)


@needs_scans
@pytest.mark.long
def test_coupling_brings_15_measured_views_nearer_to_all_of_them(tmp_path):
    scan = ct.load_scan(SCANS / "ct5s_binned.h5").select(rows=slice(28, 36))
    few, one = scan.select(views=slice(0, 375, 25)), scan.select(rows=slice(2, None, 3))
    options = {"center": 99.4, "size": 150}
    wanted = volume(tmp_path, one, one.angles, **options)
    together, apart = (
        volume(tmp_path, few, few.angles, couple_slices=c, **options)[2::3] for c in (True, False)
    )
    assert sp.distance(together, wanted) < sp.distance(apart, wanted)
