"""The command's cache of compiled programs."""

import os
import subprocess
import sys

import pytest

from scico_mpadmm.cli import _cache

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache as Linux does")

COMMAND = """
import sys
from scico_mpadmm import cli

def run(args):
    import jax
    events = []
    jax.monitoring.register_event_listener(lambda name, **_: events.append(name))
    print(jax.jit(lambda x: 2 * x)(21), "/jax/compilation_cache/cache_hits" in events)

cli._demo.run = run
sys.exit(cli.main(["demo", *sys.argv[1:]]))
"""


def command(home, *options):
    """Return the answer of a small program that the command runs, and whether it was cached."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    run = subprocess.run(
        [sys.executable, "-c", COMMAND, *options],
        env=env | {"XDG_CACHE_HOME": str(home)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and not run.stderr, run.stderr
    return run.stdout.strip()


@pytest.mark.long
def test_a_second_run_finds_its_program_and_a_damaged_one_costs_only_time(tmp_path):
    assert [command(tmp_path), command(tmp_path)] == ["42 False", "42 True"]
    for entry in tmp_path.rglob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:50])
    assert command(tmp_path) == "42 False"
    assert not list(tmp_path.rglob("*-cache"))


def test_it_can_be_turned_off_or_be_impossible(tmp_path):
    assert command(tmp_path, "--no-cache") == "42 False" and not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    assert command(tmp_path / "file") == "42 False"


def test_the_folder_stays_where_earlier_releases_had_it(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert _cache.folder() == tmp_path / "scico-mpadmm" / "jax"
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert _cache.folder() == tmp_path / ".cache" / "scico-mpadmm" / "jax"


def test_the_entries_used_last_are_kept(tmp_path):
    for age in range(5):
        (entry := tmp_path / f"{age}-cache").write_bytes(bytes(100))
        os.utime(entry, (1000 - age, 0))
    _cache._trim(tmp_path, 250)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["0-cache", "1-cache"]
