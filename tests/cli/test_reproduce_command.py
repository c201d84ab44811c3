"""``scico-mpadmm reproduce``."""

import csv
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from scico import functional

from scico_mpadmm import ct
from scico_mpadmm.cli import main
from scico_mpadmm.experiments import _pdhg
from scico_mpadmm.experiments._star import TV_WEIGHT, StarProblem
from scico_mpadmm.experiments._sweep import PUBLISHED_RULES, Sweep, relative_error

# The minimizer, the first ten runs and the sinogram of a quick CT study, as 0.2.0 left them.
RELEASED = Path(__file__).parents[1] / "experiments" / "ct_study_v1"


def reproduce(folder, *studies):
    return main(["reproduce", *studies, "--quick", "--output", str(folder)])


def read(path):
    with open(path, newline="") as file:
        return {(row["problem"], row["rule"]): row for row in csv.DictReader(file)}


@pytest.mark.long
def test_quadratic_studies_add_to_the_same_tables(tmp_path, capsys):
    folder = tmp_path / "new" / "folder"
    assert reproduce(folder, "complex-quadratic") == reproduce(folder, "scaled-quadratic") == 0
    assert not jax.config.jax_enable_x64
    out, err = capsys.readouterr()
    assert "| Complex Quads | ours   | 2.14e-12 | 2.14e-12 | 8.29e-09 |" in out
    assert not err
    assert len(list(folder.glob("*.png"))) == 5
    assert len(list(folder.glob("*.csv"))) == 3

    errors = read(folder / "error-from-one.csv")
    assert len(errors) == len(read(folder / "median-error.csv")) == 4 * 8
    row = errors["Complex Quads", "SRB"]
    assert (row["ours"], row["paper"], row["size"]) == ("1.41e-11", "1.41e-11", "quick")
    assert errors["Scaled Quads, m = 2", "auto"]["paper"] == ""
    row = read(folder / "run-time.csv")["Scaled Quads", "MpSRA"]
    assert (row["paper"], row["paper_std"]) == ("1.40e-01", "1.40e-02")
    assert float(row["ours"]) > 0


@pytest.mark.long
def test_an_interrupted_ct_study_goes_on(tmp_path, monkeypatch, capsys):
    made, run_one = [], Sweep._run_one

    def interrupt_the_eleventh(sweep, *run):
        made.append(run)
        if len(made) == 11:
            raise KeyboardInterrupt
        run_one(sweep, *run)

    monkeypatch.setattr(Sweep, "_run_one", interrupt_the_eleventh)
    assert reproduce(tmp_path, "ct") == 130
    monkeypatch.delattr(_pdhg, "minimize")  # the minimizer must come from the cache now
    assert reproduce(tmp_path, "ct") == 0
    assert "10 of 42 runs are done" in capsys.readouterr().out
    assert made[10] == made[11]
    assert len(made) == 43
    assert len(list(tmp_path.glob("*.png"))) == 3
    from_one = read(tmp_path / "error-from-one.csv")
    for table in (from_one, read(tmp_path / "median-error.csv")):
        assert min(PUBLISHED_RULES, key=lambda rule: float(table["CT", rule]["ours"])) == "MpSRA"

    (cache,) = tmp_path.glob("*.npz")  # the record of progress is gone
    with np.load(cache) as arrays:
        minimizer, problem = arrays["minimizer"], StarProblem(32, 10)
    before_the_break = problem.solver("fixed", 1.0, 50, 10).solve()
    assert from_one["CT", "fixed"]["ours"] == f"{relative_error(before_the_break, minimizer):.2e}"
    gap = read(tmp_path / "objective-gap.csv")["CT, from rho = 1", "fixed"]
    expected = problem.objective(before_the_break) / problem.objective(minimizer) - 1
    assert (gap["ours"], gap["paper"]) == (f"{expected:.2e}", "4.96e-01")
    # Run for long, ADMM arrives at the minimizer that PDHG found.
    assert relative_error(problem.solver("auto", 1.0, 500, 10).solve(), minimizer) < 1e-3


@pytest.mark.long
def test_a_ct_study_of_an_earlier_release_goes_on(tmp_path, monkeypatch, capsys):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    # The files are found by the sinogram's bytes, whose last bits depend on the processor.
    sinogram = np.load(RELEASED / "sinogram.npy")
    monkeypatch.setattr(ct, "salt_and_pepper", lambda *_, **__: sinogram)
    monkeypatch.delattr(_pdhg, "minimize")
    assert reproduce(tmp_path, "ct") == 0
    assert "10 of 42 runs are done.\n10 of them were stored without" in capsys.readouterr().out
    assert not list(tmp_path.glob("ct-progress*"))
    with np.load(next(RELEASED.glob("ct-progress*"))) as stored:
        seconds = stored["seconds"][0].diagonal().mean()
    assert read(tmp_path / "run-time.csv")["CT", "fixed"]["ours"] == f"{seconds:.2e}"
    assert all(float(row["ours"]) > -1e-4 for row in read(tmp_path / "objective-gap.csv").values())


def test_the_ct_objective_is_that_of_scicos_functionals():
    problem = StarProblem(32, 10)
    x = np.random.default_rng(0).random((32, 32), np.float32)
    data = functional.L1Norm()(problem.A(x) - problem.sinogram)
    expected = data + TV_WEIGHT * functional.L21Norm()(problem.gradient(x))
    assert problem.objective(x) == pytest.approx(float(expected), rel=1e-5)


def test_an_output_that_is_a_file_is_named(tmp_path, capsys):
    (tmp_path / "taken").touch()
    assert reproduce(tmp_path / "taken") == 1
    assert "taken: a file has that name" in capsys.readouterr().err


def test_an_unknown_study_is_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        reproduce(tmp_path, "mri")
    assert "'mri' is not one of complex-quadratic" in capsys.readouterr().err
