"""Seeded scans from exact line integrals, with the faults of measured ones, and a check of each.

Every draw holds what it takes to tell its geometry. So an object wider than the detector is
scanned over a half turn or more, and a file of less than a half turn states its angles.
"""

import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from scico_mpadmm import ct
from scico_mpadmm.ct._volume.plan import check_volume_settings, make_plan
from scico_mpadmm.ct._volume.source import Source

OBJECTS = "plain", "small", "wide", "hollow", "layered", "negative"
#: Scans that are easily misjudged. The last two are right only if they are warned of.
TRAPS = "round and wide", "offset fan", "shifted stage", "bright", "unstated fan", "wrong angles"
Ellipse = tuple[float, float, float, float, float, float]  # x, y, a, b, turn, attenuation


@dataclass(frozen=True)
class Draw:
    """A scan as its file holds it, and the truth about it. `distance` is infinite if parallel."""

    kind: str
    stored: np.ndarray
    angles: np.ndarray
    states_angles: bool
    center: float
    counts: bool
    distance: float
    direction: int
    shift: float = 0.0  # bins from the ray that meets the detector squarely to the axis
    warning: str = ""  # words that must be in one


def grains(rng: np.random.Generator, count: int, reach: float, sizes: tuple) -> list[Ellipse]:
    found = []
    for _ in range(count):
        a, b = rng.uniform(*sizes, 2)
        place = rng.uniform(0.3, 1) * (reach - max(a, b)) * np.exp(2j * np.pi * rng.random())
        found.append((place.real, place.imag, a, b, rng.uniform(0, np.pi), rng.uniform(0.5, 2)))
    return found


def _shell(radius: float, wall: float, value: float) -> list[Ellipse]:
    return [(0, 0, radius, radius, 0, value), (0, 0, radius - wall, radius - wall, 0, -value)]


def _object(rng: np.random.Generator, kind: str, room: float, bins: int) -> list[Ellipse]:
    """Return an object that, unless it is wide, stays within `room` of the axis."""
    if kind == "small":
        return grains(rng, rng.integers(1, 4), 0.8 * room, (2, 5))
    radius = rng.uniform(0.6, 1.1) * bins if kind == "wide" else rng.uniform(0.5, 0.9) * room
    inclusions = grains(rng, 12 if kind == "wide" else 3, 0.8 * radius, (2, 2 + radius / 6))
    if kind == "hollow":
        return _shell(radius, rng.uniform(0.05, 0.15) * radius, 2) + inclusions
    if kind == "layered":
        pitch = rng.uniform(4, 8)
        layers = [_shell(r, pitch / 2, 1) for r in np.arange(radius, pitch, -pitch)]
        return sum(layers, inclusions)
    return grains(rng, 1, radius, (0.7 * radius, 0.95 * radius)) + inclusions


def line_integrals(
    shapes: list[Ellipse],
    angles: np.ndarray,
    bins: int,
    center: float,
    distance: float,
    shift: float = 0.0,
) -> np.ndarray:
    hit = (np.arange(4 * bins) - 1.5) / 4 - center
    fan_angle = np.arctan((hit + shift) / distance)
    line, normal = hit * np.cos(fan_angle), angles[:, None] - fan_angle
    total = 0.0
    for x, y, a, b, turn, value in shapes:
        width2 = (a * np.cos(normal - turn)) ** 2 + (b * np.sin(normal - turn)) ** 2
        chord2 = width2 - (line - x * np.cos(normal) - y * np.sin(normal)) ** 2
        total = total + 2 * value * a * b * np.sqrt(np.maximum(chord2, 0)) / width2
    return np.reshape(total, (len(angles), bins, 4)).mean(axis=2)


def _angles(rng: np.random.Generator, kind: str) -> tuple[np.ndarray, float]:
    ranges = [rng.uniform(120, 175), 180, rng.uniform(190, 350), 360, rng.uniform(370, 720), 720]
    shares = np.array([0 if kind == "wide" else 0.2, 0.3, 0.15, 0.25, 0.05, 0.05])
    degrees = rng.choice(ranges, p=shares / shares.sum())
    views = int(degrees / 2 ** rng.uniform(-1, 2.3))
    return np.deg2rad(np.linspace(0, degrees, views, endpoint=rng.random() < 0.4)), degrees


def _as_counts(rng: np.random.Generator, integrals: np.ndarray, border: int) -> np.ndarray:
    views, bins = integrals.shape
    beam = np.full(integrals.shape, 10 ** rng.uniform(3.3, 4.6))
    shade = rng.uniform(0.01, 0.15)
    beam[:, :border] *= shade
    beam[:, bins - border :] *= shade
    if rng.random() < 0.25:
        beam[rng.integers(views, size=rng.integers(1, 4))] *= 0.002  # the beam was off
    return rng.poisson(beam * np.exp(-integrals)).astype(np.uint16)


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    kind = OBJECTS[seed % len(OBJECTS)]
    bins = int(rng.integers(96, 400))
    angles, degrees = _angles(rng, kind)
    counts = kind != "negative" and rng.random() < 0.6
    border = int(rng.uniform(0.02, 0.07) * bins) if counts and rng.random() < 0.4 else 0
    lit = bins - 2 * border
    is_half_acquisition = kind == "wide" and degrees >= 360 and rng.random() < 0.5
    from_end = lit * (rng.uniform(0.04, 0.25) if is_half_acquisition else rng.uniform(0.3, 0.5))
    center = border + (from_end if rng.random() < 0.5 else lit - 1 - from_end)
    is_fan = degrees >= 220 and rng.random() < 0.2
    distance = rng.uniform(2.5, 6) * bins if is_fan else np.inf
    direction = int(rng.choice([-1, 1])) if is_fan else 1

    shapes = _object(rng, kind, from_end, bins)
    start = rng.uniform(0, 2 * np.pi)
    integrals = line_integrals(shapes, direction * angles + start, bins, center, distance)
    peak = rng.uniform(0.2, 0.6) if kind == "small" else rng.uniform(0.5, 2.5)
    integrals *= (-peak if kind == "negative" else peak) / integrals.max()
    if rng.random() < 0.5:
        striped = rng.random(bins) < rng.choice([0.15, 1])
        integrals += rng.uniform(0.005, 0.04) * rng.normal(size=bins) * striped
    if counts:
        stored = _as_counts(rng, integrals, border)
    else:
        stored = integrals + rng.uniform(0.002, 0.02) * rng.normal(size=integrals.shape)
    states_angles = degrees < 180 or is_fan or rng.random() < 0.5
    return Draw(kind, stored, angles, states_angles, center, counts, distance, direction)


def trap(seed: int) -> Draw:
    """Draw a scan of one of the `TRAPS`, with its angles."""
    rng = np.random.default_rng(seed)
    kind = TRAPS[seed % len(TRAPS)]
    bins = int(rng.integers(96, 400))
    is_fan = "fan" in kind or kind == "shifted stage"
    degrees = 360 if is_fan else 180 if kind == "round and wide" else rng.choice([180, 360])
    views = int(degrees / 2 ** rng.uniform(-1, 2))
    angles = np.deg2rad(np.arange(views) * degrees / views)
    from_end = bins * (rng.uniform(0.08, 0.25) if kind == "offset fan" else rng.uniform(0.38, 0.5))
    center = from_end if rng.random() < 0.5 else bins - 1 - from_end
    distance = rng.uniform(1.8, 4) * bins if is_fan else np.inf
    shift = rng.uniform(-0.25, 0.25) * distance if kind == "shifted stage" else 0.0
    direction = int(rng.choice([-1, 1])) if is_fan else 1

    if kind in ("round and wide", "offset fan"):  # whose body is symmetric, and so tells nothing
        radius = bins * (rng.uniform(0.55, 0.7) if is_fan else rng.uniform(0.6, 1.1))
        body = 0, 0, radius, radius * (rng.uniform(0.75, 1) if is_fan else 1), 0, 0.4
        shapes = [body, *grains(rng, rng.integers(3, 7), 0.4 * bins, (3, 0.15 * bins))]
    else:
        shapes = _object(rng, "plain", from_end, bins)
    turned = direction * angles + rng.uniform(0, 2 * np.pi)
    integrals = line_integrals(shapes, turned, bins, center, distance, shift)
    integrals *= rng.uniform(0.5, 2.5) / integrals.max()
    if kind == "bright":  # as in fluorescence, or in an electron microscope's dark field
        stored = rng.poisson(rng.uniform(20, 600) * (1 + rng.uniform(8, 30) * integrals))
    else:
        stored = _as_counts(rng, integrals, border=0)
    scan = Draw(kind, stored, angles, True, center, kind != "bright", distance, direction, shift)
    if kind == "unstated fan":
        return replace(scan, distance=np.inf, warning="show a fan")
    if kind == "wrong angles":
        factor = rng.choice([0.5, 0.75] if degrees == 360 else [2, 1.2])
        return replace(scan, angles=factor * angles, warning="but the views show")
    return scan


def check(scan: Draw) -> tuple[list[str], list[str]]:
    """Infer as the command does. Return what came out wrong, and the warnings and errors."""
    options = {"center": "auto"}
    if np.isfinite(scan.distance):
        options |= {"source_distance": scan.distance, "detector_distance": scan.distance}
        options["axis_offset"] = scan.shift
    arrays = {"angles_rad": scan.angles} if scan.states_angles else {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.savez(Path(folder, "scan.npz"), sinogram=scan.stored, **arrays)
        try:
            read = ct.load_scan(Path(folder, "scan.npz"), view_axis=0)
            source = Source(read, chunk_size=1)
            checked = check_volume_settings(options, source)
            settings = make_plan(source, read.angles, checked, None, None).settings
        except ValueError as error:
            return ["refused"], [str(error)]
    said = [str(w.message) for w in caught]
    faults = {
        "values": read.notes[2].startswith("Values: counts") != scan.counts,
        "range": abs(read.angles[-1] - scan.angles[-1]) > 1.05 * scan.angles[1],
        "axis": abs(settings.center - scan.center) > 1,
        "direction": settings.is_fan and settings.direction != scan.direction,
    }
    if scan.warning:
        faults = {"no fitting warning": not any(scan.warning in words for words in said)}
    return [name for name, wrong in faults.items() if wrong], said
