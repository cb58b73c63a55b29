"""Text as editors and spreadsheets save it, and blocks of numbers in it."""

import codecs
import io
import re

import numpy as np

from .._errors import InputError
from .._types import Array

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\u2013": "-"}
_PLAIN |= {"\xa0": " ", "\u202f": " ", "\u201c": '"', "\u201d": '"'}


def decode(data: bytes, partial: bool = False) -> str:
    """Text with plain line ends, spaces and minus signs. Numbers are ASCII, so a wrong code page is harmless."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head[1::2].count(0) > 0.4 * len(head):
        encoding = "utf-16-le"
    elif encoding == "utf-8" and head[::2].count(0) > 0.4 * len(head):
        encoding = "utf-16-be"
    try:
        text = data.decode(encoding, errors="replace" if partial else "strict")
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"its {encoding} text is cut short or damaged") from None
        text = data.decode("cp1252", errors="replace")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    return text


def plain_exponents(text: str) -> str:
    """Fortran writes 1.0D+00, and 1.0-100 when the exponent needs three digits."""
    text = re.sub(r"[dD](?<=[\d.][dD])(?=[-+]?\d)", "e", text)
    return re.sub(r"([-+])(?<=\.\d{4}[-+]|\d{5}[-+])(?=\d{3}\b(?![.,]\d))", r"e\1", text)


def leading_triples(rows: list[str], what: str) -> Array:
    """The first three numbers of each row."""
    if not rows:
        return np.empty((0, 3))
    try:
        text = plain_exponents("\n".join(rows).replace(",", "."))
        table = np.loadtxt(io.StringIO(text), usecols=(0, 1, 2), ndmin=2)
    except ValueError as error:
        raise InputError(f"a {what} does not have three numbers, so the file may be cut short: {error}") from None
    if len(table) != len(rows):
        raise InputError(f"a {what} has no numbers, so the file may be cut short")
    return table
