"""Reconstructing slices as scanners measure them: striped, cut off, from fans, in units."""

import warnings

import ellipses as el
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from scico_mpadmm import ct
from scico_mpadmm.ct._slice.data_term import StripedDataTerm

BINS, VIEWS = 48, 30
HALF, FULL = el.arc(VIEWS), el.arc(VIEWS, 360)
OBJECT = el.sample(22)
FAN = {"source_distance": 40, "detector_distance": 100}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def striped(sinogram, seed):
    """Give the bins errors of 2% in their gain."""
    return sinogram + 0.02 * np.random.default_rng(seed).standard_normal(sinogram.shape[1])


@pytest.fixture(scope="module")
def clean():
    return ct.reconstruct(el.scan(OBJECT, HALF, BINS), HALF)


def test_a_clean_scan_is_left_alone(clean):
    A = ct.Radon((BINS, BINS), HALF, dx=1.0, det_count=BINS)
    plain = ct.reconstruct(
        clean.sinogram, HALF, projector=A, tv_weight=clean.tv_weight, rings=False
    )
    assert clean.notes == () and clean.misfit < 1.5
    assert el.error(clean.image, plain.image) < 0.01
    np.testing.assert_allclose(clean.residual, clean.sinogram - A(clean.image), atol=1e-5)


def test_rings_are_removed_from_a_small_slice(clean):
    on, off = (ct.reconstruct(striped(clean.sinogram, 0), HALF, rings=r) for r in ("auto", False))
    assert "stripes" in on.notes[0] and off.notes == ()
    assert 2.5 * el.error(on.image, clean.image) < el.error(off.image, clean.image)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_rings_fall_fourfold(seed):
    # On half as many bins the pixels of the outline keep more of the error: it falls 3 to 5 times.
    sinogram = el.scan(el.sample(44), HALF, 2 * BINS)
    wanted = ct.reconstruct(sinogram, HALF).image
    on, off = (ct.reconstruct(striped(sinogram, seed), HALF, rings=r) for r in ("auto", False))
    assert "stripes" in on.notes[0] and off.notes == ()
    assert 4 * el.error(on.image, wanted) < el.error(off.image, wanted)


@pytest.mark.parametrize("seed", [None, 0, 1])
@pytest.mark.long
def test_a_centred_tube_keeps_its_wall(seed):
    tube = [el.disc(0, 0, 38, 0.02), el.disc(0, 0, 35, -0.02)]
    sinogram, wall = el.scan(tube, HALF, 2 * BINS), el.image(tube, 2 * BINS) > 0.019
    data = sinogram if seed is None else striped(sinogram, seed)
    found = ct.reconstruct(data, HALF, rings=np.True_ if seed else True)  # either kind of bool
    assert found.image[wall].mean() > 0.85 * ct.reconstruct(sinogram, HALF).image[wall].mean()


@pytest.mark.parametrize("squared", [False, True])
def test_the_striped_prox_minimises(squared):
    rng = np.random.default_rng(0)
    y, v = rng.standard_normal((2, 5, 2)).astype(np.float32)
    known = np.array([[True, True]] * 4 + [[False, True]])
    term = StripedDataTerm(y, known, squared, np.array([0.1, 1.0]), 1.0)
    stiffness = np.asarray(term.stiffness)

    def cost(unknowns):
        z, s = unknowns[:10].reshape(5, 2), unknowns[10:]
        misfit = known * (z + s - y)
        distance = misfit**2 / 2 if squared else np.hypot(misfit, 1e-5)
        return 0.3 * (distance.sum() + stiffness @ s**2 / 2) + np.sum((z - v) ** 2) / 2

    best = minimize(cost, np.zeros(12), method="BFGS", jac="3-point", tol=1e-9)
    found = term.prox(jnp.asarray(v), 0.3)
    np.testing.assert_allclose(found.ravel(), best.x[:10], atol=2e-3)
    assert 0.3 * term(found) + np.sum((found - v) ** 2) / 2 == pytest.approx(best.fun, rel=2e-3)


@pytest.mark.long
def test_an_object_wider_than_the_detector_has_no_bright_rim():
    shapes = [el.disc(0, 0, 36), el.disc(8, 5, 7)]
    result = ct.reconstruct(el.scan(shapes, HALF, BINS), HALF)
    assert result.image.shape == (BINS, BINS) and "Margin" in result.notes[0]
    assert el.error(result.image, el.image(shapes, BINS), 22) < 0.1 and result.image.max() < 0.022


@pytest.mark.long
def test_a_small_size_is_a_window_on_the_whole(clean):
    window = ct.reconstruct(clean.sinogram, HALF, size=20).image
    assert el.error(window, clean.image[14:34, 14:34]) < 0.03


@pytest.mark.long
def test_a_half_acquisition_covers_its_field_in_units_that_do_not_depend_on_the_pixels():
    sinogram = el.scan(OBJECT, FULL, 28, center=4.0)
    result = ct.reconstruct(sinogram, FULL, center="auto", pixel_size=0.8, bin_size=0.02)
    side = len(result.image)
    assert side in (59, 60) and result.center == pytest.approx(4, abs=0.25)
    wanted = el.image(OBJECT, side, 0.8) / 0.02
    assert el.error(result.image, wanted) < 0.15
    assert result.image.mean() == pytest.approx(wanted.mean(), rel=0.02)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.long
def test_a_short_scan_of_a_fan_in_physical_units(direction):
    angles = el.arc(VIEWS, 215)
    # Bins of 0.25 are 0.1 wide at the axis, and are binned in pairs.
    sinogram = el.scan(el.sample(44), direction * angles, 2 * BINS, 48.6, distance=200)
    lengths = {"bin_size": 0.25, "source_distance": 20, "detector_distance": 50}
    result = ct.reconstruct(sinogram, angles, center="auto", binning=2, **lengths)
    assert result.notes[0].startswith(f"Direction of rotation: {direction},")
    assert el.error(result.image, el.image(OBJECT, BINS) / 0.1) < 0.08


@pytest.mark.parametrize(
    "sinogram",
    [
        el.scan(OBJECT, FULL, BINS),
        el.scan(el.sample(16), HALF, BINS, center=27.5),
        5000 * np.exp(-el.scan(el.sample(18), HALF, BINS)),
    ],
    ids=["a full turn", "another axis", "counts"],
)
@pytest.mark.long
def test_a_wrong_image_is_warned_of(sinogram):
    with pytest.warns(UserWarning, match="does not fit the data.*angles.*axis.*counts.*geometry"):
        assert ct.reconstruct(sinogram, HALF).misfit > 3


def test_gaps_are_left_out(clean):
    sinogram = np.where(
        np.arange(BINS) % 7 == np.arange(VIEWS)[:, None] % 7, np.nan, clean.sinogram
    )
    with pytest.warns(UserWarning, match="NaN or infinite value"):
        result = ct.reconstruct(sinogram, HALF)
    assert result.excluded == np.isnan(sinogram).sum() and el.error(result.image, clean.image) < 0.1


def test_noise_and_outliers_are_not(clean):
    noise = 0.02 * np.random.default_rng(0).standard_normal((VIEWS, BINS))
    for sinogram in (clean.sinogram + noise, ct.salt_and_pepper(clean.sinogram, 0.15)):
        assert ct.reconstruct(sinogram, HALF).misfit < 1.5


def test_a_range_of_a_few_degrees_is_warned_of(clean):
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="span only 6.07 degrees"):
        warnings.simplefilter("error")
        ct.reconstruct(clean.sinogram, np.deg2rad(FULL))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rings": "off"}, "rings must be"),
        ({"centered": "no"}, "centered must be"),
        ({"nonnegative": "no"}, "nonnegative must be"),
        ({"direction": 0}, "direction must be"),
        ({"bin_size": 0}, "bin_size must be"),
        ({"source_distance": 40}, "detector_distance is missing"),
        (FAN | {"detector_distance": 30}, "detector_distance .* is less than source_distance"),
        (FAN | {"bin_size": 4}, "source_distance .* inside the image"),
        (FAN | {"detector_distance": 50}, "detector_distance .* inside the image"),
        (FAN | {"projector": ct.Radon((8, 8), HALF, det_count=BINS)}, "cannot be given with"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        ct.reconstruct(np.ones((VIEWS, BINS)), HALF, **settings)


@pytest.mark.parametrize("dx", [1.0, (0.6, 1.3)])
def test_centred_footprints_put_each_view_where_the_exact_one_is(dx):
    def centroids(sinogram):
        return np.asarray(sinogram) @ np.arange(BINS) / np.sum(sinogram, axis=1)

    exact, image = centroids(el.scan(OBJECT, FULL, BINS)), el.image(OBJECT, 80, dx)
    for centered, low, high in ((True, 0, 0.02), (False, 0.2, 0.4)):
        A = ct.Radon(image.shape, FULL, dx=dx, det_count=BINS, centered=centered)
        assert low < np.abs(centroids(A(image)) - exact).max() < high


def test_centred_footprints_give_a_better_image_of_exact_line_integrals(clean):
    centered = ct.reconstruct(clean.sinogram, HALF, centered=True)
    truth = el.image(OBJECT, BINS)
    assert el.error(centered.image, truth) < 0.75 * el.error(clean.image, truth)


@pytest.mark.parametrize("stripes", [0, 0.01])
@pytest.mark.long
def test_the_layers_of_a_centred_battery_are_not_erased_as_rings(stripes):
    radii = np.arange(6, 23, 4)
    layers = [el.disc(0, 0, r - inner, 0.02 - 0.02 * inner) for r in radii for inner in (0, 2)]
    rng = np.random.default_rng(0)
    sinogram = el.scan(layers, HALF, BINS, 23.8) + 0.005 * rng.standard_normal((VIEWS, BINS))
    sinogram += stripes * rng.standard_normal(BINS)
    image = ct.reconstruct(sinogram, HALF, center=23.8, tv_weight=1, centered=True).image
    truth = el.image(layers, BINS)
    inside = np.hypot(*np.mgrid[:BINS, :BINS] - 23.5) < 21
    assert image[truth > 0.019].mean() - image[inside & (truth < 0.001)].mean() > 0.8 * 0.02
