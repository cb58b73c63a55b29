"""Text as editors and spreadsheets save it, and blocks of numbers in it."""

import io
import re
import warnings

import chardet
import numpy as np

from .._errors import InputError
from .._types import Array

# Multi-byte code pages are no candidates: a wrong guess of one would join an accent and the digit after it.
_ENCODINGS = "ascii utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252 latin-1"


class NotText(InputError):
    """The bytes are text in no known encoding."""


def decode(data: bytes) -> str:
    """Return the text with plain line ends. A damaged character becomes U+FFFD, which no number can hold."""
    encoding = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS.split())["encoding"]
    if encoding is None:
        raise NotText("it is binary or holds control characters, and is in none of the supported formats")
    return io.TextIOWrapper(io.BytesIO(data), encoding, "replace").read()


def plain_numbers(text: str) -> str:
    """Give typeset numbers an ASCII minus, and ASCII spaces in place of the blank characters around them."""
    text = text.replace("\x1a", "")  # DOS ends a file with it
    if text.isascii():
        return text
    text = re.sub(r"[\u2212\u2013](?=[.,]?\d)", "-", re.sub(r"[\ufeff\u200b]", "", text))
    return re.sub(r"[^\S\0-\x7f]", " ", text)


def plain_exponents(text: str) -> str:
    """Fortran writes 1.0D+00, and 1.0-100 when the exponent needs three digits."""
    text = re.sub(r"[dD](?<=[\d.][dD])(?=[-+]?\d)", "e", text)
    return re.sub(r"([-+])(?<=\.\d{4}[-+]|\d{5}[-+])(?=\d{3}\b(?![.,]\d))", r"e\1", text)


def numbers_in(text: bytes, commas: str = ".") -> Array:
    """All the numbers of a text that holds nothing else."""
    if re.search(rb"[,dD\x1a\x80-\xff]", text):
        text = plain_exponents(plain_numbers(text.decode(errors="replace")).replace(",", commas)).encode()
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
        data = plain_numbers(text).replace(",", commas).encode()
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
