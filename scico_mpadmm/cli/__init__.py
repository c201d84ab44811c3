"""The ``scico-mpadmm`` command.

Each subcommand is a module with ``add_parser``, which sets the function to ``run``. None imports
JAX until that function is called, so ``--help`` and ``--version`` answer at once.
"""

import argparse
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from . import _demo, _reconstruct, _reproduce
from ._cache import compilation_cache

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv` (by default the process's arguments) and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="scico-mpadmm",
        description="ADMM that chooses its own penalty parameters, and sparse-view CT built on it.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (_demo, _reconstruct, _reproduce):
        command.add_parser(commands)
    for subparser in commands.choices.values():
        subparser.add_argument(
            "--no-cache",
            action="store_true",
            help="neither keep compiled programs in your cache folder nor use them (default: do "
            "both)",
        )
    args = parser.parse_args(argv)

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report("warning", message)
        try:
            with compilation_cache(not args.no_cache):
                args.run(args)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _report("error", error)
            return 1
        except KeyboardInterrupt:
            _report("error", "interrupted")
            return 130
    return 0


def _report(kind: str, message: object) -> None:
    print(f"scico-mpadmm: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
