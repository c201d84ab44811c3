"""Fixtures that the whole test suite shares."""

import gc
import os

import jax
import matplotlib
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("agg")

SOLVER = "steps", "core", "tracing", "adapt", "planning", "optimize"

# The workers have a core each, on which the idle threads of another's BLAS would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for SciPy's, which is yet to be loaded
threadpool_limits(1, "blas")

# The tests are mostly compilation, which these halve. The examples run with XLA's defaults. XLA
# aborts on a flag that it does not know, so they are set only for versions known to have them.
if (0, 8) <= jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_optimization_level=1",
    )


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """Keep the commands that tests start out of the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
            patch.setenv(name, str(tmp_path_factory.getbasetemp() / "cache"))
        yield


@pytest.fixture(autouse=True, scope="session")
def shared_programs(tmp_path_factory):
    """Let a run's workers compile each program only once between them. No run helps the next."""
    own = tmp_path_factory.getbasetemp()
    of_run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update("jax_compilation_cache_dir", str(of_run / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True)
def rare_collections():
    """Tracing makes many objects, which Python's collector need not go through so often."""
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True, scope="module")
def frozen_caches():
    """Keep the collector from going through JAX's caches again and again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.hookimpl(tryfirst=True)  # so that it holds for the test's fixtures too
def pytest_runtest_setup(item):
    """Optimise no machine code, unless a test has problems that are large enough to gain."""
    marks = {mark.name for mark in item.iter_markers()}
    gains = "optimized" in marks or ("long" in marks and item.path.parent.name not in SOLVER)
    jax.config.update("jax_disable_most_optimizations", not gains)


@pytest.fixture
def unsolved(monkeypatch):
    """Put a stand-in in the place of the solver of a volume's slices."""
    from scan_helpers import made_up_slice

    def solve(data, angles, grid, settings, watch):
        return [made_up_slice(settings.size)]

    monkeypatch.setattr("scico_mpadmm.ct._volume.tasks.solve", solve)


@pytest.fixture
def x64():
    """Let JAX use double precision for the length of a test."""
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def compilations():
    """A list that gets an entry whenever XLA compiles a program."""
    events, listening = [], [True]

    def listener(name, duration, **_):
        if listening and name.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    listening.clear()
