"""A rotation stage that is shifted sideways, against exact line integrals."""

import numpy as np
import pytest
import small_problems as sp
from marks import quick

from scico_mpadmm import ct
from simulations import ellipsoids as el

ANGLES = np.arange(40) * np.pi / 20 + 0.1
OBJECT = (el.Ellipsoid((0, 0.05, -0.1), (0.8, 0.6, 0.7), 1.0), *el.BALLS)
LENGTHS = {"source_distance": 45, "detector_distance": 90}


def errors(shift, axis_offset, cone):
    """Return those of a projection and of a filtered back projection."""
    rows = 32 if cone else 1
    views = el.line_integrals(OBJECT, ANGLES, 90, (rows, 32), points=3, shift=shift)
    truth = el.sampled(OBJECT, 32, slices=rows)
    geometry = {"dx": 1.0, "axis_offset": axis_offset, **LENGTHS}
    if cone:
        A = ct.ConeRadon(truth.shape, ANGLES, det_shape=(32, 32), **geometry)
    else:
        A = ct.FanRadon((32, 32), ANGLES, det_count=32, **geometry)
        (views,), (truth,) = views, truth
    assert np.vdot(A.adj(views), truth) == pytest.approx(np.vdot(views, A(truth)), rel=1e-4)
    inside = np.hypot(*np.ogrid[-15.5:16, -15.5:16]) < 13
    image = np.asarray(A.fbp(views))
    return sp.distance(A(truth), views), sp.distance(image[..., inside], truth[..., inside])


@pytest.mark.parametrize(
    ("cone", "shift"), quick([(False, 30), (True, -30), (False, -44), (True, 44)], 0, 1)
)
def test_the_projectors_are_as_exact_as_without_a_shift(cone, shift):
    assert np.less(errors(shift, shift / 2, cone), 1.3 * np.array(errors(0, 0, cone))).all()


@pytest.mark.long
def test_the_image_has_its_true_size_and_density():
    (views,) = el.line_integrals(OBJECT, -ANGLES, 200, (1, 64), (0, 25.2), shift=50)
    (truth,) = el.sampled(OBJECT, 64, slices=1)
    lengths = {"source_distance": 100, "detector_distance": 200, "center": "auto", "size": 64}
    result = ct.reconstruct(views, ANGLES, axis_offset=25, **lengths)
    assert result.center == pytest.approx(25.2, abs=0.3)
    assert sp.distance(result.image, truth) < 0.06
    assert sp.distance(ct.reconstruct(views, ANGLES, **lengths).image, truth) > 0.15


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ({"axis_offset": 3}, "axis_offset applies to a fan"),
        ({"axis_offset": 30, **LENGTHS}, "at most half of source_distance"),
        ({"axis_offset": np.nan, **LENGTHS}, "axis_offset must be a finite number"),
    ],
)
def test_an_impossible_offset_is_refused(lengths, message):
    with pytest.raises(ValueError, match=message):
        ct.reconstruct(np.ones((40, 32)), ANGLES, **lengths)
