"""A run's directory: which files it holds, and writing them."""

import json
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._types import Array
from ..interior.interior import Interior
from ..interior.storage import require_same_interior, write_interior
from ..io import results
from ..io.rows import distinct
from ..io.slices import PARTIAL, write_whole
from ..io.xdmf import Outline, time_series
from ..operators.place import Place
from ..parallel.phases import phase
from ..parallel.world import together
from ..surface.storage import require_same_surface, surface_arrays, write_nodal, write_surface
from ..timestepping.run import Run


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
        self.inner_outline = Outline(0, 0)
        self.comm = ops.surface.comm
        self.directory = directory
        self.names = names
        self.saved = saved
        self.parameters = parameters
        self.checkpoint = directory / results.CHECKPOINT
        self.times: list[float] = []
        self.outlines: list[Outline] = []
        self.outline = Outline(0, 0)  # of the surface at the start
        self.is_damaged = False  # the checkpoint is, and the one before it stands in

    def _on_root(self, action: Any) -> Any:
        with together(self.comm):
            try:
                outcome = action() if self.comm.rank == 0 else None
            except (PermissionError, FileExistsError, NotADirectoryError, FileNotFoundError) as error:
                raise InputError(f"cannot use {self.directory} for output: {error.strerror}") from None
        return self.comm.bcast(outcome)

    def can_resume(self, resume: bool, overwrite: bool) -> bool:
        """Also refuses a directory whose results would be lost."""
        frames, has_checkpoint = self._on_root(
            lambda: (len(results.frame_paths(self.directory)), any(path.exists() for path in self._checkpoints()))
        )
        if resume and not has_checkpoint and frames > 1 and not overwrite:
            raise InputError(f"cannot resume: {self.directory} has results but no checkpoint")
        if not resume and not overwrite and (frames or has_checkpoint):
            raise InputError(
                f"{self.directory} already holds results: choose another output, or pass --resume or --overwrite "
                "(resume=True or overwrite=True in Python)"
            )
        for name in (results.SURFACE, results.INTERIOR)[: 1 + bool(self.inner_names)]:
            if not overwrite and self._on_root(lambda name=name: _is_foreign(self.directory / name)):
                raise InputError(f"{self.directory / name} is not ours and would be replaced: choose another output")
        self._on_root(lambda: (self.directory / results.FRAMES).mkdir(parents=True, exist_ok=True))
        return bool(resume and has_checkpoint)

    def _checkpoints(self) -> list[Path]:
        return [self.checkpoint, self.directory / results.PREVIOUS]

    def sound_checkpoint(self) -> Path:
        if (path := self._on_root(lambda: results.sound_checkpoint(self.directory))) is None:
            damaged = " and ".join(self._on_root(lambda: [str(path) for path in self._checkpoints() if path.exists()]))
            raise InputError(f"cannot resume: {damaged} is damaged, and there is no sound checkpoint before it")
        self.is_damaged = path != self.checkpoint and self._on_root(self.checkpoint.exists)
        return Path(path)

    def require_frames(self) -> None:
        if self._on_root(lambda: len(results.frame_paths(self.directory))) < len(self.times):
            raise InputError(f"cannot resume: frames are missing from {self.directory / results.FRAMES}")

    def require_same_nodes(self) -> None:
        """As the stored run had."""
        require_same_surface(self.ops.surface, self.directory / results.SURFACE)
        if isinstance(self.place, Interior) and self._on_root((self.directory / results.INTERIOR).exists):
            self.inner_outline = require_same_interior(self.place, self.directory / results.INTERIOR)

    def begin(self) -> None:
        for path in self._checkpoints()[::-1]:
            self._on_root(lambda path=path: path.unlink(missing_ok=True))
        if not self.inner_names:
            self._on_root(self._remove_interior)
        self.discard_later_frames()
        surface = self.ops.surface
        degrees = self.ops.degrees[: len(surface.ids)]
        with phase("output"):
            self.outline = write_surface(surface, self.directory / results.SURFACE, degrees)
            if isinstance(self.place, Interior):
                self.inner_outline = write_interior(self.place, self.directory / results.INTERIOR)

    def _remove_interior(self) -> None:
        """Of a run that is being overwritten."""
        path = self.directory / results.INTERIOR
        if path.exists() and not _is_foreign(path):
            (self.directory / results.INTERIOR_SERIES).unlink(missing_ok=True)
            path.unlink()

    def discard_later_frames(self) -> None:
        """Frames written after the checkpoint will be computed again."""

        def discard() -> None:
            if self.is_damaged:
                self.checkpoint.replace(self.directory / results.DAMAGED)
            self._write_series()
            for path in [*reversed(results.frame_paths(self.directory)[len(self.times) :]), *self._partial_files()]:
                path.unlink()

        self._on_root(discard)

    def _partial_files(self) -> list[Path]:
        names = results.SURFACE, results.INTERIOR, results.CHECKPOINT, "*.xdmf", f"{results.FRAMES}/*.h5"
        return [path for name in names for path in self.directory.glob(f"{name}*{PARTIAL}")]

    def _write_series(self) -> None:
        widths = {name: self.names.count(name) for name in self.saved if name not in self.inner_names}
        write_whole(self.directory / results.SERIES, time_series(self.outlines, widths, self.times))
        if self.inner_names:
            outlines = [self.inner_outline] * len(self.times)
            series = time_series(outlines, dict.fromkeys(self.inner_names, 1), self.times, is_interior=True)
            write_whole(self.directory / results.INTERIOR_SERIES, series)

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
        named = run.system.named(self.names, fields)
        arrays |= {f"fields/{name}": named[name] for name in names}
        shape, faces, outline = surface_arrays(ops.surface, ops.degrees) if run.system.moves else ({}, {}, self.outline)
        with phase("output"):
            write_nodal(ops.domain, path, attributes, arrays | shape, previous, **rest, **faces)
        return outline._replace(moves=run.system.moves)

    def write_frame(self, run: Run) -> None:
        self.outlines.append(self.write(run, results.frame_path(self.directory, len(self.times)), {}, {}))
        self.times.append(run.now.t)
        with phase("output"):
            self._on_root(self._write_series)


def _is_foreign(path: Path) -> bool:
    try:
        results.open_versioned(path).close()
    except InputError:
        return path.exists()
    return False
