"""Points from a text table in any usual dialect."""

import contextlib
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .._types import Array
from .columns import FLAG, Roles, given_roles, guessed_roles, has_axes, named_roles, one_frame, roles_under
from .contents import Contents, Hints
from .text import numbers_in, plain_exponents, plain_numbers

# A spreadsheet's #N/A or #DIV/0! is a damaged number, not a comment.
_MARK = r"(?:#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)|%|//|!|```)"
_COMMENT = re.compile(rf'^[ \t"]*{_MARK}.*$|[ \t]+{_MARK}.*$', re.MULTILINE)
_BLANK = re.compile(r"""^[ \t,;|"]+$|^sep=.$""", re.MULTILINE)
_SAMPLE = 2000
_MISSING = ("", "NA", "N/A", "n/a", "#N/A")
_HIDDEN = "\2"  # stands for a # that starts no comment


@dataclass
class _Dialect:
    separator: str | None  # None is any white space

    def split(self, line: str) -> list[str]:
        if self.separator is None:
            return [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
        return [cell.strip() for cell in next(csv.reader([line], delimiter=self.separator, skipinitialspace=True), [])]


def read_table(text: str, hints: Hints) -> Contents:
    if "\0" in text:
        raise InputError("it is binary, and in none of the supported formats")
    text = plain_numbers(text)
    original = text.split("\n", _SAMPLE)[:_SAMPLE]
    text = _BLANK.sub("", _COMMENT.sub("", _with_marked_labels_hidden(text)))
    if ";" in text[-1000:]:
        text = re.sub(r"(?<=\d) (?=\d{3}\b)", "", text)  # 1 234,5
    lines = list(filter(None, text.split("\n")))
    if not lines:
        raise InputError("it holds no points")
    dialect = _detect_dialect(lines[len(lines) // 2 :][:50])
    lines = plain_exponents(_decimal_points(text, dialect, lines[len(lines) // 2 :][:_SAMPLE], hints.decimal)).split(
        "\n"
    )
    sample = [(number, dialect.split(line)) for number, line in enumerate(lines[:_SAMPLE]) if line]
    width = Counter(len(cells) for _, cells in sample[len(sample) // 2 :] or [(0, [""])]).most_common(1)[0][0]
    first, claimed = _first_data_line(sample, width)
    rows = [cells for number, cells in sample if number >= first and len(cells) == width]
    values = np.array([[_number(cell) for cell in cells] for cells in rows])
    roles = given_roles(hints.columns, width) if hints.columns else _header_roles(original[:first], dialect, values)
    contents = _load(lines, first, dialect, roles or guessed_roles(values), width)
    if claimed is not None and claimed > len(contents.points):
        raise InputError(f"its header claims {claimed} points but it holds {len(contents.points)}: it is cut short")
    return one_frame(contents, hints.frame)


def read_columns(text: str, decimal: str | None) -> Array:
    """Any number of columns of numbers, perhaps under a header, or beside the index that pandas writes."""
    lines = [line for line in _COMMENT.sub("", plain_numbers(text)).split("\n") if line.strip()]
    if "\0" in text or not lines:
        raise InputError("it is not text with values, nor GIFTI, FreeSurfer, MGH, NIfTI or NPY")
    sample = lines[len(lines) // 2 :][:_SAMPLE]
    dialect = _Dialect(next((mark for mark in ";|\t" if mark in sample[0]), None))
    if dialect.separator is None and "," in sample[0] and not _has_decimal_commas(sample, decimal):
        dialect = _Dialect(",")
    lines = plain_exponents(_decimal_points("\n".join(lines), dialect, sample, decimal)).split("\n")
    heads = [dialect.split(line) for line in lines[:20]]
    first = next((n for n, cells in enumerate(heads) if all(_is_number(c) or c in _MISSING for c in cells)), None)
    if first is None:
        raise InputError("it has no row that holds numbers alone")
    first += first == 0 and len(heads[0]) > 1 and heads[0][:2] == ["", "0"]  # pandas numbers unnamed columns
    has_index = first > 0 and len(heads[first - 1]) > 1 and heads[first - 1][0] == ""
    cells = np.loadtxt(lines[first:], str, comments=None, delimiter=dialect.separator, ndmin=2, quotechar='"')
    cells = np.char.strip(cells[:, has_index:])
    cells = cells[:, :-1] if (cells[:, -1] == "").all() else cells
    return numbers_in(" ".join(np.where(np.isin(cells, _MISSING), "nan", cells).flat).encode()).reshape(cells.shape)


def _has_decimal_commas(lines: list[str], decimal: str | None) -> bool:
    """Or else commas between columns. Only a fraction starts with a zero, and only a column with a sign."""
    cells = " ".join(lines).split()
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?|nan|na", cell, re.IGNORECASE) for cell in cells):
        return False
    if decimal or any(re.search(r",0\d|^-0,", cell) for cell in cells):
        return decimal != "."
    raise InputError(
        f"the comma in {cells[0]} may mark decimals or part two columns; give decimal=',' or decimal='.' to say which"
    )


def _with_marked_labels_hidden(text: str) -> str:
    """In a column of labels, a leading # is part of the label. Before a number, it puts the row out of use."""
    row = r"""[ \t"]*(?:[,;|\t ][ \t"]*[-+]?\.?\d[^,;|\s]*){3}"""
    marked = re.compile(rf"""^("?)#(?=[^,;|\s"]+{row})""", re.MULTILINE)
    if not marked.search(text):
        return text
    plain = re.findall(rf"""^"?([^#,;|\s"]+){row}""", text[-100_000:], re.MULTILINE)
    is_named = re.search(r"^#[^\n]*\n(?:#[^\n]*\n){12}", text, re.MULTILINE) and not re.search(
        r"^[ \t]*[-+.\d]", text, re.MULTILINE
    )
    has_labels = not any(map(_is_number, plain)) if plain else is_named
    return marked.sub(rf"\1{_HIDDEN}", text) if has_labels else text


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


def _decimal_points(text: str, dialect: _Dialect, sample: list[str], decimal: str | None) -> str:
    """Turn decimal commas into points, and drop the marks between thousands."""
    cells = [cell for line in sample for cell in dialect.split(line) if re.fullmatch(r"[-+.,\deEdD]+", cell)]
    with_comma, with_point = ([cell for cell in cells if mark in cell] for mark in ",.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    if not with_comma:
        return text.replace(".", "") if decimal == "," else text
    if dialect.separator == ",":  # such commas stand inside quotes
        text = re.sub(r'"[-+.,\deEdD]+"', lambda cell: cell[0].replace(",", "\1"), text)
    comma = "\1" if dialect.separator == "," else ","
    are_grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", cell) for cell in with_comma)
    is_open = are_grouped and not with_point and all(cell.count(",") == 1 for cell in with_comma)
    if decimal is None and is_open and dialect.separator not in (";", None):
        raise InputError(
            f"the comma in {with_comma[0]} may mark decimals or thousands; say which is the decimal mark with "
            "--decimal , or --decimal . (decimal= in Python)"
        )
    if decimal == "." or (decimal is None and are_grouped and any(cell.count(",") > 1 for cell in with_comma)):
        return text.replace(comma, "")
    if (
        decimal
        or not with_point
        or all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", cell) for cell in with_point)
    ):
        return (text.replace(".", "") if with_point else text).replace(comma, ".")
    if are_grouped:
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


def _header_roles(lines: list[str], dialect: _Dialect, values: Array) -> Roles | None:
    width = values.shape[1]
    unknown = None
    for line in reversed(lines):
        is_header = unknown is None and line.strip() and not _COMMENT.match(line)
        line = re.sub(r"\s*[(\[].*?[)\]]", "", re.sub(r"^\s*(#|%|//|!)+\s*(\w+:\s)?", "", line))
        splits = [dialect.split(line), re.split(r"[,;\s]+", line.strip())]
        for names in splits:
            if len(names) == width and (roles := named_roles(names)):
                return roles
        if any(named_roles(names) and names[0].lower() != "x" for names in splits if len(names) < width):
            raise InputError(f"its header {line.strip()!r} does not name all {width} columns; name them with {FLAG}")
        names = splits[0]
        if (
            unknown is None
            and len(names) == width
            and not any(map(_is_number, names))
            and (is_header or has_axes(names))
        ):
            unknown = names
    return None if unknown is None else roles_under(unknown, values)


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
    contents = Roles([0, 1, 2], [3, 4, 5] if roles.normals else [], roles.note).pick(table)
    for column, name in roles.extra(width).items():
        if (values := _column(body, dialect, column)) is not None:
            contents.data[name] = values
    return contents


def _column(body: io.StringIO, dialect: _Dialect, column: int) -> Array | None:
    """Whole numbers, numbers with NaN for blanks, or text. None if it is empty, or some rows lack it."""

    def load(kind: type) -> Array:
        body.seek(0)
        return np.loadtxt(
            body, kind, comments=None, delimiter=dialect.separator, usecols=column, ndmin=1, quotechar='"'
        )

    with contextlib.suppress(ValueError):
        values = load(float)
        return values.astype(np.int64) if (abs(values) < 2**53).all() and (values % 1 == 0).all() else values
    try:
        words, which = np.unique(np.char.strip(load(object).astype(str)), return_inverse=True)
    except ValueError:
        return None
    if not any(words):
        return None
    if all(_is_number(word) or word in _MISSING for word in words):
        return np.array([_number(word) for word in words])[which]
    return np.asarray(np.char.replace(words, _HIDDEN, "#")[which])
