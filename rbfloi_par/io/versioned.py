"""Opening our own HDF5 files, and telling whether one is damaged."""

import contextlib
import os
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

import h5py

from .._errors import InputError

FORMAT_VERSION = 4
_END_ADDRESS = 40  # where the superblock of an HDF5 file gives its length
_SEAL = b"rbfloi_par crc32 %08x"  # follows the HDF5 data, where the library does not look


def open_hdf5(path: str | Path) -> h5py.File:
    """Without locks, which some cluster file systems lack. A file that is open already must be locked as it was."""
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


def open_versioned(path: Path) -> h5py.File:
    """Open a file that this release or an earlier one has written."""
    try:
        file = open_hdf5(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else f"it is damaged or cut short ({error})"
        raise InputError(f"cannot read {path}: {cause}") from None
    version = file.attrs.get("format_version")
    if version is None or version > FORMAT_VERSION:
        file.close()
        cause = (
            "rbfloi_par did not write it" if version is None else f"format version {version} needs a newer rbfloi_par"
        )
        raise InputError(f"cannot read {path}: {cause}")
    return file


def require_sound(path: Path) -> Path:
    """Refuse a file that is missing, damaged or not ours. The whole of it is read."""
    if not path.exists() or is_damaged(path):
        with contextlib.suppress(OSError, KeyError, RuntimeError):
            open_versioned(path).close()  # which may name a better cause
        raise InputError(f"cannot read {path}: it is damaged")
    return path


def _checksum(file: BinaryIO, length: int) -> bytes:
    file.seek(0)
    total = 0
    for start in range(0, length, 2**22):
        total = zlib.crc32(file.read(min(2**22, length - start)), total)
    return _SEAL % total


def seal(file: BinaryIO) -> None:
    """Append the checksum of all that the file holds."""
    file.write(_checksum(file, file.seek(0, os.SEEK_END)))


def is_damaged(path: Path) -> bool:
    """Whether the file's checksum does not match, or it has none and does not open.

    Checkpoints have a checksum from format 2 on, and all files from format 4 on. HDF5 cuts it off when a program opens
    the file for writing. Such a file is sound if it opens, and ends just where HDF5 says that it does.
    """
    with open(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        wanted = _checksum(file, max(size - len(_SEAL % 0), 0))
        found = file.read()
        file.seek(_END_ADDRESS)
        is_cut = int.from_bytes(file.read(8), "little") == size
    if found[:-8] == wanted[:-8]:
        return found != wanted
    try:
        with open_hdf5(path) as opened:
            opened.visititems(lambda *_: None)
            attributes = dict(opened.attrs)
        has_checksum = (2 if "stepper" in attributes else 4) <= attributes["format_version"] <= FORMAT_VERSION
    except (OSError, KeyError, RuntimeError):
        return True
    if has_checksum and is_cut:
        warn(f"{path} has been opened for writing, which removed its checksum; it is used unchecked")
    return has_checksum and not is_cut


def warn(text: str) -> None:
    """Print a warning on standard error. Reading results needs no MPI, so this does not go through the log."""
    print(f"warning: {text}", file=sys.stderr, flush=True)
