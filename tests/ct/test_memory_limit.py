"""The memory that a process may use, under the control groups of containers and of Slurm."""

import psutil
import pytest

from scico_mpadmm.ct._slice import memory

UNLIMITED = "9223372036854771712"  # as version 1 says it


@pytest.mark.parametrize(
    ("own", "files", "limit"),
    [
        ("0::/", {"memory.max": "3000"}, 3000),
        (
            "0::/slurm/job_7/step_0/task:0",
            {"slurm/job_7/memory.max": "2000", "slurm/job_7/step_0/memory.max": "max"},
            2000,
        ),
        ("0::/job/step", {"job/memory.max": "2000", "job/step/memory.max": "900"}, 900),
        ("0::/mine", {"other/memory.max": "1000"}, None),
        (
            "5:cpu,cpuacct:/\n4:memory:/slurm/uid_1/job_7/step_0\n0::/",
            {
                "memory/memory.limit_in_bytes": UNLIMITED,
                "memory/slurm/uid_1/job_7/memory.limit_in_bytes": "4000",
                "memory/slurm/uid_1/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            },
            4000,
        ),
        ("4:memory:/docker/f00", {"memory/memory.limit_in_bytes": "5000"}, 5000),
        (None, {}, None),
    ],
)
def test_the_least_limit_on_the_way_up_counts(tmp_path, monkeypatch, own, files, limit):
    for name, text in (files | ({"own": own} if own else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.memory_limit() == pytest.approx(limit or psutil.virtual_memory().total, rel=0.01)
