"""What each of four simulated devices holds and exchanges, and what follows for a large volume.

Run ``python -m examples.benchmarks.solver.shards``. The figures are read from the compiled loop, so
they do not depend on the machine's speed.
"""

import os

DEVICES = 4
os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={DEVICES}"
os.environ["PJRT_NPROC"] = "12"  # threads, without which a newer JAX is given no FFTs

import re  # noqa: E402
from collections.abc import Callable  # noqa: E402

from jax.stages import Compiled  # noqa: E402

from examples.benchmarks.common import table  # noqa: E402
from scico_mpadmm import ADMM  # noqa: E402
from simulations import sharded  # noqa: E402

SIDE = 128
LARGE_SIDE = 2048
MANY_DEVICES = 8, 64
FLOAT = 4  # bytes

Problem = Callable[[sharded.Shape, sharded.Spec], sharded.Arguments]


def loop_of(problem: Problem, spec: sharded.Spec) -> Compiled:
    with sharded.compiled_loops() as loops:
        ADMM(**problem((SIDE,) * 3, spec), maxiter=1).solve()
    return loops()[0]


def exchanged(loop: Compiled) -> tuple[float, float]:
    """Return the shards that a device exchanges with all others, and the planes from neighbours.

    Each exchange within the loop counts once, even in a branch that few iterations take.
    """
    lines = [line for line in loop.as_text().splitlines() if re.search('op_name=".*while', line)]
    sizes = list(sharded.collectives("\n".join(lines)))
    with_all = sum(size for name, size in sizes if name == "all-to-all")
    otherwise = sum(size for name, size in sizes if name != "all-to-all")
    return with_all / (FLOAT * SIDE**3 / DEVICES), otherwise / (FLOAT * SIDE**2)


def sent(shards: float, planes: float, side: int, devices: int) -> float:
    """Return the bytes that leave a device. Of an exchange with all, its own part stays."""
    return FLOAT * (shards * side**3 / devices * (1 - 1 / devices) + planes * side**2)


def main() -> None:
    measured, calculated = [], []
    for problem in sharded.MAIN:
        name = problem.__name__.replace("_", " ")
        loop = loop_of(problem, ("a",))
        memory, alone = sharded.memory(loop), sharded.memory(loop_of(problem, None))
        shards, planes = exchanged(loop)
        traffic = f"{sent(shards, planes, SIDE, DEVICES) / 1e6:.1f} MB"
        measured.append([name, f"{memory / alone:.2f}", f"{shards:.1f}", f"{planes:.0f}", traffic])
        in_all = memory * DEVICES * (LARGE_SIDE / SIDE) ** 3
        cells = [
            f"{in_all / count / 1e9:.0f} GB, {sent(shards, planes, LARGE_SIDE, count) / 1e9:.1f} GB"
            for count in MANY_DEVICES
        ]
        calculated.append([name, *cells])
    table([f"{SIDE}³", "memory over one device's", "shards", "planes", "sent"], measured)
    headings = [f"held and sent by each of {count}" for count in MANY_DEVICES]
    table([f"{LARGE_SIDE}³, calculated", *headings], calculated)


if __name__ == "__main__":
    main()
