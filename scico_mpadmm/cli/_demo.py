"""``scico-mpadmm demo``: the paper's CT problem, solved and drawn."""

import argparse
from pathlib import Path
from typing import Any

from .._checks import integer
from ._console import say


def add_parser(commands: Any) -> None:
    """Add the command to the subparsers `commands`."""
    parser = commands.add_parser(
        "demo",
        help="compare penalty rules on a simulated CT scan, in one figure",
        description="Reconstruct a Siemens star from 20 noisy views with a fixed penalty, one "
        "adaptive penalty, and one for each constraint. Print the errors and times, and save a "
        "figure.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        type=Path,
        default=Path("scico-mpadmm-demo.png"),
        help=".png file to write or replace (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", metavar="N", type=int, default=0, help="seed of the noise (default: %(default)s)"
    )


def run(args: argparse.Namespace) -> None:
    """Run the demonstration."""
    integer("--seed", args.seed, least=0)
    if args.output.suffix.lower() != ".png":
        raise ValueError(f"The name of the output {args.output} must end in .png.")

    from .._files import check_writable
    from ..experiments import _demo, _figures, _star

    check_writable(args.output, overwrite=True)
    problem = _star.StarProblem(seed=args.seed)
    rows, columns = problem.phantom.shape
    say(
        f"A Siemens star of {rows} x {columns} pixels from {len(problem.angles)} views, with a "
        "quarter of the data corrupted.",
        f"ADMM runs {_demo.ITERATIONS} iterations from rho = 1. Errors are relative to the "
        "phantom; times include compilation.",
        "",
        f"{'method':<26}{'error':>8}{'seconds':>9}   last rho (data, TV)",
    )
    fbp, error, seconds = _demo.back_project(problem)
    say(_line("filtered back projection", error, seconds))
    runs = []
    for rule in _demo.TITLES:
        result = _demo.run_rule(problem, rule)
        rho = ", ".join(f"{value:.3g}" for value in result.rho[-1])
        say(f"{_line(f'ADMM, {rule}', result.errors[-1], result.seconds)}   {rho}")
        runs.append(result)
    _figures.save(_demo.draw(problem, fbp, runs), args.output)
    say("", f"Wrote {args.output}.")


def _line(method: str, error: float, seconds: float) -> str:
    return f"{method:<26}{error:8.2e}{seconds:9.1f}"
