"""Text as editors and spreadsheets save it, and blocks of numbers in it."""

import codecs
import re
import warnings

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
    head = data[:400] if 0 in data[:2] else b""  # binary data after a plain header is no UTF-16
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


def numbers_in(text: bytes, commas: str = ".") -> Array:
    """All the numbers of a text that holds nothing else."""
    if re.search(rb"[,dD]", text):
        text = plain_exponents(text.decode().replace(",", commas)).encode()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
        except (DeprecationWarning, ValueError):
            odd = re.search(rb"(?i)(?<!\S)(?![-+]?(nan|inf|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)(\s|$))\S+", text)
            word = odd[0][:40].decode(errors="replace") if odd else ""
            raise InputError(
                f"{word!r} stands where a number belongs, so the file may be cut short or damaged"
            ) from None


class Lines:
    """The numbers of a text, and where in them each line that is not blank starts."""

    def __init__(self, text: str, commas: str = ".") -> None:
        data = text.replace(",", commas).encode()
        self.values = numbers_in(data)
        letters = np.frombuffer(b" " + data, np.uint8)
        words = np.flatnonzero((letters[1:] > 32) & (letters[:-1] <= 32))
        if len(words) != len(self.values):
            raise InputError("some of its numbers run into one another, so the file may be damaged")
        self.starts = np.unique(np.r_[0, np.searchsorted(words, np.flatnonzero(letters == 10)), len(words)])
        self.sizes = np.diff(self.starts)

    def __len__(self) -> int:
        return len(self.sizes)

    def table(self, first: int, count: int, width: int, what: str) -> Array:
        """The first `width` numbers of `count` lines."""
        if first + count > len(self) or (self.sizes[first : first + count] < width).any():
            raise InputError(f"a {what} does not have {width} numbers, so the file may be cut short")
        return np.asarray(self.values[self.starts[first : first + count, None] + np.arange(width)])
