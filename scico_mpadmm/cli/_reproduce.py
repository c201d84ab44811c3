"""``scico-mpadmm reproduce``: the paper's tables and figures."""

import argparse
from pathlib import Path
from typing import Any

from ._console import say

_STUDIES = ("complex-quadratic", "scaled-quadratic", "ct")


def add_parser(commands: Any) -> None:
    """Add the command to the subparsers `commands`."""
    parser = commands.add_parser(
        "reproduce",
        help="repeat the experiments of the paper",
        description="Repeat the experiments of arXiv:2502.21202 with its seven penalty rules and "
        "'auto'. Print the tables as Markdown, and save them as CSV and the figures as PNG.",
        epilog="Each quadratic study takes under a minute, and CT under ten. A CT study that was "
        "stopped goes on when the command is repeated.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "studies",
        metavar="STUDY",
        nargs="*",
        type=_study,
        help=f"{', '.join(_STUDIES)} (default: all three)",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        required=True,
        help="folder for the results; earlier ones of the same studies are replaced",
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="use few starts and seeds, and a small CT image (default: the paper's sizes)",
    )


def run(args: argparse.Namespace) -> None:
    """Run the studies that `args` name."""
    from ..experiments._studies import reproduce

    names = [name for name in _STUDIES if name in (args.studies or _STUDIES)]
    for table in reproduce(names, args.output, args.quick, say).filled():
        say("", table.markdown())
    if args.quick:
        say("", "These are the small versions (--quick): they are not comparable with the paper.")


def _study(text: str) -> str:
    # Before Python 3.12, argparse's `choices` rejects an empty list of studies.
    if text not in _STUDIES:
        raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(_STUDIES)}")
    return text
