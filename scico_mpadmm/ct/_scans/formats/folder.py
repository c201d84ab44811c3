"""A folder of TIFFs: which are the projections, the flats and the darks, and in what order."""

import os
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...._checks import warn
from ..._shapes import PerView
from ..angles import Angles
from ..contents import ScanContents
from ..storage.arrays import DiskArray, FrameFiles, UnusableFile
from .tiff import SUFFIXES, open_tiff, tiff_geometry

_ROLES = {"flats": "flat|white|bright|open ?beam", "darks": "dark"}
_ABBREVIATIONS = {"flats": "ob|ff|io", "darks": "dc|df|di"}
_OUTNUMBERS = 8  # times as many frames as another series, which is then one of references
_FILLERS = "(s|field|current|image|img|frame|before|after|pre|post|start|end|mean|avg| )*"

_WHOLE = re.compile(r"\d+")
_DECIMAL = re.compile(r"[-+]?\d+(?:[.,p]\d+)?")
_ANGLE_WORD = re.compile(r"(?:angle|ang|tilt|theta|rot|deg)[\W_]*$")
_DEGREES = re.compile(r"[ _]?(?:deg|°)")


@dataclass(eq=False)
class _Series:
    """Files in one folder whose names differ only in their numbers.

    Attributes:
        paths: The files.
        role: ``"flats"`` or ``"darks"`` if their names mention these.
        certain: Whether the names say nothing else, unlike that of a sample called white oak.
    """

    paths: list[Path]
    role: str | None
    certain: bool

    @property
    def folder(self) -> Path:
        return self.paths[0].parent

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        with suppress(ValueError):
            return open_tiff(self.paths[0]).shape[-2:]
        return None


def open_folder(folder: Path, dataset: str | None = None) -> ScanContents:
    """Open the numbered TIFFs of a folder in the order of their numbers, with flats and darks.

    If there are several series, `dataset` is how the names of the one that is wanted begin.
    """
    top, nested = _list_series(folder), []
    for subfolder in sorted(p for p in folder.iterdir() if p.is_dir() and p.name[0] != "."):
        with suppress(PermissionError):
            nested += _list_series(subfolder, _named_role(_words(subfolder.name)))
    if not top and not nested:
        raise UnusableFile(f"The folder {folder} holds no TIFF files.")

    contents, scan = ScanContents(), None
    with contents.reading("data"):
        if dataset is None:
            scan = _choose_scan(folder, top, nested)
        else:
            scan = _named_series(folder, top + nested, dataset)
        paths, contents.angles = _in_order(scan.paths)
        contents.arrays["data"] = _stack(folder, paths)
        contents.geometry = tiff_geometry(paths[0])
        if top + nested != [scan]:
            ends = dict.fromkeys(str(paths[k].relative_to(folder)) for k in (0, -1))
            contents.notes.append(f"Projections: {' to '.join(ends)}.")
    # Other subfolders may hold other scans, with flats of their own.
    inside = [s for s in nested if scan and s.folder == scan.folder]
    apart = [s for s in nested if _named_role(_words(s.folder.name))]
    for role in _ROLES:
        for place in (inside, top, apart):
            if paths := sorted(
                p for s in place if s is not scan and s.role == role for p in s.paths
            ):
                with contents.reading(role):
                    contents.arrays[role] = _stack(folder, paths)
                break
    return contents


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", name.lower())


def _named_role(words: list[str]) -> str | None:
    """Return the role of a name that says nothing but its role, such as ``flat_field_after``."""
    for role, names in _ROLES.items():
        if re.fullmatch(f"{_FILLERS}({names}|{_ABBREVIATIONS[role]}){_FILLERS}", " ".join(words)):
            return role
    return None


def _mentioned_role(words: list[str]) -> str | None:
    """Return the role that a name mentions last."""
    text = " ".join(words)
    found = [(m.start(), role) for role, names in _ROLES.items() for m in re.finditer(names, text)]
    return max(found)[1] if found else None


def _list_series(folder: Path, role_of_all: str | None = None) -> list[_Series]:
    found = defaultdict(list)
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in SUFFIXES and not path.name.startswith("."):
            found[_series_of(path)].append(path)
    # Words with which every name begins are the sample's, and tell no role.
    shared = len(os.path.commonprefix([_words(name) for name in found])) if len(found) > 1 else 0
    series = []
    for name, paths in found.items():
        own = _words(name)[shared:]
        named = role_of_all or _named_role(_words(name)) or _named_role(own)
        series.append(_Series(paths, named or _mentioned_role(own), named is not None))
    return series


def _choose_scan(folder: Path, top: list[_Series], nested: list[_Series]) -> _Series:
    candidates = [s for s in top if s.role is None]
    if len(candidates) <= 1 and all(len(s.paths) == 1 for s in candidates):
        # Flats, darks or a preview may lie beside a subfolder with projections of their size.
        shapes = {s.frame_shape for s in top + [s for s in nested if s.certain]}
        below = [s for s in nested if s.role is None and (not shapes or s.frame_shape in shapes)]
        if not (candidates and len(open_tiff(candidates[0].paths[0]).shape) == 3):
            candidates = below or candidates
    if not candidates:
        # The name of the sample may mention a role, but it has far more frames than the others.
        largest, *others = sorted(top + nested, key=lambda s: -len(s.paths))
        rest = [len(s.paths) for s in others if s.certain or s.folder == largest.folder]
        outnumbers = len(largest.paths) > 2 * max(rest, default=0)
        if not others or (not largest.certain and (outnumbers or largest.role in _roles(others))):
            return largest
        if len(top) == 1 and not top[0].certain:
            return top[0]
        raise UnusableFile(
            f"The folder {folder} holds flats or darks ({_examples(folder, top + nested)}), "
            "but no projections of their size."
        )
    longest, *others = sorted(candidates, key=lambda s: -len(s.paths))
    if others and (len(longest.paths) < _OUTNUMBERS * len(others[0].paths) or _has_stack(others)):
        raise UnusableFile(
            f"The folder {folder} holds more than one series of TIFFs "
            f"({_examples(folder, candidates)}). Give dataset (--dataset) as the beginning of the "
            "scan's names."
        )
    return longest


def _has_stack(series: list[_Series]) -> bool:
    """Tell whether any file may hold a whole scan."""
    return any(len(open_tiff(s.paths[0]).shape) > 2 for s in series)


def _named_series(folder: Path, series: list[_Series], beginning: str) -> _Series:
    """Find the series whose names begin so. One that goes on with a number comes first."""
    beginning = Path(beginning.rstrip("*")).as_posix()
    rests = {
        s: name.removeprefix(beginning)
        for s in series
        for name in (path.relative_to(folder).as_posix() for path in s.paths)
        if name.startswith(beginning)
    }
    matches = [s for s, rest in rests.items() if re.match(r"[\W_]*(\d|tif|$)", rest)] or list(rests)
    if len(matches) != 1:
        raise UnusableFile(
            f"dataset (--dataset) is '{beginning}', which begins the names of {len(matches)} "
            f"series in {folder}. It holds {_examples(folder, matches or series)}."
        )
    return matches[0]


def _roles(series: list[_Series]) -> set[str | None]:
    return {s.role for s in series if s.certain}


def _examples(folder: Path, series: list[_Series]) -> str:
    return ", ".join(sorted(str(s.paths[0].relative_to(folder)) for s in series)[:4])


def _stack(folder: Path, paths: list[Path]) -> DiskArray:
    frames = tuple(open_tiff(path) for path in paths)
    if len(frames) == 1:
        return frames[0]
    for frame in frames:
        if len(frame.shape) != 2 or frame.shape != frames[0].shape:
            raise UnusableFile(
                f"{frame.path} has the shape {frame.shape}. The files of a folder must be single "
                f"images of one size, and {frames[0].path.name} has {frames[0].shape}."
            )
    dtype = np.result_type(*{frame.dtype for frame in frames})
    return FrameFiles(folder, (len(frames), *frames[0].shape), dtype, frames)


def _series_of(path: Path) -> str:
    """Return a file's name without its numbers, which the files of one series share."""
    return _DECIMAL.sub("#", path.stem.lower())


def _in_order(paths: list[Path]) -> tuple[list[Path], Angles | None]:
    """Sort the files of one series by their numbers, and return the angles that these state."""
    names = [path.stem.lower() for path in paths]
    parts = _series_of(paths[0]).split("#")
    fields = zip(*(_DECIMAL.findall(name) for name in names), strict=True)
    columns = [_read_field(texts, before) for texts, before in zip(fields, parts, strict=False)]
    order = sorted(range(len(paths)), key=lambda k: ([c[k] for c in columns], paths[k]))
    paths, columns = [paths[k] for k in order], [[c[k] for k in order] for c in columns]
    for column, before, after in zip(columns, parts, parts[1:], strict=False):
        if len(column[0]) == 1 and _are_angles(np.array(column, float)[:, 0], before, after):
            origin = f"the names {paths[0].name} to {paths[-1].name}"
            return paths, Angles(np.ravel(column).astype(float), origin, "degrees", from_names=True)
    _warn_of_gap(paths)
    return paths, None


def _read_field(texts: tuple[str, ...], before: str) -> list[tuple[float, ...]]:
    """Read one field of every name as a number, or as two if its point only separates them."""
    # A dash that every name has, straight after a word or a number, only joins them.
    joining = all(text[0] == "-" for text in texts) and not re.search(r"[\W_]$", before)
    texts = tuple(text[1:] for text in texts) if joining else texts
    if not any(re.search("[.,p]", text) for text in texts):
        return [(int(text),) for text in texts]  # exact, even for a time stamp
    decimals = [(float(re.sub("[,p]", ".", text)),) for text in texts]
    pairs = [tuple(map(int, _WHOLE.findall(text))) for text in texts]
    if len(set(decimals)) < len(set(pairs)) or len({pair[0] for pair in pairs}) == 1:
        return list(pairs) if all(len(pair) == 2 for pair in pairs) else list(decimals)
    return list(decimals)


def _are_angles(values: PerView, before: str, after: str) -> bool:
    span = np.ptp(values)
    if not 0 < span <= 720:
        return False
    if _DEGREES.match(after):
        return True
    whole = np.all(values == np.round(values))
    if whole and values.min() >= 0 and np.median(np.diff(np.sort(values))) <= 1:
        return False  # they may just count the files
    return bool(
        span > 40 and (_ANGLE_WORD.search(before) or values.min() < 0 or (not whole and span > 150))
    )


def _warn_of_gap(paths: list[Path]) -> None:
    """Warn of a missing frame, which would silently shift the angle of every later one."""
    numbers = [[int(n) for n in _WHOLE.findall(path.stem)] for path in paths]
    if len(paths) < 3 or len(set(map(len, numbers))) > 1:
        return
    steps = next((s for s in np.diff(np.array(numbers, object), axis=0).T if s.any()), None)
    if steps is not None and (steps > 0).all() and np.median(steps) == 1 < steps.max():
        before, after = (paths[int(steps.argmax()) + k] for k in (0, 1))
        warn(
            f"The numbering in {before.parent} skips from {before.name} to {after.name}. "
            "If views are missing, give the angles (--angles) of those that are there."
        )
