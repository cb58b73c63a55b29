"""A run's directory: which files it holds, and writing them."""

import contextlib
import json
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from .._errors import InputError
from .._types import Array
from ..interior.interior import Interior
from ..interior.storage import write_interior
from ..io import results
from ..io.claim import Claim
from ..io.ownership import is_ours, refuse_foreign, refuse_foreign_in_run, refuse_to_replace
from ..io.rows import distinct
from ..io.slices import PARTIAL
from ..io.versioned import warn
from ..io.xdmf import Outline, TimeSeries
from ..operators.place import Place
from ..parallel.phases import phase
from ..parallel.world import together
from ..surface.storage import surface_arrays, write_nodal, write_surface
from ..timestepping.run import Run

T = TypeVar("T")
SMALLEST_FRAME = 4096  # bytes of HDF5's own


class Recorder:
    """`names` are those of the state's rows. Checkpoints hold all fields, and frames those that are `saved`.

    The state's rows are on the `place`: the surface's `ops`, or an interior.
    """

    def __init__(
        self, ops: Place, place: Place, directory: Path, names: list[str], saved: list[str], parameters: dict[str, Any]
    ) -> None:
        self.ops = ops
        self.place = place
        self.inner_names = parameters["model"].get("interior", {}).get("fields", [])
        self.comm = ops.surface.comm
        self.directory = directory
        self.names = names
        self.saved = saved
        self.parameters = parameters
        self.checkpoint = directory / results.CHECKPOINT
        self.times: list[float] = []
        self.outlines: list[Outline] = []
        self.outline = Outline(0, 0)  # of the problem's own nodes
        self.has_new_nodes = False  # since the checkpoint that the run resumes from
        self.is_damaged = False  # the checkpoint is, and the one before it stands in
        self.claim: Claim | None = None
        widths = {name: names.count(name) for name in saved if name not in self.inner_names}
        self.series = [TimeSeries(directory / results.SERIES, widths)]
        if self.inner_names:
            self.series.append(
                TimeSeries(directory / results.INTERIOR_SERIES, dict.fromkeys(self.inner_names, 1), True)
            )

    def on_root(self, action: Callable[[], T]) -> T:
        """Do this on rank 0, while the directory is still ours, and tell all ranks the outcome."""
        outcome = None
        with together(self.comm):
            try:
                if self.comm.rank == 0:
                    if self.claim:
                        self.claim.require_held()
                    outcome = action()
            except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
                raise InputError(f"cannot use {self.directory} for output: {error.strerror}") from None
        found: T = self.comm.bcast(outcome)
        return found

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other jobs out of the directory."""
        try:
            self.on_root(lambda: setattr(self, "claim", Claim(self.directory)))
            yield
        finally:
            if self.claim:
                self.claim.release()

    def can_resume(self, resume: bool, overwrite: bool) -> bool:
        """Also refuses a directory in which results, or a user's own files, would be lost."""
        return self.on_root(lambda: self._can_resume(resume, overwrite))

    def _can_resume(self, resume: bool, overwrite: bool) -> bool:
        directory = self.directory
        frames = results.frame_paths(directory)
        has_checkpoint = any(path.exists() for path in self._checkpoints())
        if not overwrite:
            if not resume and (frames or has_checkpoint):
                raise InputError(
                    f"{directory} already holds results: choose another output, or pass --resume or --overwrite "
                    "(resume=True or overwrite=True in Python)"
                )
            if not has_checkpoint and len(frames) > 1:
                raise InputError(f"cannot resume: {directory} has results but no checkpoint")
            if not has_checkpoint:  # a job that was killed at its very start may have left these
                nodes = [directory / name for name in (results.SURFACE, results.INTERIOR)[: len(self.series)]]
                refuse_foreign([*nodes, *frames])
                refuse_to_replace([] if resume else nodes, "it is not of this run")
            refuse_foreign_in_run(directory, [series.path.name for series in self.series])
        (directory / results.FRAMES).mkdir(exist_ok=True)
        return bool(resume and has_checkpoint)

    def require_room(self, frames: float) -> None:
        """Refuse so many more frames if the file system cannot take them."""
        sizes = [self.place.domain.size if name in self.inner_names else self.ops.surface.size for name in self.names]
        size = SMALLEST_FRAME + 8 * sum(n for n, name in zip(sizes, self.names, strict=True) if name in self.saved)
        disk = self.on_root(lambda: os.statvfs(self.directory))
        held = len(self.on_root(lambda: results.frame_paths(self.directory)[len(self.times) :]))  # and to be replaced
        most = held + min(disk.f_bavail * disk.f_frsize // size, disk.f_favail if disk.f_files else math.inf, 2**31)
        if frames > most:
            raise InputError(
                f"save_every would give {frames:.3g} frames of {size / 1e6:.2g} MB, and {self.directory} has room for "
                f"{most:.3g}: it is the time between two frames, in the equation's units"
            )

    def _checkpoints(self) -> list[Path]:
        return [self.checkpoint, self.directory / results.PREVIOUS]

    def sound_checkpoint(self) -> Path:
        if (path := self.on_root(lambda: results.sound_checkpoint(self.directory))) is None:
            damaged = " and ".join(self.on_root(lambda: [str(path) for path in self._checkpoints() if path.exists()]))
            raise InputError(f"cannot resume: {damaged} is damaged, and there is no sound checkpoint before it")
        self.is_damaged = path != self.checkpoint and self.on_root(self.checkpoint.exists)
        return path

    def begin(self) -> None:
        """Start afresh, in place of any earlier run."""
        self.on_root(self._remove_earlier_run)
        self.on_root(self._discard_later_frames)
        self._write_nodes(0)

    def go_on(self) -> None:
        """From a checkpoint. The frames that were written after it will be computed again."""
        self.on_root(self._discard_later_frames)
        if self.has_new_nodes:
            self._write_nodes(self.outline.generation + 1)

    def _write_nodes(self, generation: int) -> None:
        surface = self.ops.surface
        degrees = self.ops.degrees[: len(surface.ids)]
        with phase("output"):
            path = self.directory / results.nodes_name(results.SURFACE, generation)
            self.outline = write_surface(surface, path, degrees)._replace(generation=generation)
            if isinstance(self.place, Interior):
                path = self.directory / results.nodes_name(results.INTERIOR, generation)
                self.outline = self.outline._replace(inside=write_interior(self.place, path))

    def _remove_earlier_run(self) -> None:
        for path in [*self._checkpoints()[::-1], self.directory / results.DAMAGED]:
            path.unlink(missing_ok=True)
        if is_ours(self.directory / results.INTERIOR):
            (self.directory / results.INTERIOR_SERIES).unlink(missing_ok=True)
        for pattern in (results.SUMMARY, results.INTERIOR, "surface.[0-9]*.h5", "interior.[0-9]*.h5"):
            for path in filter(is_ours, self.directory.glob(pattern)):
                path.unlink()

    def _discard_later_frames(self) -> None:
        if self.is_damaged:
            self.checkpoint.replace(self.directory / results.DAMAGED)
        paths = results.frame_paths(self.directory)
        later = [path for path in paths if int(path.stem) >= len(self.times)]
        if missing := len(self.times) + len(later) - len(paths):
            warn(f"{missing} of the frames are missing from {self.directory / results.FRAMES}, and are left out")
        for series in self.series:
            self._write_series(series)
        names = "surface*.h5", "interior*.h5", results.CHECKPOINT, "*.xdmf", f"{results.FRAMES}/*.h5"
        for path in [*reversed(later), *(path for name in names for path in self.directory.glob(f"{name}*{PARTIAL}"))]:
            path.unlink()

    def _write_series(self, series: TimeSeries) -> None:
        frames = zip(range(len(self.times)), self.times, self.outlines, strict=True)
        series.write(frame for frame in frames if results.frame_path(self.directory, frame[0]).exists())

    def _extend_series(self) -> None:
        for series in self.series:
            if not series.append((len(self.times) - 1, self.times[-1], self.outlines[-1])):
                self._write_series(series)

    def write(
        self,
        run: Run,
        path: Path,
        attributes: dict[str, Any],
        arrays: dict[str, Array],
        previous: Path | None = None,
        **rest: Array,
    ) -> Outline:
        """The fields, and with them `arrays` of one row a node, and the `rest` as they lie."""
        ops, fields = run.system.view(run.now.t, run.now.state)
        names = distinct(self.names) if path == self.checkpoint else self.saved
        attributes |= {"t": run.now.t, "fields": json.dumps(names), "parameters": json.dumps(self.parameters)}
        attributes["generation"] = self.outline.generation
        named = run.system.named(self.names, fields)
        arrays |= {f"fields/{name}": named[name] for name in names}
        shape, faces, outline = surface_arrays(ops.surface, ops.degrees) if run.system.moves else ({}, {}, self.outline)
        with phase("output"):
            self.on_root(lambda: None)  # which checks the claim
            write_nodal(ops.domain, path, attributes, arrays | shape, previous, **rest, **faces)
        return outline._replace(moves=run.system.moves)

    def write_frame(self, run: Run) -> None:
        self.outlines.append(self.write(run, results.frame_path(self.directory, len(self.times)), {}, {}))
        self.times.append(run.now.t)
        with phase("output"):
            self.on_root(self._extend_series)
