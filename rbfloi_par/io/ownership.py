"""Telling the files that we have written from a user's own, which are never replaced unasked."""

import os
from collections.abc import Iterable
from pathlib import Path

from .._errors import InputError
from .results import SURFACE
from .versioned import open_hdf5

MARK = "Written by rbfloi_par"  # stands near the start or the end of each of our files that is not HDF5
_REACH = 4096


def _format_version(path: Path) -> int:
    """Zero for any file but one of our HDF5 files."""
    try:
        with open_hdf5(path) as file:
            return int(file.attrs.get("format_version", 0))
    except OSError:
        return 0


def is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        head = file.read(_REACH)
        file.seek(max(file.seek(0, os.SEEK_END) - _REACH, 0))
        return MARK.encode() in head + file.read() or _format_version(path) > 0


def refuse_to_replace(paths: Iterable[Path], why: str = "rbfloi_par did not write it") -> None:
    """Raise if any of these files exists. An empty one has nothing to lose."""
    for path in paths:
        if path.exists() and path.stat().st_size:
            raise InputError(
                f"{path} would be replaced, and {why}: choose another output, or pass --overwrite (overwrite=True in "
                "Python)"
            )


def refuse_foreign(paths: Iterable[Path]) -> None:
    """Raise if any of these files exists and is not ours."""
    refuse_to_replace(path for path in paths if not is_ours(path))


def refuse_foreign_in_run(directory: Path, names: Iterable[str]) -> None:
    """The same for a run's series, summary and pictures. Before format 4 those had no mark."""
    if not 0 < _format_version(directory / SURFACE) < 4:
        refuse_foreign(directory / name for name in names)
