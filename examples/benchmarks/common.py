"""What the benchmarks share: problems, a cache, searching, counting iterations and tables."""

import argparse
import itertools
import json
import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

#: Minimizers and the results of searches are kept here. Timings and compiled code never are.
CACHE = Path(tempfile.gettempdir()) / "scico-mpadmm-benchmarks"


@dataclass(frozen=True)
class Problem:
    """Minimise f(x) + sum_j g_j(C_j x) to within `distance` of the minimizer."""

    f: Any
    g_list: list[Any]
    C_list: list[Any]
    solver: Callable[[], Any]
    distance: float = 1e-3

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that state the problem to an ADMM class."""
        parts = {"f": self.f, "g_list": self.g_list, "C_list": self.C_list}
        return parts | {"subproblem_solver": self.solver()}


def cached(name: str, compute: Callable[[], Any]) -> Any:
    """Return `compute()` or its cached value: an array if `name` ends in .npy, else JSON."""
    path = CACHE / name
    if not path.exists():
        value = compute()
        CACHE.mkdir(exist_ok=True)
        np.save(path, value) if path.suffix == ".npy" else path.write_text(json.dumps(value))
    return np.load(path) if path.suffix == ".npy" else json.loads(path.read_text())


def distance(x: Any, minimizer: np.ndarray) -> float:
    """Return the relative distance of `x` from `minimizer`."""
    squares = [np.sum(np.abs(v) ** 2, dtype=float) for v in (np.asarray(x) - minimizer, minimizer)]
    return math.sqrt(squares[0] / squares[1])


class _Arrived(Exception):
    pass


def count(solve: Callable[[Any], Any], minimizer: np.ndarray, goal: float) -> float:
    """Count the calls that `solve` makes to a callback until its image or solver is near enough."""
    calls = itertools.count(1)

    def watch(current: Any) -> None:
        done = next(calls)
        if distance(getattr(current, "x", current), minimizer) <= goal:
            raise _Arrived(done)

    try:
        solve(watch)
    except _Arrived as arrival:
        return arrival.args[0]
    return math.inf


def search(
    cost: Callable[[np.ndarray, float], float],
    start: Sequence[float],
    decades: Sequence[float],
    limit: float,
) -> tuple[float, list[float]]:
    """Minimise `cost(point, best so far)` on a logarithmic grid, then by ever finer local steps."""
    best, where, tried = limit, np.zeros(len(start)), set()

    def improves(offsets: Iterable[np.ndarray]) -> bool:
        nonlocal best, where
        before = best
        for offset in offsets:
            if tuple(offset) not in tried:
                tried.add(tuple(offset))
                if (value := cost(np.multiply(start, 10.0**offset), best)) < best:
                    best, where = value, offset
        return best < before

    grid = np.array(list(itertools.product(decades, repeat=len(start))), float)
    improves(sorted(grid, key=lambda offset: np.abs(offset).sum()))
    neighbours = np.array(list(itertools.product([-1, 0, 1], repeat=len(start))))
    for step in (1 / 2, 1 / 4, 1 / 8, 1 / 16):
        while improves(where + step * neighbours):
            pass
    if best >= limit:
        raise RuntimeError(f"No setting arrived within a cost of {limit}.")
    return best, np.multiply(start, 10.0**where).tolist()


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def fresh(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` in a new process, in which nothing has been compiled."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_of_command(*arguments: str | Path) -> float:
    """Run ``scico-mpadmm`` with these `arguments`, and return the most megabytes that it held."""
    command = [sys.executable, "-m", "scico_mpadmm", *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def least_times(*calls: Callable[[], Any], rounds: int) -> list[float]:
    """Time the calls in turn, so that a busy moment slows them alike."""
    best = [np.inf] * len(calls)
    for _ in range(1 + rounds):
        for index, call in enumerate(calls):
            start = time.perf_counter()
            jax.block_until_ready(call())
            best[index] = min(best[index], time.perf_counter() - start)
    return best


def ms(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def run_sections(description: str, *parts: Callable[[], None]) -> None:
    """Run those of a timing benchmark's sections that the command line names."""
    sections = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"unknown section {min(unknown)}")
    os.environ |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONWARNINGS": "ignore"}
    warnings.simplefilter("ignore")
    for name in chosen:
        sections[name]()
