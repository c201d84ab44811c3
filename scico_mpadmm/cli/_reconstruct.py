"""``scico-mpadmm reconstruct``: from a scan file to an image or a volume."""

import argparse
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ._cluster import dask_executor
from ._console import say

_SCAN_OPTIONS = ("angles", "angle_unit", "view_axis", "values", "flats", "darks")
_SETTINGS = (
    *("center", "size", "pixel_size", "binning", "tv_weight", "data_term", "nonnegative"),
    *("penalty", "maxiter", "tol"),
)


def add_parser(commands: Any) -> None:
    """Add the command to the subparsers `commands`."""
    parser = commands.add_parser(
        "reconstruct",
        help="reconstruct a parallel-beam CT scan from a file",
        usage="%(prog)s SCAN --output FILE [options]",
        description="Reconstruct each row of a parallel-beam CT scan with total variation. "
        "A run that was stopped goes on when the command is repeated.",
        epilog="Rows, views and bins count from 0. Join a value that begins with a minus sign to "
        "its option: --angles=-90:90.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "scan",
        metavar="SCAN",
        type=Path,
        help="Data Exchange HDF5, .npy, .npz or TIFF file, or a folder of numbered TIFFs",
    )

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", type=Path, required=True, help=".npy, .tif or .h5 file")
    add("--png", metavar="FILE", type=Path, help="picture of the middle slice and its convergence")
    add("--overwrite", action="store_true", help="replace outputs that exist")

    add = parser.add_argument_group(
        "reading the scan (by default as it says, or inferred)"
    ).add_argument
    add(
        "--angles",
        metavar="SOURCE",
        help="text or .npy file, or START:STOP[:STEP] without STOP, such as 0:360 "
        "(default: the scan's own, or else an even half turn)",
    )
    add("--angle-unit", choices=("degrees", "radians"), help="unit of the angles")
    add("--view-axis", metavar="N", type=int, help="axis of the array that holds the views")
    add("--values", choices=("counts", "line-integrals"), help="what the scan holds")
    add("--flats", metavar="FILE", help="file or folder of open-beam frames")
    add("--darks", metavar="FILE", help="file or folder of frames with the beam off")

    group = parser.add_argument_group("choosing a part (by default all)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--row", dest="rows", metavar="N", type=int, help="one detector row")
    add("--rows", metavar="SLICE", type=_slice, help="detector rows as START:STOP[:STEP]")
    add = group.add_mutually_exclusive_group().add_argument
    add("--views", metavar="SLICE", type=_slice, help="views as START:STOP[:STEP], such as ::9")
    add("--every", dest="views", metavar="N", type=_every, help="every Nth view, as --views ::N")

    add = parser.add_argument_group("reconstruction").add_argument
    add(
        "--center",
        metavar="BIN",
        type=_center,
        default="auto",
        help="rotation axis as a bin of the unbinned detector, or auto (default: auto)",
    )
    add(
        "--size", metavar="N", type=int, help="image side in pixels (default: the detector's width)"
    )
    add("--pixel-size", metavar="BINS", type=float, help="side of a pixel, in bins (default: 1)")
    add("--binning", metavar="N", type=int, help="average N neighbouring bins first (default: 1)")
    add(
        "--tv-weight",
        metavar="WEIGHT",
        type=float,
        help="weight of the total variation; more is smoother (default: chosen for the scan)",
    )
    add("--data-term", choices=("l1", "l2"), help="l1 withstands outliers (default: l1)")
    add("--nonnegative", action="store_true", help="allow no negative pixels")
    add("--penalty", metavar="RULE", help="rule that adapts ADMM's penalties (default: auto)")
    add("--maxiter", metavar="N", type=int, help="most iterations for a slice")
    add("--tol", type=float, help="relative residual at which a slice is finished; 0 for never")
    add("--scheduler", metavar="ADDRESS", help="send the slices to this Dask scheduler")


def run(args: argparse.Namespace) -> None:
    """Reconstruct the scan that `args` name."""
    from ..ct import load_scan, reconstruct_volume
    from ..ct._reconstruction.output import check_outputs

    check_outputs(args.output, args.png, args.overwrite)
    _protect_inputs(args)
    scan = load_scan(args.scan, **_given(args, _SCAN_OPTIONS))
    part = scan.select(rows=args.rows, views=args.views)
    say(*scan.notes)
    if part.shape != scan.shape:
        say(f"Using {len(part.views)} views and {len(part)} row{'s' * (len(part) > 1)}.")

    with _printing_log(), dask_executor(args.scheduler) as placement:
        result = reconstruct_volume(
            part,
            part.angles,
            args.output,
            png=args.png,
            overwrite=args.overwrite,
            **placement,
            **_given(args, _SETTINGS),
        )

    weight = result.settings["tv_weight"]
    fewest, most = result.iterations.min(), result.iterations.max()
    details = [
        f"{' x '.join(map(str, result.shape))} pixels",
        f"{most if fewest == most else f'{fewest} to {most}'} iterations",
        *([] if weight is None else [f"TV weight {weight:.3g}"]),
    ]
    say(f"Wrote {args.output}: {', '.join(details)}.")
    if args.png is not None:
        say(f"Wrote {args.png}.")


def _protect_inputs(args: argparse.Namespace) -> None:
    for name in ("scan", "angles", "flats", "darks"):
        source = Path(getattr(args, name) or "")
        if args.output.exists() and source.is_file() and args.output.samefile(source):
            raise ValueError(f"The output {args.output} holds the {name}. Choose another name.")


def _given(args: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _printing_log() -> Iterator[None]:
    logger, printer = logging.getLogger("scico_mpadmm.ct"), _Printer()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)
        logger.propagate = propagate


def _slice(text: str) -> slice:
    try:
        parts = [int(part) if part.strip() else None for part in text.split(":")]
    except ValueError:
        parts = []
    if len(parts) not in (2, 3) or (len(parts) == 3 and parts[2] is not None and parts[2] < 1):
        raise argparse.ArgumentTypeError(f"{text!r} is not a slice such as 10:20 or ::9")
    return slice(*parts)


def _every(text: str) -> slice:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return slice(None, None, int(text))


def _center(text: str) -> float | str:
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto") from None
