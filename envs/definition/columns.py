"""Columns of numbers, from a .npy file or from text as programs and spreadsheets write it."""

from __future__ import annotations

import csv
import io
import math
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rl_rare.envs.arrays import Array, Indices
from rl_rare.envs.errors import InputError
from rl_rare.envs.text import decode, plain, quoted

MAX_ROWS = 4_000_000
_COMMENT = re.compile(r"\s*($|[@&%!]|//|#(?!N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?))")  # or a blank
_SEPARATORS = (";", "|", "\t", ",", " ")  # on a tie the first wins: 1,5;2 has a decimal comma
_MISSING = {"", "na", "n/a", "#n/a", "#num!", "#div/0!", "null", "none", "nan(ind)", "-nan(ind)"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # 1,250 may be 1.25 or 1250
_SAMPLE = 200  # lines from which the layout is judged


@dataclass
class Columns:
    values: Array  # (rows, columns), with NaN in empty cells
    lines: Indices | None = None  # of each row in a text file
    names: dict[str, int] = field(default_factory=dict)  # the columns that a header names
    settings: dict[str, str] = field(default_factory=dict)  # PLUMED's "#! SET name value"

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"


def read_columns(data: bytes) -> Columns:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("this is a workbook or an archive. Save it as CSV, text or .npy")
    columns = _from_npy(data) if data.startswith(b"\x93NUMPY") else _from_text(decode(data))
    if len(columns.values) > MAX_ROWS:
        raise InputError(f"it has {len(columns.values):,} rows; the limit is {MAX_ROWS:,}")
    return columns


def _from_npy(data: bytes) -> Columns:
    try:
        values = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # a broken header can raise nearly anything
        raise InputError("the .npy file is cut off, or holds objects and not numbers") from None
    names = values.dtype.names or ()
    if names and values.ndim == 1:
        values = np.column_stack([values[name] for name in names])
    if values.dtype.kind not in "fiu" or values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"expected real numbers in rows and columns, not {values.dtype} of shape {values.shape}"
        )
    rows = values.astype(np.float64).reshape(len(values), -1)
    return Columns(rows, names={name: k for k, name in enumerate(names)})


def _from_text(text: str) -> Columns:
    lines = text.replace("\ufeff", "").replace("\x1a", "").replace("\r\r\n", "\n").splitlines()
    kept = [n for n, line in enumerate(lines) if not _COMMENT.match(line)]
    sample = [lines[n] for n in kept[:: len(kept) // _SAMPLE + 1]]
    separator = max(_SEPARATORS, key=lambda each: sum(w > 1 for w in _widths(sample, each)))
    if max(_widths(sample, separator), default=0) <= 1:
        separator = " "
    widths = Counter(_widths(sample, separator))
    if not widths:
        example = f". A line such as {quoted(sample[-1])} has other things too" if sample else ""
        raise InputError(f"it holds no rows of numbers{example}")
    width, commas = widths.most_common(1)[0][0], dict[bool, str]()
    numbers, found = array("d"), list[int]()
    for n in kept[_headings([lines[n] for n in kept[:_SAMPLE]], separator, width) :]:
        cells = _cells(lines[n], separator)
        try:
            row = list(map(float, cells))
        except ValueError:
            if not "".join(cells).strip():
                continue
            row = _unusual_row(cells, n + 1, commas)
        if len(row) != width:
            raise InputError(
                f"line {n + 1} has {len(row)} column(s) where the others have {width}. The file is "
                "ragged, or was cut off"
            )
        numbers.extend(row)
        found.append(n)
    if commas and (False not in commas or any("." in lines[n].split("#")[0] for n in found)):
        raise InputError(
            f"{next(iter(commas.values()))} may have a decimal comma or a separator of thousands. "
            "Write all numbers with a decimal point, and no such separators"
        )
    values = np.frombuffer(numbers).reshape(-1, width)
    return _named(values, np.array(found) + 1, lines, separator)


def _cells(line: str, separator: str) -> list[str]:
    if "#" in line:
        line = re.sub(r"\s#(\s.*|[a-z].*)?$", "", line)
    if '"' in line:
        line = line[: csv.field_size_limit()].replace("\0", "")
        line = line.strip() if separator == " " else line
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return line.split() if separator == " " else line.split(separator)


def _number(cell: str) -> float | None:
    """Also with a decimal comma, a typographic minus, or Fortran's D for the exponent."""
    text = plain(cell[:100]).strip().lower()
    try:
        return float(text.replace(",", ".").replace("d", "e").replace("∞", "inf"))
    except ValueError:
        return math.nan if text in _MISSING else None


def _widths(lines: list[str], separator: str) -> Iterator[int]:
    """Of the lines that are all numbers, if they are split in this way."""
    for cells in (_cells(line, separator) for line in lines):
        if "".join(cells).strip() and None not in map(_number, cells):
            yield len(cells)


def _headings(lines: list[str], separator: str, width: int) -> int:
    """How many lines are titles and headers. A first row with a mistake in it is not one."""
    count = 0
    for n, line in enumerate(lines):
        cells = _cells(line, separator)
        numbers = [_number(cell) for cell in cells if cell.strip()]
        if numbers and None not in numbers:
            break
        if numbers and (len(cells) != width or set(numbers) == {None}):
            count = n + 1
    return count


def _unusual_row(cells: list[str], line: int, commas: dict[bool, str]) -> list[float]:
    """Notes in `commas` a number with a comma that may group thousands, and one that cannot."""
    row = []
    for cell in cells:
        if (number := _number(cell)) is None:
            raise InputError(
                f"line {line}: {quoted(cell.strip())} is not a number. Begin a comment with #, and "
                "leave out units and separators of thousands"
            )
        if "," in cell and False not in commas:
            commas.setdefault(
                bool(_GROUPED.fullmatch(cell.strip())), f"line {line}: {cell.strip()}"
            )
        row.append(number)
    return row


def _named(values: Array, lines: Indices, text: list[str], separator: str) -> Columns:
    """With the names in the lines above them, and without a spreadsheet's margins and index."""
    names: dict[str, int] = {}
    settings: dict[str, str] = {}
    used, labelled = np.asarray(~np.isnan(values).all(0)), np.zeros(values.shape[1], bool)
    used |= [bool(cell.strip()) for cell in _cells(text[lines[0] - 1], separator)]
    for line in text[: lines[0] - 1][-_SAMPLE:]:
        if setting := re.match(r"#!\s*SET\s+(\S+)\s+(\S+)", line):
            settings[setting[1]] = setting[2]
        elif legend := re.match(r'@\s*s(\d{1,4})\s+legend\s+"(.*)"', line):
            names[legend[2]] = int(legend[1]) + 1
        elif not line.startswith("@"):
            cells = _cells(re.sub(r"^#!\s*FIELDS|^[#%]+", "", line), separator)
            if len(cells) != len(used):
                cells = " ".join(cells).split() if line.startswith("#") else []
            cells = [plain(cell).strip() for cell in cells]
            if len(cells) == len(used) and any(cells[1:] or cells):
                names |= {cell: k for k, cell in reversed(list(enumerate(cells))) if cell}
                labelled = np.array(list(map(bool, cells)))
                first = values[:, 0]
                if cells[0] in ("", "Unnamed: 0") and (first == first.round()).all():
                    used[0] = labelled[0] = False
    used |= labelled
    numbers = {int(old): new for new, old in enumerate(np.flatnonzero(used))}
    names = {name: numbers[k] for name, k in names.items() if k in numbers}
    return Columns(values[:, used], lines, names, settings)
