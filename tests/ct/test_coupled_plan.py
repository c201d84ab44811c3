"""When a volume's slices are solved together, and how it is cut, stored and taken up again."""

import json
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from marks import quick
from numpy.testing import assert_allclose, assert_array_equal
from scan_helpers import QUICK, WatchedStack, made_up_slice, write_cil_cone

from scico_mpadmm import ct
from scico_mpadmm.cli import main
from scico_mpadmm.ct._slice import memory
from scico_mpadmm.ct._volume import plan, slabs, store, tasks
from simulations import ellipsoids as el

ANGLES = np.arange(12) * np.pi / 6
FAR = 120
VIEWS = el.line_integrals(el.ROD, ANGLES, FAR, (60, 16))
FAN = {"source_distance": FAR / 2, "detector_distance": FAR, "direction": 1}
CONE = {"beam": "cone", **FAN}
# A file that states a cone, and two of its three slices as a release without cones left them.
AS_FANS = Path(__file__).with_name("cone_as_fans")
# A cone, the first of its two slabs as version 0.2.0 left it, and what that version then gave.
ONE_SLAB = Path(__file__).with_name("one_slab")


@pytest.fixture
def solved(monkeypatch):
    """The grids that are solved on, by a stand-in that fills each slice with its row's mean."""
    grids = []

    def solve(data, angles, grid, settings, watch, kept_in=None):
        if data.values.ndim == 2:
            return [made_up_slice(settings.size)]
        grids.append(grid)
        if watch:
            watch(0.5)
        levels = np.nan_to_num(data.values).mean(axis=(1, 2))
        fit = dict.fromkeys(("sinogram", "residual"), data.values[0])
        return [made_up_slice(settings.size, level, **fit) for level in levels]

    monkeypatch.setattr(tasks, "solve", solve)
    return grids


def coupling_of(result):
    return json.loads(Path(f"{result.path}.json").read_text()).get("coupling")


def of_file(tmp_path, rows=None, label="vertical", stated=None, **options):
    path = write_cil_cone(tmp_path / "s.nxs", VIEWS, ANGLES, FAR, label=label, **stated or {})
    scan = ct.load_scan(path, values="line-integrals").select(rows=rows)
    output = tmp_path / "v.npy"
    return ct.reconstruct_volume(scan, scan.angles, output, direction=-1, overwrite=True, **options)


@pytest.mark.parametrize(("origin", "center_row"), [("bottom-left", 25.5), ("top-left", 33.5)])
def test_a_file_that_states_a_cone_gives_one(tmp_path, solved, origin, center_row):
    stated = {"detector_height": 3.0, "pixel_size_v": 0.75, "panel_origin": origin}
    wanted = {"beam": "cone", "couple_slices": True, "center_row": center_row, "row_height": 1.5}
    assert coupling_of(of_file(tmp_path, stated=stated)) == wanted | {"slab_size": 60}


def test_channels_and_single_rows_stay_fans(tmp_path, solved):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert coupling_of(of_file(tmp_path, label="channel")) is None
        assert coupling_of(of_file(tmp_path, rows=30)) is None
        assert coupling_of(of_file(tmp_path, beam="fan")) is None
    with pytest.raises(ValueError, match="beam is 'cone', but the scan's rows are not"):
        of_file(tmp_path, label="channel", beam="cone")


def test_fans_are_warned_of_where_the_cone_would_matter(tmp_path, solved):
    with pytest.warns(UserWarning, match=r"stray by up to 2.0 rows.*--beam"):
        ct.reconstruct_volume(VIEWS, ANGLES, tmp_path / "tall.npy", **FAN)
    with pytest.warns(UserWarning, match="stray"):
        of_file(tmp_path, rows=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ct.reconstruct_volume(VIEWS[25:35], ANGLES, tmp_path / "thin.npy", **FAN)


def test_selected_rows_keep_their_place_in_the_cone(tmp_path, solved):
    of_file(tmp_path, rows=slice(10, 50, 2), binning=2, center_row=31)
    cone = solved[0].projector
    assert (cone.center_row, cone.row_height, cone.dx) == (10.5, 1.0, (1.0, 1.0, 1.0))
    assert cone.detector_distance == FAR / 2
    with pytest.warns(UserWarning, match="Only 0 of the 3 slices are seen whole"):
        of_file(tmp_path, rows=slice(3))


@pytest.mark.parametrize("direction", [1, -1])
def test_only_rows_near_the_source_prove_a_direction(tmp_path, solved, direction):
    angles = np.arange(15) * 2 * np.pi / 15
    cone = {"beam": "cone", "source_distance": 90, "detector_distance": 90, "overwrite": True}

    def run(ellipsoids):
        views = el.line_integrals(ellipsoids, direction * angles, 90, (96, 32))
        return ct.reconstruct_volume(views, angles, tmp_path / "v.npy", **cone)

    high = [el.Ellipsoid((2.2, 0.1, 0), (0.5, 0.6, 0.5), 1)]
    assert run([*high, *el.BALLS]).settings["direction"] == direction
    with pytest.warns(UserWarning, match="give direction") as caught:
        other = -run(high).settings["direction"]
    assert any(f"(--direction) as {other}." in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("degrees", "tilt"), quick([(360, 0.04), (220, 0.0)], 0))
def test_a_cones_tilt_is_fitted_on_a_full_turn_alone(tmp_path, solved, degrees, tilt):
    angles = np.deg2rad(np.arange(24) * degrees / 24)
    middles = [(23.5 - row, 24.3 + tilt * (row - 23.5)) for row in range(48)]
    views = np.concatenate([el.line_integrals(el.ROD, angles, 90, (1, 48), m) for m in middles])
    cone = {"beam": "cone", "source_distance": 90, "detector_distance": 90, "direction": 1}
    result = ct.reconstruct_volume(views, angles, tmp_path / "v.npy", center="auto", **cone)
    assert_allclose(result.centers, [center for _, center in middles], atol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beam": "pencil"}, "beam must be 'fan' or 'cone'"),
        ({"beam": "cone"}, "beam is 'cone', which needs source_distance"),
        (CONE | {"couple_slices": False}, "couple_slices cannot be turned off"),
        ({"couple_slices": "yes"}, "couple_slices must be"),
        (FAN | {"center_row": 3}, "center_row applies to a cone"),
        (CONE | {"center_row": np.nan}, "center_row must be"),
        (CONE | {"center_row": 5000}, "center_row .* degrees off the source's plane"),
        (CONE | {"row_height": -1}, "row_height must be"),
        ({"slab_size": 30}, "slab_size applies to a cone, or with couple_slices"),
        ({"couple_slices": True, "slab_size": 9}, "slab_size must be at least 20"),
        (CONE | {"source_distance": 5, "detector_distance": 10}, "source_distance .* inside"),
    ],
)
def test_impossible_options(tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        ct.reconstruct_volume(VIEWS, ANGLES, tmp_path / "v.npy", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("center_row", [99.5, 20.0, -40.0])
@pytest.mark.parametrize("distance", [150, np.inf])
def test_slabs_tile_the_volume_and_hold_every_ray_through_their_core(center_row, distance):
    layout = slabs.VolumeGrid(200, 10, 40, 40, 1.0, 1.0, center_row, distance)
    size = layout.least_size() + 5
    cut = layout.cut(size)
    assert [index for slab in cut for index in slab.core] == list(range(200))
    for slab in cut:
        assert len(slab.solved) == size
        assert {*slab.core} <= {*slab.kept} <= {*slab.solved} <= {*range(200)}
        depths = 1 + np.linspace(-19, 19, 5) / distance
        heights = np.multiply.outer(np.array(slab.core) - center_row, np.outer(depths, 1 / depths))
        assert {*np.rint(heights + center_row).clip(0, 199).ravel()} <= {*slab.solved}


def test_slabs_are_cut_where_stored_runs_have_them():
    cut = slabs.VolumeGrid(64, 15, 24, 24, 1.0, 1.0, 31.5, 120).cut(36)
    assert cut == [
        (range(0, 27), range(0, 29), range(0, 36)),
        (range(27, 42), range(25, 44), range(17, 53)),
        (range(42, 64), range(40, 64), range(28, 64)),
    ]


def test_slabs_are_put_together_slice_for_slice(tmp_path, solved, capsys):
    options = {"slab_size": 30, "png": tmp_path / "v.png", "progress": True, **CONE}
    result = ct.reconstruct_volume(VIEWS, ANGLES, tmp_path / "v.npy", **options)
    assert len(solved) > 2
    assert_allclose(np.load(result.path)[:, 0, 0], VIEWS.mean(axis=(1, 2)), rtol=1e-5)
    assert len(result.iterations) == len(result.centers) == len(result.misfit) == 60
    assert "60/60 slices" in capsys.readouterr().err
    assert (tmp_path / "v.png").stat().st_size > 10_000


def test_slabs_that_differ_fade_into_each_other(tmp_path, solved, monkeypatch):
    solve = tasks.solve

    def offset(*arguments, kept_in):
        return [made_up_slice(len(one.image), len(solved)) for one in solve(*arguments)]

    monkeypatch.setattr(tasks, "solve", offset)
    ct.reconstruct_volume(VIEWS, ANGLES, tmp_path / "v.npy", couple_slices=True, slab_size=30)
    levels = np.load(tmp_path / "v.npy")[:, 0, 0]
    assert (levels[0], levels[-1]) == (1, len(solved))
    assert np.abs(np.diff(levels)).max() == 0.25


def limit_memory(monkeypatch, slices_that_fit):
    room = slices_that_fit * memory.slice_memory(16**2, 12 * 16)
    monkeypatch.setattr(memory, "memory_limit", lambda: room)
    for module in (plan, slabs):
        monkeypatch.setattr(module, "BYTES_TO_COMPILE", 0)


def test_slabs_are_sized_to_the_memory_and_refused_if_none_fits(tmp_path, solved, monkeypatch):
    limit_memory(monkeypatch, 70)
    assert coupling_of(of_file(tmp_path))["slab_size"] == 35
    limit_memory(monkeypatch, 15)
    reads = []
    stack = WatchedStack(VIEWS, lambda *rows: reads.append(rows))
    with pytest.raises(MemoryError, match="A slab of 2. x 16 x 16 voxels needs about"):
        ct.reconstruct_volume(stack, ANGLES, tmp_path / "w.npy", size=16, **CONE)
    assert not reads
    with pytest.warns(UserWarning, match="cone is taken as a stack of fans"):
        assert coupling_of(of_file(tmp_path)) is None  # as it was before there were cones


def test_a_slab_that_needs_over_half_the_memory_is_warned_of(tmp_path, solved, monkeypatch):
    limit_memory(monkeypatch, 70)
    with pytest.warns(UserWarning, match="slab of 36 x .* memory.* over half.* Lower slab_size"):
        of_file(tmp_path, slab_size=36)


class Workers(ThreadPoolExecutor):
    """An executor whose worker has another memory than its sender."""

    def __init__(self, slices_that_fit):
        super().__init__(1)
        self.slices_that_fit = slices_that_fit

    def submit(self, function, *arguments):
        with pytest.MonkeyPatch.context() as patch:
            limit_memory(patch, self.slices_that_fit)
            future = super().submit(function, *arguments)
            future.exception()
        return future


def test_slabs_are_sized_to_the_workers_memory(tmp_path, solved, monkeypatch):
    limit_memory(monkeypatch, 5)
    with Workers(70) as executor:
        assert coupling_of(of_file(tmp_path, executor=executor))["slab_size"] == 35
    limit_memory(monkeypatch, 1000)
    with Workers(5) as executor, pytest.raises(MemoryError, match="and a worker has"):
        of_file(tmp_path, executor=executor, beam="cone")


def test_a_machine_with_endless_memory(tmp_path, solved, monkeypatch):
    limit_memory(monkeypatch, np.inf)
    assert coupling_of(of_file(tmp_path))["slab_size"] == 60


def test_a_stopped_run_goes_on_with_its_own_slabs(tmp_path, solved, monkeypatch):
    def run(views=VIEWS, **options):
        return ct.reconstruct_volume(views, ANGLES, tmp_path / "v.npy", **CONE | options)

    save = store.PartialRun.save

    def save_only_the_first(run, task, slices):
        if task.slab.core.start:
            raise KeyboardInterrupt
        save(run, task, slices)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        limit_memory(patch, 70)
        patch.setattr(store.PartialRun, "save", save_only_the_first)
        run()
    with pytest.raises(ValueError, match="slab_size was 35, not 40"):
        run(slab_size=40)
    with pytest.raises(ValueError, match="beam was cone"):
        run(beam="fan")
    with pytest.raises(ValueError, match="other data"):
        run(VIEWS * (1 + (np.arange(60) == 33))[:, None, None])  # a row of the overlap
    solved.clear()
    with ThreadPoolExecutor(2) as executor:
        result = run(executor=executor)
    assert len(solved) == 2 and "in 3 overlapping slabs" in result.notes[-1]
    assert_allclose(np.load(result.path)[:, 0, 0], VIEWS.mean(axis=(1, 2)), rtol=1e-5)


def test_a_cone_that_was_begun_as_fans_goes_on_as_fans(tmp_path, solved):
    shutil.copytree(AS_FANS / "v.npy.partial", tmp_path / "v.npy.partial")
    scan = ct.load_scan(AS_FANS / "scan.nxs")
    result = ct.reconstruct_volume(scan, scan.angles, tmp_path / "v.npy", direction=-1, **QUICK)
    finished = [np.load(path)["image"] for path in sorted(AS_FANS.glob("v.npy.partial/*.npz"))]
    assert_array_equal(np.load(result.path)[:2], finished)
    assert coupling_of(result) is None


def test_a_slab_of_a_released_version_goes_on(tmp_path, solved):
    shutil.copytree(ONE_SLAB / "v.npy.partial", tmp_path / "v.npy.partial")
    with np.load(ONE_SLAB / "scan.npz") as scan:
        result = ct.reconstruct_volume(scan["views"], ANGLES, tmp_path / "v.npy", **CONE)
        assert len(solved) == 1
        assert_array_equal(np.load(result.path)[:10], scan["volume"][:10])
        assert_array_equal(result.misfit[:10], scan["misfit"][:10])
    assert result.settings["tol"] == 2e-3


def test_a_dead_row_is_filled_in_and_a_wide_row_widens_every_slab(tmp_path, solved):
    views = np.array(VIEWS)
    views[7] = np.nan
    views[50:54] = el.line_integrals(
        [el.Ellipsoid((0, 0, 0), (9, 1.3, 1.3), 1)], ANGLES, FAR, (4, 16)
    )
    with pytest.warns(UserWarning) as caught:
        ct.reconstruct_volume(views, ANGLES, tmp_path / "v.npy", couple_slices=True, slab_size=30)
    assert any("filled in from their neighbours: 7." in str(w.message) for w in caught)
    assert {grid.margin for grid in solved} == {solved[0].margin} != {0}


def test_the_command_passes_the_options_on(tmp_path, solved, capsys):
    np.savez(tmp_path / "s.npz", sinogram=VIEWS, angles=ANGLES)
    options = "--beam cone --center-row 28 --row-height 0.5 --slab-size 50 --couple-slices "
    options += "--source-distance 60 --detector-distance 120 --direction 1 --center 7.5"
    files = [str(tmp_path / "s.npz"), "-o", str(tmp_path / "v.npy")]
    assert main(["reconstruct", *files, *options.split()]) == 0
    assert "Cone: row 28 is taken as level" in capsys.readouterr().out
    stored = json.loads((tmp_path / "v.npy.json").read_text())["coupling"]
    assert (stored["row_height"], stored["slab_size"]) == (0.5, 50)
