"""Sharded arrays, on four simulated devices and in two real processes. See `scenarios`."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from simulations import sharded

HERE = Path(__file__).parent
PROBLEMS = [problem.__name__ for problem in sharded.MAIN]


def started(scenario, *arguments, devices, processes):
    """Return the exit code and the output of each process."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    paths = os.pathsep.join([str(HERE.parents[1]), os.environ.get("PYTHONPATH", "")])
    env = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "PYTHONPATH": paths}
    env |= {"PJRT_NPROC": "12", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, str(rank)) for rank in range(processes)]
        runs = []
        for rank, log in enumerate(logs):
            line = HERE / "scenarios.py", scenario, address, processes, rank, *arguments
            with log.open("w") as output:
                command = [sys.executable, *map(str, line)]
                runs.append(subprocess.Popen(command, env=env, stdout=output, stderr=output))
        return [run.wait() for run in runs], [log.read_text() for log in logs]


def passes(scenario, *arguments, devices=4, processes=1):
    codes, outputs = started(scenario, *arguments, devices=devices, processes=processes)
    assert not any(codes), "\n".join(outputs)
    return outputs


def test_denoising_on_four_devices():
    passes("like_one_device+bad_input", "denoising", "a")


@pytest.mark.long
@pytest.mark.parametrize(("problem", "spec"), [*zip(PROBLEMS, [",,a", "a,b", ",a"], strict=True)])
def test_any_axes_on_four_devices(problem, spec):
    passes("like_one_device", problem, spec)


@pytest.mark.long
def test_transforms_and_their_absence():
    passes("transforms+scicos_iterates+inside_jit+without_transforms")


@pytest.mark.long
def test_folders_and_files(tmp_path):
    passes("checkpoints", tmp_path)
    passes("stored_folder", HERE / "folder_v1")


@pytest.mark.long
@pytest.mark.parametrize("problem", PROBLEMS)
def test_two_processes(problem):
    passes("like_one_device", problem, "a", devices=1, processes=2)


@pytest.mark.long
def test_two_processes_take_the_same_decisions_and_only_the_first_prints():
    first, second = passes("driven_by_the_user+other_forms+bad_input", devices=2, processes=2)
    assert "Prml Rsdl" in first and "Prml Rsdl" not in second


@pytest.mark.long
def test_a_killed_run_resumes(tmp_path):
    (survivor, victim), outputs = started("killed", tmp_path, devices=1, processes=2)
    assert victim == -signal.SIGKILL, outputs
    assert survivor != 0 and "Timeout (" not in outputs[0]
    passes("resumed", tmp_path, "a", 0, devices=1, processes=2)
    passes("resumed", tmp_path, "a", 1e-4)
    passes("resumed", tmp_path, "", 1e-4, devices=1)
