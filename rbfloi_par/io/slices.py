"""HDF5 files made of every rank's slices, with a serial h5py, that appear whole or not at all.

Only rank 0 touches the file: NFS clients write back whole pages, and so can undo each other's bytes. It takes the
slices in pieces, so that it never holds the whole problem. A rename publishes the file.
"""

import contextlib
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from .._types import Array
from ..parallel.exchange import Layout
from ..parallel.world import Comm, private, together
from .versioned import FORMAT_VERSION, seal

PARTIAL = ".partial"
PIECE = 2**24  # bytes in one message
_TAG = 1  # apart from `exchange`, whose receiver takes any sender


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


def _lay_out(attributes: dict[str, Any], shapes: dict[str, Any]) -> tuple[_SparseFile, dict[str, int]]:
    """All but the datasets' contents, and where those belong."""
    skeleton = _SparseFile()
    offsets = {}
    with h5py.File(skeleton, "w") as file:
        file.attrs.update({"format_version": FORMAT_VERSION, **attributes})
        for name, (shape, dtype) in shapes.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            offsets[name] = file.create_dataset(name, shape, dtype, dcpl=settings, fill_time="never").id.get_offset()
    return skeleton, offsets


def _pieces(
    comm: Comm, datasets: dict[str, Array], layouts: dict[str, Layout], rows: dict[str, Array]
) -> Iterator[tuple[str, int, Array]]:
    """On rank 0, each piece's dataset, place in it, and bytes. The other ranks send theirs, and yield nothing."""
    channel = private(comm)
    for name, given in datasets.items():
        array = layouts[name].place(rows[name], given) if name in rows else given  # in turn, to save memory
        own = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        ends = layouts[name].starts * (array.itemsize * int(np.prod(array.shape[1:])))
        for rank in range(comm.size) if comm.rank == 0 else [comm.rank]:
            for start in range(0, ends[rank + 1] - ends[rank], PIECE):
                piece = own[start : start + PIECE]
                if comm.rank:
                    channel.Ssend(piece, 0, _TAG)
                    continue
                if rank:
                    piece = np.empty(min(PIECE, ends[rank + 1] - ends[rank] - start), np.uint8)
                    channel.Recv(piece, rank, _TAG)
                yield name, int(ends[rank] + start), piece


def write_slices(
    comm: Comm,
    path: Path,
    attributes: dict[str, Any],
    datasets: dict[str, Array],
    previous: Path | None = None,
    rows: dict[str, Array] | None = None,
) -> None:
    """Each dataset is the ranks' arrays, one after another, unless `rows` has their places in it. The file ends in a
    checksum. With `previous`, the one that it replaces is kept under that name."""
    layouts = {name: Layout(comm, len(array)) for name, array in datasets.items()}
    shapes = {name: ((layouts[name].size, *array.shape[1:]), array.dtype) for name, array in datasets.items()}
    pieces = _pieces(comm, datasets, layouts, rows or {})
    with together(comm):
        try:
            if comm.rank == 0:
                skeleton, offsets = _lay_out(attributes, shapes)
                with replacing(path, previous) as target:
                    for offset, data in skeleton.writes:
                        target.seek(offset)
                        target.write(data)
                    target.truncate(skeleton.length)
                    for name, place, piece in pieces:
                        target.seek(offsets[name] + place)
                        target.write(piece.data)
                    seal(target)
        finally:
            for _ in pieces:  # after a failure too, or the senders would wait
                pass


@contextlib.contextmanager
def replacing(path: Path, previous: Path | None = None) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` once it is whole."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "x+b") as target:
            yield target
            target.flush()
            os.fsync(target.fileno())
        if previous and path.exists():
            os.replace(path, previous)
        os.replace(partial, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}; earlier files are intact") from None


def write_whole(path: Path, data: bytes) -> None:
    """Replace a small file in one step."""
    with replacing(path) as target:
        target.write(data)
