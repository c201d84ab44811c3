"""Volumes on threads and on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scan_helpers import QUICK, WatchedStack, half_turn, small_stack

from scico_mpadmm import ct
from scico_mpadmm.cli import _cluster, main
from scico_mpadmm.ct._slice.solve import solve
from scico_mpadmm.ct._volume import tasks

pytestmark = pytest.mark.optimized  # as other processes are, whose slices must be the same

STACK, ANGLES = small_stack(10), half_turn(12)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    output = tmp_path_factory.mktemp("in_process") / "v.npy"
    return np.load(ct.reconstruct_volume(STACK, ANGLES, output, **QUICK).path)


def test_threads_give_the_same_volume(tmp_path, expected):
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as executor:
        ct.reconstruct_volume(STACK, ANGLES, tmp_path / "v.npy", executor=executor, **QUICK)
    assert_array_equal(np.load(tmp_path / "v.npy"), expected)
    assert warnings.filters == filters


def test_failure_of_a_slice_is_raised_and_the_others_are_kept(tmp_path, monkeypatch):
    def fail_on_the_last(data, *args):
        if np.array_equal(data.values, STACK[-1]):
            raise RuntimeError("the worker failed")
        return solve(data, *args)

    monkeypatch.setattr(tasks, "solve", fail_on_the_last)
    with ThreadPoolExecutor(1) as executor, pytest.raises(RuntimeError, match="worker failed"):
        ct.reconstruct_volume(STACK, ANGLES, tmp_path / "v.npy", executor=executor, **QUICK)
    assert len(list(tmp_path.glob("v.npy.partial/slice-*"))) == len(STACK) - 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_are_refused_before_they_hang(tmp_path):
    executor = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
    with executor, pytest.raises(ValueError, match="spawn"):
        ct.reconstruct_volume(STACK, ANGLES, tmp_path / "v.npy", executor=executor, **QUICK)


@pytest.mark.long
def test_dask_gives_the_same_volume_also_when_a_worker_is_killed(tmp_path, expected):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # The scheduler serves HTTP even with the dashboard off, by default on every interface.
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, scheduler_kwargs=local, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        np.savez(tmp_path / "scan.npz", sinogram=STACK, angles=ANGLES)
        command = f"--center 11.5 --maxiter 20 --tol 0 --scheduler {cluster.scheduler_address}"
        files = [str(tmp_path / "scan.npz"), "-o", str(tmp_path / "command.npy")]
        assert main(["reconstruct", *files, *command.split()]) == 0
        assert_array_equal(np.load(tmp_path / "command.npy"), expected)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 10

        workers = list(client.run(os.getpid).values())

        def kill_one_midway(start, stop):
            if start == 4:
                os.kill(workers.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        stack, output = WatchedStack(STACK, kill_one_midway), tmp_path / "killed.npy"
        executor = client.get_executor()
        ct.reconstruct_volume(stack, ANGLES, output, executor=executor, chunk_size=2, **QUICK)
        assert len(workers) == 1
        assert_array_equal(np.load(output), expected)


@pytest.fixture
def cluster_of_threads(monkeypatch):
    """A cluster within this process, which is soon given up for lost."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_cluster, "_GRACE_SECONDS", 0.2)
    monkeypatch.setattr(_cluster, "_CONNECT_SECONDS", 2)
    local = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=1, processes=False, scheduler_kwargs=local, **options
    ) as cluster:
        yield cluster


def test_scheduler_that_lacks_the_package(cluster_of_threads, monkeypatch):
    monkeypatch.setitem(sys.modules, "scico_mpadmm", None)
    with (
        pytest.raises(ImportError, match="scheduler at .* lacks the package"),
        _cluster.dask_executor(cluster_of_threads.scheduler_address),
    ):
        pass


@pytest.mark.parametrize("message", ["lost all its workers", "scheduler at .* was lost"])
def test_lost_cluster_fails_its_tasks(cluster_of_threads, message):
    cluster = cluster_of_threads
    with _cluster.dask_executor(cluster.scheduler_address) as placement:
        assert placement["executor"].submit(abs, -3).result() == 3
        _cluster._GRACE_SECONDS = 0.2 if "workers" in message else 600
        cluster.sync(cluster.workers[0].close)
        with pytest.raises(OSError, match=f"{message}.* Finished slices are kept"):
            waiting = placement["executor"].submit(abs, -4)
            if "scheduler" in message:
                cluster.close()
            waiting.result()
