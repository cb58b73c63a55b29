"""HDF5 files that every rank writes a slice of, with a serial h5py, and that appear whole or not at all.

Rank 0 lays out contiguous datasets, each rank writes its bytes at its offset, and a rename publishes the file.
"""

import contextlib
import io
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._types import Array
from ..parallel.exchange import Layout
from ..parallel.world import Comm, together
from .results import FORMAT_VERSION

PARTIAL = ".partial"


class _SparseFile(io.RawIOBase):
    """Records what HDF5 writes. The library cannot recover from a full disk, so it never sees one."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.position = self.length = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.length)[whence]
        return self.position

    def write(self, data: Any) -> int:
        self.writes.append((self.position, bytes(data)))
        self.position += len(self.writes[-1][1])
        self.length = max(self.length, self.position)
        return len(self.writes[-1][1])

    def truncate(self, size: int | None = None) -> int:
        self.length = self.position if size is None else size
        return self.length


def _lay_out(path: Path, attributes: dict[str, Any], shapes: dict[str, Any]) -> dict[str, int]:
    """Write all but the datasets' contents. Returns where those belong."""
    skeleton, offsets = _SparseFile(), {}
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(skeleton, "w") as file:
        file.attrs.update({"format_version": FORMAT_VERSION, **attributes})
        for name, (shape, dtype) in shapes.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            offsets[name] = file.create_dataset(name, shape, dtype, dcpl=settings, fill_time="never").id.get_offset()
    with open(path, "wb") as target:
        for offset, data in skeleton.writes:
            target.seek(offset)
            target.write(data)
        target.truncate(skeleton.length)
        os.fsync(target.fileno())
    return offsets


def write_slices(comm: Comm, path: Path, attributes: dict[str, Any], datasets: dict[str, Array]) -> None:
    """Each dataset is the ranks' arrays, one after another."""
    partial = path.with_name(path.name + PARTIAL)
    layouts = {name: Layout(comm, len(array)) for name, array in datasets.items()}
    shapes = {name: ((layouts[name].size, *array.shape[1:]), array.dtype) for name, array in datasets.items()}
    try:
        with together(comm):
            offsets = _lay_out(partial, attributes, shapes) if comm.rank == 0 else None
        offsets = comm.bcast(offsets)
        with together(comm), open(partial, "r+b") as target:
            for name, array in datasets.items():
                if array.size:
                    target.seek(offsets[name] + layouts[name].start * (array.nbytes // len(array)))
                    target.write(np.ascontiguousarray(array).data)
            target.flush()
            os.fsync(target.fileno())
        with together(comm):
            if comm.rank == 0:
                os.replace(partial, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        with together(comm):
            raise _cannot_write(path, error) from None


def _cannot_write(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, f"cannot write {path}: {error.strerror}; earlier files are intact")


def write_whole(path: Path, data: bytes) -> None:
    """Replace a small file in one step."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with open(partial, "wb") as target:
            target.write(data)
            target.flush()
            os.fsync(target.fileno())
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise _cannot_write(path, error) from None
    os.replace(partial, path)
