"""Fixtures that the whole test suite shares."""

import os

import jax
import matplotlib
import pytest

matplotlib.use("agg")

SOLVER = "steps", "core", "tracing", "adapt", "planning", "optimize"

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


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Optimise no machine code in the solver's tests, whose problems are too small to gain."""
    jax.config.update("jax_disable_most_optimizations", request.path.parent.name in SOLVER)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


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
