"""Scans as laboratory scanners write them, from exact line integrals."""

import struct

import numpy as np
import tifffile

_SECTOR = 4096
_END, _FREE, _OF_TABLE = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD


def write_frames(folder, pattern, views, white, first=0):
    """Write line integrals of (rows, views, bins) as a TIFF of counts for each view."""
    folder.mkdir(exist_ok=True)
    for index, frame in enumerate(np.swapaxes(views, 0, 1), first):
        tifffile.imwrite(
            folder / pattern.format(index), np.rint(white * np.exp(-frame)).astype("u2")
        )


def write_keys(path, sections, encoding="ascii"):
    lines = []
    for name, values in sections.items():
        lines += [f"[{name}]", *(f"{key}={value}" for key, value in values.items())]
    path.write_bytes("\r\n".join(lines).encode(encoding))
    return path


def write_ole(path, streams):
    """Write a compound file of version 4. Each stream is padded, so that none counts as small."""
    sectors, table = [b""], [_OF_TABLE]
    entries = {"": ["Root Entry", 5, _FREE, _FREE, _END, 0]}  # kind, sibling, child, start, size

    def stored(content):
        start = len(sectors)
        sectors.extend(content[at : at + _SECTOR] for at in range(0, len(content), _SECTOR))
        table.extend([*range(start + 1, len(sectors)), _END])
        return start

    for name, values in streams.items():
        parts = name.split("/")
        for depth in range(1, len(parts) + 1):
            own, parent = "/".join(parts[:depth]), entries["/".join(parts[: depth - 1])]
            if own not in entries:
                entries[own] = [parts[depth - 1], 1, parent[3], _FREE, 0, 0]
                parent[3] = len(entries) - 1
        content = np.asarray(values).tobytes().ljust(_SECTOR, b"\0")
        entries[name][1], entries[name][4:] = 2, (stored(content), len(content))
    directory = b"".join(
        struct.pack("<64sHBB", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1)
        + struct.pack("<III36xIQ", _FREE, sibling, child, start, size)
        for name, kind, sibling, child, start, size in entries.values()
    )
    first = stored(directory)
    sectors[0] = np.array(table, "<u4").tobytes().ljust(_SECTOR, b"\xff")
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 0x3E, 4, 0xFFFE, 12, 6)
    header += struct.pack("<10I", len(sectors) - first, 1, first, 0, _SECTOR, _END, 0, _END, 0, 0)
    parts = header.ljust(512, b"\xff"), *sectors
    path.write_bytes(b"".join(part.ljust(_SECTOR, b"\0") for part in parts))
    return path
