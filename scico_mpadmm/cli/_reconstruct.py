"""``scico-mpadmm reconstruct``: from a scan file to an image or a volume."""

import argparse
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._checks import counted
from ._cluster import dask_executor
from ._console import say

if TYPE_CHECKING:
    from ..ct import Scan, VolumeResult

_SCAN_OPTIONS = (
    *("dataset", "angles", "angle_unit", "view_axis", "rotation_axis"),
    *("values", "flats", "darks", "level_beam", "bins"),
)


def add_parser(commands: Any) -> None:
    """Add the command to the subparsers `commands`."""
    parser = commands.add_parser(
        "reconstruct",
        help="reconstruct a parallel-beam, fan-beam or cone-beam CT scan from a file",
        usage="%(prog)s SCAN --output FILE [options]",
        description="Reconstruct a CT scan with total variation, or take a quick first look by "
        "filtered back projection. What the file does "
        "not state is inferred from the data and printed, and an option overrides it. "
        "A run that was stopped goes on when the command is repeated.",
        epilog="Rows, views and bins count from 0. Join a value that begins with a minus sign to "
        "its option: --angles=-90:90.",
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "scan",
        metavar="SCAN",
        type=Path,
        help="Data Exchange, NeXus or other HDF5, .mat, .npy, .npz, TIFF, a folder of TIFFs, or "
        "Nikon's .xtekct, a SkyScan .log or Zeiss's .txrm, or the folder that holds it",
    )

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", type=Path, required=True, help=".npy, .tif or .h5 file")
    add(
        "--png",
        metavar="FILE",
        type=Path,
        help="also save a picture of the result and of the fit (default: none)",
    )
    add("--overwrite", action="store_true", help="replace outputs that exist (default: refuse to)")

    add = parser.add_argument_group(
        "reading the scan (by default as it says, or inferred)"
    ).add_argument
    add(
        "--dataset",
        metavar="NAME",
        help="the scan's array in an HDF5, .mat or .npz file, or how the names of its TIFFs in "
        "a folder begin (default: the scan that the file's format names)",
    )
    add(
        "--angles",
        metavar="SOURCE",
        help="text or .npy file, FILE::DATASET, or a range such as 0:360, which excludes its end "
        "(default: the file's, or else evenly spaced over the range that the views show)",
    )
    add(
        "--angle-unit",
        choices=("degrees", "radians"),
        help="unit of the angles (default: the file's, or inferred from their values)",
    )
    add(
        "--view-axis",
        metavar="N",
        type=int,
        help="axis of the stored array that holds the views (default: the file's, or inferred)",
    )
    add(
        "--rotation-axis",
        choices=("vertical", "horizontal"),
        help="orientation of the rotation axis in each projection (default: inferred)",
    )
    add(
        "--values",
        choices=("counts", "line-integrals"),
        help="whether the scan holds detector counts, or their negative logarithm (default: "
        "inferred)",
    )
    add(
        "--flats",
        metavar="FILE",
        help="file or folder of flat fields, taken without the object (default: the scan's own)",
    )
    add(
        "--darks",
        metavar="FILE",
        help="file or folder of dark fields, taken with the beam off (default: the scan's own)",
    )
    add(
        "--no-level-beam",
        dest="level_beam",
        action="store_false",
        help="do not correct a beam that fades or flickers (default: correct it by the air beside "
        "the object)",
    )

    group = parser.add_argument_group("choosing a part (by default all)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--row", dest="rows", metavar="N", type=int, help="one detector row")
    add("--rows", metavar="SLICE", type=_slice, help="detector rows as START:STOP[:STEP]")
    add = group.add_mutually_exclusive_group().add_argument
    add("--views", metavar="SLICE", type=_slice, help="views as START:STOP[:STEP], such as ::9")
    add("--every", dest="views", metavar="N", type=_every, help="every Nth view, as --views ::N")
    group.add_argument(
        "--bins",
        metavar="A:B",
        type=_slice,
        help="crop the detector to these bins; --center then counts from A",
    )

    add = parser.add_argument_group(
        "geometry (by default as the scan says, or inferred)"
    ).add_argument
    add(
        "--center",
        metavar="BIN",
        type=_number_or("auto"),
        default="auto",
        help="centre of rotation, as a bin of the unbinned detector, or auto to find it from the "
        "data. This also covers an offset detector (default: auto)",
    )
    add(
        "--tilt",
        metavar="BINS",
        type=_number_or("auto"),
        help="bins by which the centre of rotation moves from one row to the next (default: fitted "
        "if --center is auto, and otherwise 0)",
    )
    add(
        "--bin-size",
        metavar="LENGTH",
        type=_number_or("file"),
        help="width of a detector pixel before binning, or the word file for the width that the "
        "file states. Give the distances in the same unit; the image is attenuation per that unit "
        "(default: the file's for a fan or a cone, and otherwise lengths are in bins)",
    )
    add(
        "--source-distance",
        metavar="LENGTH",
        type=float,
        help="distance from the source to the rotation axis, or inf for a parallel beam (default: "
        "the file's, or else inf)",
    )
    add(
        "--detector-distance",
        metavar="LENGTH",
        type=float,
        help="distance from the source to the detector (default: the file's)",
    )
    add(
        "--axis-offset",
        metavar="LENGTH",
        type=float,
        help="for a stage that is shifted sideways, from the ray that meets the detector squarely "
        "to the axis, towards the higher bins (default: the file's, or 0)",
    )
    add(
        "--beam",
        choices=("fan", "cone"),
        help="whether each row is a fan of its own, or all are one detector (default: cone if "
        "the file states one, and otherwise fan)",
    )
    add(
        "--center-row",
        metavar="ROW",
        type=float,
        help="detector row that is level with a cone's source (default: the file's, or else the "
        "middle one)",
    )
    add(
        "--row-height",
        metavar="BINS",
        type=float,
        help="height of a detector row, in bins (default: the file's, or else 1)",
    )
    add(
        "--direction",
        **_choices({"auto": "auto", "1": 1, "-1": -1}),
        help="direction of rotation; -1 negates the angles (default: auto, which finds it for a "
        "fan or a cone)",
    )
    add(
        "--centered",
        action=argparse.BooleanOptionalAction,
        help="project each pixel without the small shift of SCICO's projector, as measured data "
        "need. Turn it off for a parallel beam that was simulated with SCICO (default: on)",
    )

    add = parser.add_argument_group("reconstruction").add_argument
    add(
        "--method",
        choices=("tv", "fbp"),
        help="tv solves with total variation; fbp is a quick first look by filtered back "
        "projection, or FDK for a cone (default: tv)",
    )
    add(
        "--size",
        metavar="N",
        type=int,
        help="side of the image in pixels (default: the whole field of view)",
    )
    add("--pixel-size", metavar="BINS", type=float, help="side of a pixel, in bins (default: 1)")
    add("--binning", metavar="N", type=int, help="average N neighbouring bins first (default: 1)")
    add("--row-binning", metavar="N", type=int, help="average N neighbouring rows (default: 1)")
    add(
        "--tv-weight",
        metavar="WEIGHT",
        type=float,
        help="weight of the total variation; more is smoother (default: chosen for the scan)",
    )
    add(
        "--data-term",
        choices=("l1", "l2"),
        help="l1 withstands outliers, and l2 is least squares (default: l1)",
    )
    add(
        "--rings",
        **_choices({"auto": "auto", "on": True, "off": False}),
        help="remove ring artefacts by fitting the detector's stripes (default: auto, which does "
        "so if the data show stripes)",
    )
    add(
        "--couple-slices",
        action="store_true",
        default=None,
        help="let the total variation act across slices too (default: only for a cone)",
    )
    add(
        "--slab-size",
        metavar="N",
        type=int,
        help="number of coupled slices to solve for at a time (default: as many as fit in half of "
        "the memory)",
    )
    add("--nonnegative", action="store_true", help="allow no negative pixels (default: off)")
    add(
        "--penalty",
        metavar="RULE",
        help="rule that adapts ADMM's penalty parameters: auto, fixed, rb, bbs, mpbbs, srb, sra or "
        "mpsra (default: auto)",
    )
    add(
        "--maxiter",
        metavar="N",
        type=int,
        help="most iterations for a slice or a slab (default: 2000)",
    )
    add(
        "--tol",
        type=float,
        help="relative residual at which to stop, or 0 for never (default: stop "
        "when the image is within about 1%% of the minimizer)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="send the slices or slabs to this Dask scheduler (default: solve them here)",
    )


def run(args: argparse.Namespace) -> None:
    """Reconstruct the scan that `args` name."""
    from ..ct import load_scan, reconstruct_volume
    from ..ct._slice.settings import GivenSettings
    from ..ct._volume.coupling import GivenCoupling
    from ..ct._volume.output.files import check_outputs

    check_outputs(args.output, args.png, args.overwrite)
    _protect_inputs(args)
    scan = load_scan(args.scan, **_given(args, _SCAN_OPTIONS))
    part = scan.select(rows=args.rows, views=args.views)
    say(*scan.notes)
    if part.shape != scan.shape:
        say(f"Using {len(part.views)} views and {counted(len(part), 'row')}.")

    # Each has an option of its name.
    setting_names = [field.name for field in (*fields(GivenSettings), *fields(GivenCoupling))]
    with _printing_log(), dask_executor(args.scheduler) as placement:
        result = reconstruct_volume(
            part,
            part.angles,
            args.output,
            png=args.png,
            overwrite=args.overwrite,
            **placement,
            **_given(args, [*setting_names, "tilt", "method", "row_binning"]),
        )

    say(*_describe_values(result, scan), f"Wrote {args.output}: {_describe_result(result)}.")
    if args.png is not None:
        say(f"Wrote {args.png}.")


def _describe_result(result: "VolumeResult") -> str:
    fewest = result.iterations.min()
    most = result.iterations.max()
    iterations = f"{most}" if fewest == most else f"{fewest} to {most}"
    how = f"{iterations} iterations" if most else "filtered back projection"
    details = [f"{' x '.join(map(str, result.shape))} pixels", how]
    weight = result.settings["tv_weight"]
    if weight is not None:
        details.append(f"TV weight {weight:.3g}")
    return ", ".join(details)


def _describe_values(result: "VolumeResult", scan: "Scan") -> list[str]:
    from ..ct._scans.scan import length_unit

    bin_size = result.settings["bin_size"]
    if bin_size is None:
        return []
    unit = length_unit(scan, bin_size) or "unit of the bin size"
    return [f"The image's values are attenuation per {unit}."]


def _protect_inputs(args: argparse.Namespace) -> None:
    from ..ct._scans.formats.detect import split_source

    for name in ("scan", "angles", "flats", "darks"):
        source, _ = split_source(getattr(args, name) or "")
        if args.output.exists() and source.is_file() and args.output.samefile(source):
            raise ValueError(f"The output {args.output} holds the {name}. Choose another name.")


def _given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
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


def _number_or(word: str) -> Callable[[str], float | str]:
    def parse(text: str) -> float | str:
        try:
            return word if text.lower() == word else float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor {word}") from None

    return parse


def _choices(values: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of an option that takes one of the keys and stores its value."""

    def parse(text: str) -> Any:
        if text not in values:
            raise argparse.ArgumentTypeError(f"{text!r} is none of {', '.join(values)}")
        return values[text]

    return {"type": parse, "metavar": f"{{{','.join(values)}}}"}
