"""Reading a list of angles from text, as people type it and spreadsheets save it."""

import codecs
import csv
import re
import unicodedata

import numpy as np
from numpy.typing import NDArray

from .._shapes import Series

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_UNIT = re.compile(r"(?<=[\d.])\s*(°|deg(rees?)?\b|rad(ians?)?\b)", re.IGNORECASE)
_UNIT_ONLY = re.compile(r"[(\[]?(°|deg(rees?)?|rad(ians?)?)[)\]]?", re.IGNORECASE)
_ANGLE_HEADING = re.compile(r"angle|theta|θ|phi|omega|tilt|deg|rad(?!i[ou])|°", re.IGNORECASE)
_NOT_A_HEADING = re.compile(r"[+-]?(n/?a|nan|inf(inity)?|[\d.,]+\S?[\d.,]*)", re.IGNORECASE)
_QUOTED_CELL = re.compile(r'(?<![^,;|\t\r\n]) *"(?:[^"]|"")*"(?= *(?:[,;|\t\r\n]|$))')
# A hash opens a comment unless it opens what a spreadsheet shows for a failed formula: #N/A in any
# of its languages, or a word in capitals that ends in ! or ?.
_CELL_ERROR = re.compile(
    r"#(?:(?i:N/?A|N/[BD]|N\.?[DV]\.?|I/T|Н/Д|SAKNAS)|[¡¿]?[^\W\d_a-z][^\sa-z,;\"#]*[!?])"
    r"(?=\s*(?:[,;|\t\"']|$)|\s+[-+#\d])"
)


def parse_angle_text(content: bytes) -> tuple[NDArray, str]:
    """Parse a row, a column or a table of angles.

    Returns:
        The angles, and the words that came with them, which may name their unit.

    Raises:
        ValueError: If the text is not a list of numbers, or can be read in two ways.
    """
    words: list[str] = []
    lines: dict[int, str] = {}
    for number, line in enumerate(_lines(decoded(content)), 1):
        line, comment = _split_off_comment(line)
        if not lines:
            words.append(comment)
        words.extend(match[1] for match in _UNIT.finditer(line))
        line = _UNIT.sub("", line).strip()
        if line.strip("[](),;|\"' \t"):
            lines[number] = line

    if table := _from_named_column(lines):
        return table
    while lines and _is_heading(lines[first := next(iter(lines))]):
        line = lines.pop(first)
        label, _, rest = re.sub("[:=,;\t]", ":", line, count=1).partition(":")
        if not lines and rest and not _is_heading(rest):  # a row that begins with its name
            line, lines[first] = label, rest
        words.append(line)
    if not lines:
        raise ValueError("it holds no numbers")

    commas_split = _commas_split(list(lines.values()))
    rows = [_numbers(line, number, commas_split) for number, line in lines.items()]
    if len(rows) == 1 or max(map(len, rows)) == 1:
        return np.concatenate(rows), " ".join(words)
    return _from_unnamed_table(rows), " ".join(words)


def _lines(text: str) -> list[str]:
    """Split at the line breaks, but not at those in a quoted cell, whose row stays one line.

    Empty lines take their place after that row, so that the numbers of later lines hold.
    """

    def flattened(cell: re.Match[str]) -> str:
        words = cell[0] if _CELL_ERROR.search(cell[0]) else cell[0].replace("#", " ")
        return "\0".join(words.splitlines())

    lines = []
    for row in _QUOTED_CELL.sub(flattened, text).splitlines():
        lines += [row.replace("\0", " "), *[""] * row.count("\0")]
    return lines


def _split_off_comment(line: str) -> tuple[str, str]:
    for hash_sign in re.finditer("#", line):
        if not _CELL_ERROR.match(line, hash_sign.start()):
            return line[: hash_sign.start()], line[hash_sign.end() :]
    return line, ""


def decoded(content: bytes) -> str:
    """Return text in any encoding, with its digits, spaces and minus signs made plain."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:4]:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # every code page agrees on the digits
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    return re.sub("[\ufeff\u200b\x1a]", "", re.sub("[−–]", "-", text))


def _from_named_column(lines: dict[int, str]) -> tuple[NDArray, str] | None:
    """Read a table in which one heading names the angles. Its other columns may hold anything."""
    numbers, texts = list(lines), list(lines.values())
    for start, heading in enumerate(texts[:-1]):
        if not _is_heading(heading):
            break
        for delimiter in ";\t|, ":
            names, *rows = (_cells(text, delimiter) for text in texts[start:])
            named = [k for k, name in enumerate(names) if _ANGLE_HEADING.search(name)]
            if len(names) < 2 or len(named) != 1 or any(len(row) != len(names) for row in rows):
                continue
            if any(_UNIT_ONLY.fullmatch(name) for name in names):
                continue  # "angle, degrees" heads one column, which has decimal commas
            cells = {
                n: row[named[0]].strip() for n, row in zip(numbers[start + 1 :], rows, strict=True)
            }
            unit = cells.pop(numbers[start + 1]) if _UNIT_ONLY.fullmatch(rows[0][named[0]]) else ""
            values = [_number(cell, number) for number, cell in cells.items()]
            return np.array(values), f"{names[named[0]]} {unit}"
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _fields(line: str) -> list[str]:
    """Split at everything but a comma between digits, which may be a decimal comma."""
    return [field for field in re.split(r"(?:[\s;|\[\]\"']|,(?!\d)|(?<!\d),)+", line) if field]


def _is_heading(line: str) -> bool:
    fields = _fields(line)
    # A first value that is mistyped must be reported, not skipped.
    return (
        bool(fields)
        and not _CELL_ERROR.search(line)
        and not all(_NOT_A_HEADING.fullmatch(field) for field in fields)
        and (not _NUMBER.match(fields[0].lstrip("(")) or re.search(r"[^\W\d]{3}", line) is not None)
    )


def _commas_split(lines: list[str]) -> bool:
    """Tell whether a comma between digits separates two numbers or marks the decimals of one."""
    fields = [field for line in lines for field in _fields(line) if "," in field]
    text = "\n".join(lines)
    if any(field.count(",") > 1 or "." in field for field in fields):
        return True
    if not fields or any(len(_fields(line)) > 1 for line in lines) or re.search("[\"';]", text):
        return False
    if "." in text or len(lines) == 1:
        return True
    # What is left is a column of values like 3,25: decimals, or a table of whole numbers.
    pairs = [field.split(",") for field in fields]
    if len(pairs) < len(lines) or any(re.match(r"0\d", right) for _, right in pairs):
        return False
    if all(_NUMBER.fullmatch(part) for pair in pairs for part in pair):
        left, right = np.array(pairs, float).T
        if (_counts(left) and len(set(right)) == len(right)) or _counts(right):
            raise ValueError(
                f"'{fields[-1]}' may be one number with a decimal comma or two columns. "
                "Use decimal points, or add a header such as 'view,angle'"
            )
    return False


def _numbers(line: str, number: int, commas_split: bool) -> list[float]:
    fields = _fields(line.replace(",", " ") if commas_split else line)
    return [_number(field, number) for field in fields]


def _number(field: str, line: int) -> float:
    if not _NUMBER.fullmatch(field):
        raise ValueError(f"{field[:30]!r} on line {line} is not a number")
    return float(field.replace(",", "."))


def _counts(column: Series) -> bool:
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _from_unnamed_table(rows: list[list[float]]) -> NDArray:
    if all(len(row) == 2 for row in rows) and _counts(np.array(rows)[:, 0]):
        return np.array(rows)[:, 1]
    values = np.concatenate(rows)
    if np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0):  # one row, wrapped
        return values
    raise ValueError("it has several columns. Head the one that holds the angles 'angle'")
