"""The `Surface` class."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, positive, whole_number
from .._types import Array
from ..geometry.noise import uniform
from ..parallel.exchange import Layout
from ..parallel.phases import phase
from ..parallel.world import Comm, communicator, exact_sum, largest, say, smallest, together
from .building import Origin, build
from .connectivity import Connectivity
from .thinning import thin


class Surface:
    """Nodes on a surface, with unit normals, spread over the ranks of `comm`.

    `points`, `normals` and `triangles` are whole arrays, taken from rank 0. Missing normals are
    estimated. Repeated points are an error unless `clean` is set, which merges them and drops strays.

    Call methods and read properties on all ranks, not only on the one that prints.
    """

    def __init__(
        self, points: Any, normals: Any = None, *, triangles: Any = None, clean: bool = False, comm: Comm = None
    ) -> None:
        comm = communicator(comm)
        with phase("surface"):
            self._adopt(*build(comm, points if comm.rank == 0 else None, normals, triangles, clean))

    def _adopt(self, mesh: Connectivity, origin: Origin) -> "Surface":
        self._mesh, self._nodes, self._layout, self._origin = mesh, mesh.nodes, mesh.layout, origin
        self.comm, self.size = mesh.layout.comm, mesh.layout.size
        self.points, self.normals, self.ids = map(read_only, (mesh.nodes.points, mesh.nodes.normals, mesh.nodes.ids))
        return self

    @classmethod
    def from_parts(
        cls, points: Any, normals: Any = None, *, triangles: Any = None, clean: bool = False, comm: Comm = None
    ) -> "Surface":
        """From each rank's own rows. The input is those rows in rank order, and `triangles` index it."""
        comm = communicator(comm)
        with phase("surface"):
            return cls.__new__(cls)._adopt(*build(comm, points, normals, triangles, clean))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        columns: str | None = None,
        dataset: str | None = None,
        estimate_normals: bool = False,
        comm: Comm = None,
    ) -> "Surface":
        """From a file, cleaned. `columns` ("_,x,y,z,nx,ny,nz") and `dataset` settle an ambiguous one."""
        from ..io.readers import read_share

        comm = communicator(comm)
        with phase("surface"), together(comm):
            contents = read_share(Path(path), (comm.rank, comm.size), columns, dataset)
        if contents is None:
            return cls.from_parts(None, clean=True, comm=comm)
        for note in contents.notes:
            say(comm, note)
        normals = None if estimate_normals else contents.normals
        return cls.from_parts(contents.points, normals, triangles=contents.triangles, clean=True, comm=comm)

    def thin(self, spacing: float) -> "Surface":
        """A quasi-uniform subset with about this spacing. It keeps `ids` and normals, but not triangles."""
        with phase("surface"):
            # Random sequential packing at distance d leaves about one node to 1.55 d² of area.
            nodes = thin(self._nodes, 0.8 * positive("spacing", spacing), self.boundary)
            rows, target = self._origin.rows, self._origin.target
            kept = rows.place(nodes.ids, np.ones(len(nodes.ids), bool))
            target = np.where(rows.fetch(kept, target.clip(0)) & (target >= 0), target, -1)
        say(self.comm, f"thinned {self.size} nodes to {nodes.layout.size}")
        return Surface.__new__(Surface)._adopt(Connectivity(nodes, None), Origin(rows, target))

    @property
    def boundary(self) -> Array:
        """Whether each local node lies on the edge of a hole or a cut."""
        with phase("surface"):
            return read_only(self._mesh.boundary)

    @property
    def components(self) -> Array:
        """Each local node's connected piece, numbered from 0."""
        with phase("surface"):
            return read_only(self._mesh.components[0])

    @cached_property
    def spacing(self) -> float:
        """The typical distance between nodes."""
        return float(np.sqrt(exact_sum(self.comm, self._nodes.spacing**2) / self.size))

    def random(self, seed: int = 0, low: float = -1.0, high: float = 1.0) -> Array:
        """Uniform random values at the local nodes, the same for each node on any number of ranks."""
        return low + (high - low) * uniform(self.ids, whole_number("seed", seed, 0))

    def gather(self, values: Any, *, input_rows: bool = False) -> Array | None:
        """Per-node values on rank 0, in input order; None on other ranks.

        With `input_rows`, one value for every row of the input: merged rows repeat, dropped rows are NaN.
        """
        with together(self.comm):
            values = np.asarray(values)
            if values.shape[:1] != self.ids.shape:
                raise InputError(f"gather needs one value for each of {len(self.ids)} local nodes, not {values.shape}")
        if not input_rows:
            return self._collect(self._slots, values, self.size)
        rows, target = self._origin.rows, self._origin.target
        by_row = rows.fetch(rows.place(self.ids, values.astype(float), np.nan), np.where(target < 0, rows.rows, target))
        return self._collect(rows.rows, by_row, rows.size)

    def scatter(self, values: Any) -> Array:
        """The local part of rank 0's array, which has one value for every row of the input."""
        size = self._origin.rows.size
        with together(self.comm):
            if self.comm.rank == 0 and np.shape(values)[:1] != (size,):
                raise InputError(f"scatter needs one value for each of {size} input rows, not {np.shape(values)}")
        nothing = self.comm.bcast(np.asarray(values)[:0] if self.comm.rank == 0 else None)
        values = np.asarray(values) if self.comm.rank == 0 else nothing
        return Layout(self.comm, len(values)).fetch(values, self.ids)

    def plot(
        self,
        values: Any,
        path: str | os.PathLike[str],
        *,
        label: str = "",
        title: str = "",
        view: tuple[float, float] | None = None,
        colours: str = "viridis",
    ) -> None:
        """Save a shaded picture of per-node values. `view` is elevation and azimuth in degrees."""
        from .plotting import draw

        values = self._field("the plotted values", values)
        limits = smallest(self.comm, values), largest(self.comm, values)
        draw(self._mesh, [(title, values)], Path(path), limits, label, view, colours)

    def _field(self, name: str, given: Any) -> Array:
        """Finite local values from a number, a local array or a function of the points."""
        with together(self.comm):
            values = nodal(name, given(self.points) if callable(given) else given, len(self.ids))
            if not np.isfinite(values).all():
                raise InputError(f"{name} must be finite, but there is NaN or infinity")
        return values.copy()

    def _collect(self, rows: Array, values: Array, size: int) -> Array | None:
        whole = Layout(self.comm, size if self.comm.rank == 0 else 0).place(rows, values)
        return whole if self.comm.rank == 0 else None

    @cached_property
    def _slots(self) -> Array:
        """Each local node's place among the kept nodes in input order."""
        rows = self._origin.rows
        if rows.size == self.size:
            return self.ids
        kept = self._origin.target == rows.rows
        return rows.fetch(Layout(self.comm, int(kept.sum())).start + np.cumsum(kept) - 1, self.ids)

    def __repr__(self) -> str:
        return f"<Surface of {self.size} nodes on {self.comm.size} ranks>"


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def nodal(name: str, values: Any, count: int) -> Array:
    """`values` as one real number for each of `count` local nodes."""
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real numbers, not {type(values).__name__} ({array.dtype})")
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} must be a number or have shape ({count},), one value for each of this rank's nodes, not "
            f"{array.shape}; surface.scatter distributes a whole array"
        )
    return np.broadcast_to(array.astype(float, copy=False), count)
