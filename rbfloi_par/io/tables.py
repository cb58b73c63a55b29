"""Points from a text table in any usual dialect."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .columns import FLAG, Roles, given_roles, guessed_roles, named_roles
from .contents import Contents
from .text import plain_exponents

# A spreadsheet's #N/A or #DIV/0! is a damaged number, not a comment.
_MARK = r"(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//|!|```)"
_COMMENT = re.compile(rf'^[ \t"]*{_MARK}.*$|[ \t]+{_MARK}.*$', re.MULTILINE)
_BLANK = re.compile(r"""^[ \t,;|"]+$|^sep=.$""", re.MULTILINE)
_SAMPLE = 2000


@dataclass
class _Dialect:
    separator: str | None  # None is any white space

    def split(self, line: str) -> list[str]:
        if self.separator is None:
            return [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
        return [cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])]


def read_table(text: str, columns: str | None) -> Contents:
    if "\0" in text:
        raise InputError("it is binary, and in none of the supported formats")
    original = text.split("\n", _SAMPLE)[:_SAMPLE]
    text = _BLANK.sub("", _COMMENT.sub("", text))
    if ";" in text[-1000:]:
        text = re.sub(r"(?<=\d) (?=\d{3}\b)", "", text)  # 1 234,5
    lines = list(filter(None, text.split("\n")))
    if not lines:
        raise InputError("it holds no points")
    dialect = _detect_dialect(lines[len(lines) // 2 :][:50])
    lines = plain_exponents(_decimal_points(text, dialect, lines[len(lines) // 2 :][:_SAMPLE])).split("\n")
    sample = [(number, dialect.split(line)) for number, line in enumerate(lines[:_SAMPLE]) if line]
    width = Counter(len(cells) for _, cells in sample[len(sample) // 2 :] or [(0, [""])]).most_common(1)[0][0]
    first, claimed = _first_data_line(sample, width)
    rows = [cells for number, cells in sample if number >= first and len(cells) == width]
    roles = given_roles(columns, width) if columns else _header_roles(original[:first], dialect, width)
    roles = roles or guessed_roles(np.array([[_number(cell) for cell in cells] for cells in rows]))
    contents = _load(lines, first, dialect, roles, width)
    if claimed is not None and claimed > len(contents.points):
        raise InputError(f"its header claims {claimed} points but it holds {len(contents.points)}: it is cut short")
    return contents


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _is_number(cell: str) -> bool:
    return not np.isnan(_number(cell)) or cell.lower() == "nan"


def _detect_dialect(lines: list[str]) -> _Dialect:
    """The separator that yields the most numbers; commas come last because they may be decimal marks."""

    def score(dialect: _Dialect) -> int:
        cells = [cell for line in lines for cell in dialect.split(line)]
        numbers = sum(bool(re.fullmatch(r"[-+]?[\d.,]*\d\.?([eEdD]?[-+]?\d+)?", cell)) for cell in cells)
        return numbers if dialect.separator != "," or numbers < 3 * len(lines) else 3 * len(lines) - 1

    options = [_Dialect(separator) for separator in (";", "|", "\t", None, ",")]
    return max(options, key=score)


def _decimal_points(text: str, dialect: _Dialect, sample: list[str]) -> str:
    """Turn decimal commas into points, and drop the marks between thousands."""
    cells = [cell for line in sample for cell in dialect.split(line) if re.fullmatch(r"[-+.,\deEdD]+", cell)]
    with_comma, with_point = ([cell for cell in cells if mark in cell] for mark in ",.")
    if not with_comma:
        return text
    if dialect.separator == ",":  # such commas stand inside quotes
        text = re.sub(r'"[-+.,\deEdD]+"', lambda cell: cell[0].replace(",", "\1"), text)
    comma = "\1" if dialect.separator == "," else ","
    if not with_point or all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", cell) for cell in with_point):
        return (text.replace(".", "") if with_point else text).replace(comma, ".")
    if all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in with_comma):
        return text.replace(comma, "")
    raise InputError(f"it mixes decimal commas ({with_comma[0]}) and points ({with_point[0]}); save it with one kind")


def _first_data_line(sample: list[tuple[int, list[str]]], width: int) -> tuple[int, int | None]:
    """Where the numbers start, and the count of points if a line before them gives one."""
    typical = Counter(sum(map(_is_number, cells)) for _, cells in sample[len(sample) // 2 :]).most_common(1)
    if not typical or typical[0][0] < 3:
        raise InputError("it is not a table with three or more columns of numbers, nor another supported format")
    claimed = None
    for number, cells in sample:
        filled = [cell for cell in cells if cell]
        numbers = [cell for cell in filled if _is_number(cell)]
        if numbers == [str(column) for column in range(typical[0][0] - (cells[0] == ""))]:
            continue  # the header that pandas writes for unnamed columns
        if len(filled) == 1 and filled[0].isdigit():
            claimed = int(filled[0])
        # A damaged first row must be reported, not skipped as a title.
        if (
            len(numbers) >= 3
            and len(cells) == width
            or sum("." in cell for cell in numbers) >= 2 >= width - len(numbers)
        ):
            return number, claimed
    raise InputError("it holds no points")


def _header_roles(lines: list[str], dialect: _Dialect, width: int) -> Roles | None:
    for line in reversed(lines):
        line = re.sub(r"\s*[(\[].*?[)\]]", "", re.sub(r"^\s*(#|%|//|!)+\s*(\w+:\s)?", "", line))
        splits = [dialect.split(line), re.split(r"[,;\s]+", line.strip())]
        for names in splits:
            if len(names) == width and (roles := named_roles(names)):
                return roles
        if any(named_roles(names) and names[0].lower() != "x" for names in splits if len(names) < width):
            raise InputError(f"its header {line.strip()!r} does not name all {width} columns; name them with {FLAG}")
    return None


def _load(lines: list[str], first: int, dialect: _Dialect, roles: Roles, width: int) -> Contents:
    used = roles.points + roles.normals
    try:
        body = io.StringIO("\n".join(lines[first:]))
        table = np.loadtxt(body, delimiter=dialect.separator, usecols=used, ndmin=2, quotechar='"', comments=None)
        # Without marks between cells, a missing one would shift the rest.
        if (
            dialect.separator is None
            and '"' not in lines[first]
            and len(body.getvalue().split()) != table.shape[0] * width
        ):
            raise ValueError("rows differ in length")
    except ValueError as error:
        for number, line in enumerate(lines[first:], first + 1):
            cells = dialect.split(line)
            if line and (len(cells) != width or not all(_is_number(cells[column]) for column in used)):
                raise InputError(
                    f"line {number} ({line[:80]!r}) is not a row of {width} columns with numbers where the others "
                    "have them; the file may be cut short"
                ) from None
        raise InputError(str(error)) from None
    return Roles([0, 1, 2], [3, 4, 5] if roles.normals else [], roles.note).pick(table)
