"""Opening a scan, and inferring from a few of its rows what the file leaves unsaid."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import counted, flag, warn
from .._prepare.axis.turn import Turn, infer_turn, turn_against
from .._prepare.beam import air_levels
from .._prepare.counts import SURE, Unlit, find_unlit, line_integrals, score_as_counts
from .._prepare.gaps import finite_mean
from .._shapes import Sinograms
from . import angles as angle_sources
from .angles import HALF_TURN, Angles
from .contents import ScanContents
from .flats import FlatsAndDarks, find_frames, replace_frames, without_blanks
from .formats.detect import open_contents, read_angles, split_source
from .geometry import describe
from .layout import find_axes, part_of_detector, turns_about_rows
from .scan import Scan, ScanFile
from .storage.stack import Stack, spread_over

_SAMPLE_ROWS = 5


def load_scan(
    path: str | os.PathLike[str],
    *,
    dataset: str | None = None,
    angles: str | os.PathLike[str] | ArrayLike | None = None,
    angle_unit: Literal["degrees", "radians"] | None = None,
    view_axis: int | None = None,
    rotation_axis: Literal["vertical", "horizontal"] | None = None,
    values: Literal["counts", "line-integrals"] | None = None,
    flats: str | os.PathLike[str] | None = None,
    darks: str | os.PathLike[str] | None = None,
    level_beam: bool = True,
    bins: slice | None = None,
) -> Scan:
    """Open a scan, leaving its measurements on disk until they are indexed.

    What is not given is taken from the file or inferred, and :attr:`Scan.notes` says how. In
    `angles`, `flats` and `darks`, ``"FILE::DATASET"`` names an array within a file.

    Args:
        path: A Data Exchange, NeXus, ``.mat``, ``.npy``, ``.npz`` or TIFF file, or a folder of
            numbered TIFFs. Nikon's ``.xtekct``, a SkyScan ``.log`` or Zeiss's ``.txrm``, or the
            folder that holds it. With `dataset`, any HDF5 file.
        dataset: Name of the scan's array in an HDF5, ``.mat`` or ``.npz`` file, or of its group in
            a file that holds several scans. For a folder, how the names of its series begin.
        angles: An array, a text or ``.npy`` file, or a range: ``"0:180"`` is divided evenly among
            the views and ``"0:180:0.5"`` has a step. Neither includes its end. By default the
            file's own angles, or else the even ones that the views show.
        angle_unit: Unit of the angles. :attr:`Scan.angles` is in radians either way.
        view_axis: Axis of the stored array that holds the views. The others are the frames' rows
            and columns.
        rotation_axis: How the rotation axis lies in the frames. If it is horizontal, the frames'
            columns are the scan's rows.
        values: Whether the file holds detector counts (or transmissions) or line integrals.
        flats: File or folder of open-beam frames, in place of the scan's own.
        darks: File or folder of frames with the beam off, in place of the scan's own.
        level_beam: Whether to correct a beam that changes during the scan, where air shows it.
        bins: The bins to keep, such as ``slice(20, 980)``. The others play no part in
            inferring the values, the angles or the axis, and bins count from the first kept.

    Raises:
        OSError: If a file is missing or may not be read.
        ValueError: If a file is damaged, unknown or ambiguous, or its parts do not fit together.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import ct
        >>> counts = np.full((90, 4, 32), 500)  # (views, rows, bins)
        >>> flats = np.full((1, 4, 32), 1000)
        >>> np.savez("scan.npz", data=counts, flats=flats, angles=np.arange(0, 180, 2))
        >>> scan = ct.load_scan("scan.npz", level_beam=False)
        >>> print(scan.shape, f"{scan[0].mean():.3f}")  # the line integrals are log 2
        (4, 90, 32) 0.693
    """
    _check_choice("angle_unit", angle_unit, *angle_sources.UNITS)
    _check_choice("rotation_axis", rotation_axis, "vertical", "horizontal")
    _check_choice("values", values, "counts", "line-integrals")
    level_beam = flag("level_beam", level_beam)
    if values == "line-integrals" and (flats is not None or darks is not None):
        raise ValueError("flats and darks apply to counts, but values is 'line-integrals'.")
    path, named = split_source(path)
    options = angles, angle_unit, view_axis, rotation_axis, values, flats, darks, level_beam, bins
    return _load(path, dataset or named, _Options(*options))


class _Options(NamedTuple):
    """The arguments of ``load_scan`` that say how to take what a file holds."""

    angles: str | os.PathLike[str] | ArrayLike | None
    angle_unit: str | None
    view_axis: int | None
    rotation_axis: str | None
    values: str | None
    flats: str | os.PathLike[str] | None
    darks: str | os.PathLike[str] | None
    level_beam: bool
    bins: slice | None


def _load(path: Path, dataset: str | None, options: _Options, sidecars: bool = True) -> Scan:
    angles, angle_unit, view_axis, rotation_axis, values, flats, darks, level_beam, bins = options
    contents = open_contents(path, dataset, sidecars)
    contents.require("data")
    if contents.unmodelled:
        warn(
            f"The scanner's file states {', and '.join(contents.unmodelled)}. That is not "
            "modelled, so the image may be blurred or distorted."
        )
    for role, source in (("flats", flats), ("darks", darks)):
        if source is not None:
            replace_frames(contents, role, source)

    stated = _stated_angles(contents, angles)
    axes, reason = find_axes(contents, stated, view_axis)
    data = Stack(contents.data, (None, *axes)[-3:])
    roles = () if values == "line-integrals" else ("flats", "darks")
    frames = [find_frames(contents, role, data) for role in roles] or [None, None]
    notes = list(contents.notes)
    if _is_horizontal(contents, data, rotation_axis, notes):
        data, frames = data.turned(), [stack and stack.turned() for stack in frames]
    geometry, kept_rows, kept_bins = part_of_detector(contents, data, bins, notes)
    stored = data, frames
    data = data.within(kept_rows, kept_bins)
    frames = [stack and stack.within(kept_rows, kept_bins) for stack in frames]
    rows, views, width = data.shape
    radians, angle_note = stated.in_radians(views, None if stated is HALF_TURN else angle_unit)

    # Reading a sample now also shows up a codec that is not installed.
    raw = data.read(spread_over(rows, _SAMPLE_ROWS))
    counts, why = _holds_counts(contents, raw, values, any(frames))
    unlit = find_unlit(raw, with_flats=frames[0] is not None) if counts else None
    notes += _describe_unlit(unlit)
    fields, sample, air = _normalised(data, frames, raw, unlit, level_beam, notes)
    value_note = f"Values: line integrals{why}."
    if fields is not None:
        value_note = f"Values: counts{why}, normalised by {fields.description}."
    if stated is HALF_TURN and (turn := infer_turn(finite_mean(sample, 0))):
        radians, angle_note = turn.angles, _describe_turn(turn)
    elif stated is not HALF_TURN and (turn := turn_against(finite_mean(sample, 0), radians)):
        warn(
            f"The angles from {stated.origin} span {np.rad2deg(np.ptp(radians)):.4g} degrees, but "
            f"the views show {np.rad2deg(turn.angles[-1]):.4g}, {turn.words}. They are used as "
            "they are. If they are wrong, give angles (--angles) or angle_unit (--angle-unit)."
        )

    shape_note = (
        f"Scan: {views} views of {width} bins in {counted(rows, 'row')}. "
        f"Axis {axes[-2]} holds the views, {reason}."
    )
    angles_inferred = stated is HALF_TURN or stated.from_names
    file = ScanFile(data, fields, unlit, air, geometry, angles_inferred)
    if bins is None and (
        data.array is not stored[0].array or any(np.any(part) for part in unlit or ())
    ):
        file = replace(file, as_stored=_as_stored(file, *stored, level_beam))
    if geometry.from_sidecar and path.is_dir():
        file = replace(file, without_sidecar=partial(_load, path, dataset, options, False))
    return Scan(
        path,
        radians,
        range(rows),
        range(views),
        notes=(shape_note, angle_note, value_note, *notes, *describe(geometry, rows)),
        _file=file,
    )


def _check_choice(name: str, value: object, first: str, second: str) -> None:
    if value not in (None, first, second):
        raise ValueError(f"{name} must be '{first}' or '{second}', not {value!r}.")


def _stated_angles(
    contents: ScanContents, angles: str | os.PathLike[str] | ArrayLike | None
) -> Angles:
    if angles is None:
        contents.require("angles")
        return contents.angles or HALF_TURN
    if isinstance(angles, str):
        path, dataset = split_source(angles)
        if dataset and path.is_file():
            return read_angles(path, dataset)
    return angle_sources.from_argument(angles)


def _is_horizontal(
    contents: ScanContents, data: Stack, given: str | None, notes: list[str]
) -> bool:
    if given == "horizontal" and data.shape[0] < 2:
        raise ValueError(
            f"rotation_axis (--rotation-axis) is 'horizontal', but {data.array.path} has one row."
        )
    if given is not None:
        return given == "horizontal"
    stated = contents.geometry
    is_upright = stated.center_offset is not None or (stated.from_sidecar and stated.fan)
    if is_upright or not turns_about_rows(data):
        return False
    notes.append(
        "Rotation axis: horizontal, since the frames' columns keep their sums and the rows do not. "
        "Each column is a slice (see --rotation-axis)."
    )
    return True


def _holds_counts(
    contents: ScanContents, sample: Sinograms, values: str | None, has_frames: bool
) -> tuple[bool, str]:
    """Tell whether the values are counts, and why in words that follow their name."""
    if values is not None or has_frames:
        return values != "line-integrals", ""
    if contents.values is not None:
        return contents.values == "counts", ", as the format has them"
    score, matters = score_as_counts(sample, contents.counts)
    if abs(score) >= SURE:
        return score > 0, " (inferred)"
    if matters:
        warn(
            f"The values may be counts or line integrals, and are taken as the "
            f"{'former' if score > 0 else 'latter'}. If that is wrong, give values (--values)."
        )
    return score > 0, " (assumed: give --values if that is wrong)"


def _normalised(
    data: Stack,
    frames: list[Stack | None],
    raw: Sinograms,
    unlit: Unlit | None,
    level_beam: bool,
    notes: list[str],
) -> tuple[FlatsAndDarks | None, NDArray, NDArray | None]:
    """Return the flats and darks, the `raw` sample as line integrals, and the level of its air.

    The values are line integrals already if `unlit` is ``None``.
    """
    fields = None
    sample = raw
    if unlit is not None:
        sampled = spread_over(data.shape[0], _SAMPLE_ROWS)
        fields = without_blanks(frames[0], frames[1], sampled, raw)
        flats, darks = (stack.read(sampled) if stack else None for stack in fields[:2])
        sample = line_integrals(unlit.blank(raw, range(data.shape[1])), flats, darks)
    return fields, sample, _air_to_level(sample, fields, notes) if level_beam else None


def _as_stored(
    file: ScanFile, data: Stack, frames: list[Stack | None], level_beam: bool
) -> ScanFile:
    """Return `file` with these stacks, which are not flipped back, and with no count left out."""
    raw = data.read(spread_over(data.shape[0], _SAMPLE_ROWS))
    unlit = file.unlit and Unlit(*map(np.zeros_like, file.unlit))
    fields, _, air = _normalised(data, frames, raw, unlit, level_beam, [])
    return replace(file, data=data, fields=fields, unlit=unlit, air=air)


def _describe_unlit(unlit: Unlit | None) -> list[str]:
    notes = []
    if unlit is not None and unlit.bins.any():
        first, *_, last = np.flatnonzero(~unlit.bins)
        notes.append(f"Borders: only bins {first} to {last} are used, as the others are dark.")
    if unlit is not None and unlit.views.any():
        notes.append(f"Beam off: in {counted(unlit.views.sum(), 'view')}, which will not be used.")
    return notes


def _describe_turn(turn: Turn) -> str:
    """Say which angles were inferred, and warn if they are in doubt."""
    angles = f"0 to {np.rad2deg(turn.angles[-1]):.5g} degrees, {turn.words}"
    if not turn.doubtful:
        return f"Angles: {angles}, as the views show. Give --angles if that is wrong."
    warn(
        f"The scan states no angles, and its views leave them in doubt. They are taken as "
        f"{angles}. If that is wrong, give angles (--angles)."
    )
    return f"Angles: {angles}, which is a guess (see --angles)."


def _air_to_level(
    sample: Sinograms, fields: FlatsAndDarks | None, notes: list[str]
) -> NDArray | None:
    air = air_levels(sample, with_flats=fields is not None and fields.flats is not None)
    # Values far beyond any attenuation are in a scale of their own, and tell nothing of a beam.
    if air is None or np.abs(air).max() > 3:
        return None
    shares = " to ".join(dict.fromkeys(f"{np.exp(-level):.0%}" for level in (air.max(), air.min())))
    notes.append(
        f"Beam: the air shows {shares} of the open beam, so each view is levelled "
        "(see --no-level-beam)."
    )
    return air
