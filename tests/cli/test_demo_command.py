"""``scico-mpadmm demo``."""

import re

import matplotlib.image
import pytest

from scico_mpadmm.cli import main


@pytest.mark.long
def test_a_penalty_per_constraint_wins(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    errors = {name: float(e) for name, e in re.findall(r"(\w+) +(\d\.\d\de[+-]\d\d)", out)}
    assert list(errors) == ["projection", "fixed", "SRA", "MpSRA", "auto"]
    assert 2 * max(errors["MpSRA"], errors["auto"]) < min(errors["fixed"], errors["SRA"])
    assert not err
    (picture,) = tmp_path.iterdir()
    assert f"Wrote {picture.name}" in out
    assert matplotlib.image.imread(picture).std() > 0.1


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--output", "missing/demo.png"], "there is no folder missing"),
        (["--output", "demo.pdf"], "must end in .png"),
        (["--seed", "-1"], "--seed must be an integer of at least 0"),
    ],
)
def test_bad_arguments_are_named_before_any_work(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", *arguments]) == 1
    out, err = capsys.readouterr()
    assert message in err
    assert not out
