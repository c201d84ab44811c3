"""Angles from text, arrays and ranges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scico_mpadmm.ct._scans.angles import from_argument

DEGREES = [0, 45.5, 90, 135.25]


def read(source, views=4, unit=None):
    return from_argument(source).in_radians(views, unit)[0]


def read_text(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "angles.txt"
    path.write_bytes(text.encode(encoding))
    return read(path)


@pytest.mark.parametrize(
    "text",
    [
        "0\n45.5\n90\n135.25",
        "0 45.5 90 135.25\n",
        "0,45.5,90,135.25,\n",
        "[0, 45.5,\n 90, 135.25]",
        "Scan 12 of 2024-01-05\r\n\r\nangle\r\n0\r\n\r\n45.5 # repeated\r\n90\r\n135.25\r\n",
        "2024 tooth scan\n0\n45.5\n90\n135.25",
        "Winkel\n0\n45,5\n90\n135,25\n",
        "0,00\n45,50\n90,00\n135,25\n",
        "0;45,5;90;135,25",
        "0\t45,5\t90\t135,25",
        '"0","45,5","90","135,25"',
        "#NAME of the scan\n#angles\n0\n45.5 #NA check\n90\n135.25",
        "angle,note\n0,#N/A\n45.5,a\n90,#REF!\n135.25,b",
        "theta,0,45.5,90,135.25",
        "0°\n45.5°\n90°\n1.3525E+02°",
        "view,angle,time\n0,0,7\n1,45.5,8\n2,90,9\n3,135.25,9",
        "file;angle\nfirst.tif;0\nsecond.tif;45,5\nthird.tif;90\nlast.tif;135,25",
        "angle, degrees\n0,0\n45,5\n90,0\n135,25",
        "view  angle\n   0  0\n   1  45.5\n   2  90\n   3  135.25",
        ",theta\n0,0\n1,45.5\n2,90\n3,135.25",
        "1;0\n2;45,5\n3;90\n4;135,25",
    ],
)
def test_text_as_people_write_it(tmp_path, text):
    assert_allclose(read_text(tmp_path, text), np.deg2rad(DEGREES))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    text = "angle (°)\r\n0\r\n45,5\r\n90\r\n135,25\r\n"
    assert_allclose(read_text(tmp_path, text, encoding), np.deg2rad(DEGREES))


def test_header_settles_the_unit_and_the_commas(tmp_path):
    assert_allclose(read_text(tmp_path, "# theta_rad\n0\n1\n2\n3"), [0, 1, 2, 3])
    assert_allclose(read_text(tmp_path, "time;angle\ns;rad\n5;0\n7;1"), [0, 1])
    assert_allclose(read_text(tmp_path, "view,angle\n0,10\n1,55\n2,90"), np.deg2rad([10, 55, 90]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("angle\n", "no numbers"),
        ("0\n45\n9o\n135", "'9o' on line 3"),
        ("1o\n45\n90\n135", "'1o' on line 1"),
        ("nan\n45\n90\n135", "'nan' on line 1"),
        ("0\n45\n#N/A\n135", "'#N/A' on line 3"),
        ("#N/A\n45\n90\n135", "'#N/A' on line 1"),
        ("angle\n#DIV/0!\n45\n90", "'#DIV/0!' on line 2"),
        ("0,45,#NV,135", "'#NV' on line 1"),
        ("view;angle\n0;0\n1;#WERT!\n2;90", "'#WERT!' on line 3"),
        ("(45)\n0\n45", "on line 1"),
        ("view,angle\n0,\n1,45", "'' on line 2"),
        ("0,10\n1,55\n2,90", "decimal comma or two columns"),
        ("5 0\n3 45\n8 90", "several columns"),
        ("0\n1\n2\n3", "--angle-unit"),
        ("0\n4.1\n8.2\n12.3", "--angle-unit"),
    ],
)
def test_unclear_text_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    "radians",
    [
        np.linspace(0, np.pi, 20, endpoint=False),
        np.linspace(-np.pi, np.pi, 21),
        np.linspace(-0.5, 0.5, 9),
        np.arange(100) * np.pi * (np.sqrt(5) - 1) / 2,
    ],
)
def test_unit_is_inferred(radians):
    assert_allclose(read(radians), radians)
    assert_allclose(read(np.rad2deg(radians)), radians, atol=1e-12)


def test_npy_column(tmp_path):
    np.save(tmp_path / "a.npy", np.array(DEGREES, ">f4")[:, None])
    assert_allclose(read(tmp_path / "a.npy"), np.deg2rad(DEGREES))


def test_ranges_leave_out_their_end():
    assert_allclose(read("0:360"), np.deg2rad([0, 90, 180, 270]))
    assert_allclose(read("90:-90:-45"), np.deg2rad([90, 45, 0, -45]))
    assert_allclose(read("0:2", unit="radians"), [0, 0.5, 1, 1.5])
    assert from_argument("0:180:0.1").count == 1800


@pytest.mark.parametrize("source", ["0:0", "0:180:0", "0:180:-1", [[0, 1], [2, 3]], [0, np.nan]])
def test_bad_angles(source):
    with pytest.raises(ValueError, match="angles"):
        read(source)


def test_neither_file_nor_range():
    with pytest.raises(FileNotFoundError, match="neither a file nor a range"):
        read("0-180")
