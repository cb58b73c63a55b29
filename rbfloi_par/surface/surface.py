"""The `Surface` class."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError, non_negative, other_constructor, positive, whole_number
from .._types import Array
from ..formats.contents import Contents, Hints
from ..formats.placement import Placement
from ..geometry.noise import uniform
from ..parallel.exchange import Layout
from ..parallel.phases import phase
from ..parallel.pickling import Picklable
from ..parallel.world import Comm, communicator, exact_sum, say, together
from ..pictures.drawing import Picture, draw
from ..pictures.frames import Frame, Series
from ..pictures.summaries import summary_html
from . import data
from .building import Origin, build
from .connectivity import Connectivity
from .conversion import polydata
from .fitting import Noise, estimate_noise, with_given_scatter
from .image_files import ImageFile, Stack, checked_hints
from .images import Choices, mesh_of_image
from .nodes import Dealt, Nodes
from .plotting import triangulation
from .resampling.even import Resampled, resample, resample_voxels
from .resampling.lattices import find_voxels
from .resampling.voxels import Voxels
from .sampling import sampled
from .thinning import require_same_shape, thin
from .values import nodal, nodal_vectors, read_only


class Surface(Picklable):
    """Nodes on a surface, with unit normals, spread over the ranks of `comm`.

    `points`, `normals` and `triangles` are whole arrays, taken from rank 0. Missing normals are
    estimated, and so are any that are clearly worse than that. A cloud's repeated points are an error unless `clean` is
    set, which merges them.
    `weld` says whether a mesh's doubled vertices are joined, as a seam, or left apart, as a slit.

    `data` holds local arrays by name, from the file or the user, which follow the nodes through `thin` and `resample`.
    Call methods and read properties on all ranks, not only on the one that prints.
    """

    def __init__(
        self,
        points: Any,
        normals: Any = None,
        *,
        triangles: Any = None,
        clean: bool = False,
        weld: bool | None = None,
        comm: Comm = None,
    ) -> None:
        comm = communicator(comm)
        with phase("surface"):
            self._adopt(*build(comm, points if comm.rank == 0 else None, normals, triangles, clean, weld))

    def _adopt(self, mesh: Connectivity, origin: Origin, placement: Placement | None = None) -> "Surface":
        self.mesh, self.origin = mesh, origin  # for the package's own layers
        self.placement = placement or Placement()
        self.source: tuple[Surface, Resampled] | None = None
        self.is_even = False  # by resampling
        self.data: dict[str, Array] = {}
        self.comm = mesh.layout.comm
        self.size = mesh.layout.size
        self.points, self.ids = map(read_only, (mesh.nodes.points, mesh.nodes.ids))
        return self

    @cached_property
    def normals(self) -> Array:
        """The unit normal at each local node."""
        with phase("surface"):
            return read_only(self.mesh.nodes.normals)

    @classmethod
    def from_parts(
        cls,
        points: Any,
        normals: Any = None,
        *,
        triangles: Any = None,
        clean: bool = False,
        weld: bool | None = None,
        comm: Comm = None,
    ) -> "Surface":
        """From each rank's own rows. The input is those rows in rank order, and `triangles` index it."""
        comm = communicator(comm)
        with phase("surface"):
            return cls.__new__(cls)._adopt(*build(comm, points, normals, triangles, clean, weld))

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        columns: str | None = None,
        dataset: str | None = None,
        estimate_normals: bool = False,
        weld: bool | None = None,
        scale: float = 1.0,
        frame: int | None = None,
        decimal: str | None = None,
        voxel: Any = None,
        level: float | None = None,
        label: Any = None,
        sheet: bool = False,
        channel: int | None = None,
        axes: str | None = None,
        series: int | None = None,
        n: int | None = None,
        spacing: float | None = None,
        comm: Comm = None,
    ) -> "Surface":
        """From a file, cleaned, with its `data`. The coordinates are multiplied by `scale`.

        `columns` ("_,x,y,z,nx,ny,nz"), `dataset` and the `decimal` mark settle an ambiguous file, and `frame` picks
        one of a movie's time points, from 0. An image goes to `from_image`, with its own voxel size and placement
        unless `voxel` is given; `channel` picks one, `series` picks one of a file's images, and `axes` ("TZYX") names
        axes that the file does not.
        """
        from ..formats.readers import read_share

        if not isinstance(path, str | os.PathLike):
            raise InputError(
                f"Surface.read needs a file's name, not this {type(path).__name__}{other_constructor(path)}"
            )
        comm = communicator(comm)
        scale = positive("scale", scale)
        hints = Hints(columns, dataset, decimal, None if frame is None else whole_number("frame", frame, -(2**62)))
        choices = Choices(level, label, sheet, *checked_sampling(n, spacing))
        if image := ImageFile.open(comm, Path(path), checked_hints(voxel, channel, axes, series, label)):
            stack = image.frame(hints.frame)
            return surface_of_image(comm, stack, stack.scaled(scale), choices)
        if axes or sheet or any(option is not None for option in (voxel, level, label, channel, series)):
            raise InputError(
                f"voxel, level, label, sheet, channel, series and axes apply to images, and {path} is none"
            )
        with phase("surface"), together(comm):
            contents = read_share(Path(path), (comm.rank, comm.size), hints)
        surface = cls._of_contents(comm, contents, scale, estimate_normals, weld)
        return surface.resample(n, spacing=spacing) if n or spacing else surface

    @classmethod
    def from_mesh(cls, mesh: Any, *, weld: bool | None = None, comm: Comm = None) -> "Surface":
        """From rank 0's PyVista, trimesh or meshio object, or (vertices, faces); cleaned, and with its `data`.

        The normals are fitted to the points. A mesh's own are rough ones for shading, and stale once it is deformed.
        """
        from ..formats.objects import contents_of

        comm = communicator(comm)
        with phase("surface"), together(comm):
            contents = contents_of(mesh) if comm.rank == 0 else None
        return cls._of_contents(comm, contents, 1.0, True, weld)

    @classmethod
    def _of_contents(
        cls, comm: Comm, contents: Contents | None, scale: float, estimate_normals: bool, weld: bool | None
    ) -> "Surface":
        given = contents or Contents(np.empty((0, 3)))
        for note in given.notes:
            say(comm, note)
        points = np.asarray(given.points, float) * scale
        normals = None if estimate_normals else given.normals
        surface = cls.from_parts(points, normals, triangles=given.triangles, clean=True, weld=weld, comm=comm)
        with phase("surface"):
            surface.data = data.from_file(surface.mesh, surface.origin, contents)
        surface.placement = replace(comm.bcast(given.placement), scale=scale)
        return surface

    @classmethod
    def from_image(
        cls,
        image: Any,
        voxel: Any = None,
        *,
        level: float | None = None,
        label: Any = None,
        sheet: bool = False,
        n: int | None = None,
        spacing: float | None = None,
        comm: Comm = None,
    ) -> "Surface":
        """Even nodes on a smooth surface round a mask, a `label` or several, or the grey values above a `level`.

        The image is taken from rank 0. With `voxel` = (dz, dy, dx), image[k, j, i] lies at (i dx, j dy, k dz).
        With `sheet`, the voxels are the membrane itself, and the surface runs through their middle.
        """
        comm = communicator(comm)
        choices = Choices(level, label, sheet, *checked_sampling(n, spacing))
        stack = Stack.of_array(comm, image, voxel)
        return surface_of_image(comm, stack, stack.scaled(1.0), choices)

    def sample(
        self,
        image: Any,
        voxel: Any = None,
        *,
        nearest: bool = False,
        scale: float | None = None,
        channel: int | None = None,
        frame: int | None = None,
        axes: str | None = None,
        series: int | None = None,
    ) -> Array:
        """Return the values of rank 0's image, or of a file's, at the local nodes, with NaN outside the image.

        A file's unit and anatomical space are converted to the surface's. A given `voxel` is in the surface's units.
        `scale` takes the image's lengths to the surface's where the files do not say how, or say so wrongly.
        Labels need the `nearest` voxel's value.
        """
        scale = None if scale is None else positive("scale", scale)
        if self.comm.bcast(isinstance(image, str | os.PathLike)):
            path = Path(self.comm.bcast(image))
            hints = checked_hints(voxel, channel, axes, series, known=self.placement.grid)
            if (file := ImageFile.open(self.comm, path, hints)) is None:
                raise InputError(f"{path} is no image; read_values takes a file with a value for each vertex")
            stack = file.frame(frame)
        else:
            stack = Stack.of_array(self.comm, image, voxel, self.placement.grid)
        return sampled(self.comm, self.points, self.placement, stack, scale, not nearest)

    def read_values(self, path: str | os.PathLike[str], *, decimal: str | None = None) -> Array:
        """The local part of a file with a value for every row of the input: GIFTI, FreeSurfer, MGH, NPY or text."""
        from ..formats.readers import read_values

        with together(self.comm):
            values = read_values(Path(path), input_size(self), decimal) if self.comm.rank == 0 else None
        return self.scatter(values)

    def thin(self, spacing: float) -> "Surface":
        """A quasi-uniform subset with about this spacing. It keeps `ids`, normals and `data`, but not triangles."""
        with phase("surface"):
            # Random sequential packing at distance d leaves about one node to 1.55 d² of area.
            nodes = thin(self.mesh.nodes, 0.8 * positive("spacing", spacing), self.boundary)
            rows = self.origin.rows
            target = self.origin.target
            kept = rows.place(nodes.ids, np.ones(len(nodes.ids), bool))
            target = np.where(rows.fetch(kept, target.clip(0)) & (target >= 0), target, -1)
            mesh = Connectivity(nodes, None, self.mesh.kind_of_normals)
            thinned = wrap(mesh, Origin.of(rows, target, nodes.ids), self.placement)

            def of_kept(values: Array) -> Array:
                return rows.fetch(rows.place(self.ids, values), nodes.ids)

            if self.mesh.triangles is not None:
                require_same_shape(self.mesh, mesh, of_kept)
            thinned.data = {name: of_kept(values) for name, values in data.checked(self.mesh.layout, self.data).items()}
        say(self.comm, f"thinned {self.size} nodes to {nodes.layout.size}")
        return thinned

    def resample(self, n: int | None = None, *, spacing: float | None = None, noise: float | None = None) -> "Surface":
        """About `n` even nodes, or nodes at this `spacing`, on a smooth fit, with normals and `data`.

        The fit allows for a scatter of `noise`, by default the estimated one; with 0 it passes through the points.
        A mesh gives a mesh.
        """
        n, spacing = checked_sampling(n, spacing)
        arrays = data.checked(self.mesh.layout, self.data)
        given = None if noise is None else with_given_scatter(self.mesh.nodes, non_negative("noise", noise))
        say(self.comm, f"resampling {self.size} nodes")
        with phase("surface"):
            if given is None and (voxels := self._voxels):
                change = resample_voxels(self.mesh, voxels, n, spacing)
            else:
                change = resample(self.mesh, given or self._noise, n, spacing)
            even = _even(change.mesh, self.placement)
            even.source = self, change
            even.data = {name: change.carry(name, values) for name, values in arrays.items()}
        scatter = given.mean if given else self.noise
        say(self.comm, f"resampled to {even.size} nodes, {even.spacing:.3g} apart, for a noise of {scatter:.2g}")
        return even

    @cached_property
    def _voxels(self) -> Voxels | None:
        with phase("surface"):
            return None if self.is_even else find_voxels(self.mesh)

    @cached_property
    def _noise(self) -> Noise:
        with phase("surface"):
            return estimate_noise(self.mesh.nodes)

    @property
    def noise(self) -> float:
        """The estimated scatter of the points about a smooth surface, as a length."""
        if voxels := self._voxels:
            return float(np.sqrt(exact_sum(self.comm, voxels.variance_along(self.normals)) / self.size))
        return self._noise.mean

    @property
    def boundary(self) -> Array:
        """Whether each local node lies on the edge of a hole or a cut."""
        with phase("surface"):
            return read_only(self.mesh.boundary)

    @property
    def components(self) -> Array:
        """Each local node's connected piece, numbered from 0."""
        with phase("surface"):
            return read_only(self.mesh.components[0])

    @cached_property
    def spacing(self) -> float:
        """The typical distance between nodes."""
        return self.mesh.nodes.typical_spacing()

    @cached_property
    def length_scale(self) -> float:
        """The side of a square with about the surface's area."""
        return self.mesh.nodes.length_scale()

    def random(self, seed: int = 0, low: float = -1.0, high: float = 1.0) -> Array:
        """Uniform random values at the local nodes, the same for each node on any number of ranks."""
        return low + (high - low) * uniform(self.ids, whole_number("seed", seed, 0))

    def gather(self, values: Any, *, input_rows: bool = False) -> Array | None:
        """Per-node values on rank 0, in input order; None on other ranks.

        With `input_rows`, one value for every row of the input: merged rows repeat, dropped rows are NaN. After
        `resample` the values are interpolated at the input's points.
        """
        with together(self.comm):
            values = np.asarray(values)
            if values.shape[:1] != self.ids.shape:
                raise InputError(f"gather needs one value for each of {len(self.ids)} local nodes, not {values.shape}")
        if not input_rows:
            return self._collect(self.origin.slots, values, self.size)
        if self.source:
            original, change = self.source
            is_label = data.kind_of(self.comm, "", values) == data.LABEL
            back = self.mesh.layout.fetch(values, change.nearest) if is_label else change.backward.with_missing(values)
            return original.gather(back, input_rows=True)
        rows = self.origin.rows
        target = self.origin.target
        by_row = rows.fetch(rows.place(self.ids, values.astype(float), np.nan), np.where(target < 0, rows.rows, target))
        return self._collect(rows.rows, by_row, rows.size)

    def scatter(self, values: Any) -> Array:
        """The local part of rank 0's array, which has one value for every row of the input."""
        size = self.origin.rows.size
        if self.source and self.comm.bcast(
            np.shape(values)[:1] == (input_size(self),) or np.shape(values)[:1] != (size,)
        ):
            return self.source[1].carry("", self.source[0].scatter(values))
        with together(self.comm):
            if self.comm.rank == 0 and np.shape(values)[:1] != (size,):
                raise InputError(f"scatter needs one value for each of {size} input rows, not {np.shape(values)}")
        nothing = self.comm.bcast(np.asarray(values)[:0] if self.comm.rank == 0 else None)
        values = np.asarray(values) if self.comm.rank == 0 else nothing
        return Layout(self.comm, len(values)).fetch(values, self.ids)

    def plot(
        self,
        values: Any,
        path: str | os.PathLike[str] | None = None,
        *,
        label: str = "",
        title: str = "",
        view: tuple[float, float] | None = None,
        colours: str = "viridis",
    ) -> Picture | None:
        """Save a shaded picture of per-node values, with arrows if they are (n, 3) vectors.

        A name that ends in .html gives a page that turns and zooms. Without a path, rank 0 gets a picture that a
        notebook shows. NaN is grey. `view` is elevation and azimuth in degrees.
        """
        with together(self.comm):
            values = values(self.points) if callable(values) else values
            read = nodal_vectors if np.shape(values) == self.points.shape else nodal
            values = read("the plotted values", values, len(self.ids))
        frame = Frame(title, triangulation(self.mesh), values)
        return draw(self.comm, [Series.single(label, frame)], path, view, colours)

    def to_pyvista(self) -> Any:
        """A `PolyData` on rank 0, with the nodes in the order of `gather`, and the `data`; None on other ranks."""
        return polydata(self, {})

    def _collect(self, rows: Array, values: Array, size: int) -> Array | None:
        whole = Layout(self.comm, size if self.comm.rank == 0 else 0).place(rows, values)
        return whole if self.comm.rank == 0 else None

    def __repr__(self) -> str:
        return f"<Surface of {self.size} nodes on {self.comm.size} rank{'s' * (self.comm.size > 1)}>"

    def _repr_html_(self) -> str:
        facts: dict[str, Any] = {"nodes": f"{self.size:,}", "ranks": self.comm.size}
        if self.comm.size > 1:  # the other ranks are not asked, and the rest needs them
            return summary_html("Surface", facts)
        facts["spacing"] = f"{self.spacing:.3g}"
        facts["extent"] = " × ".join(f"{side:.3g}" for side in np.ptp(self.points, axis=0))
        facts["pieces"] = self.components.max() + 1
        facts["nodes on a rim"] = f"{self.boundary.sum():,}"
        facts["data"] = ", ".join(map(str, self.data)) or "none"
        plain = np.tile([0.6, 0.75, 0.9], (self.size, 1))
        return summary_html("Surface", facts, ("", Frame("", triangulation(self.mesh), plain, is_colour=True)))


def wrap(mesh: Connectivity, origin: Origin, placement: Placement | None = None) -> Surface:
    return Surface.__new__(Surface)._adopt(mesh, origin, placement)


def _even(mesh: Connectivity, placement: Placement) -> Surface:
    surface = wrap(mesh, Origin.plain(mesh.nodes), placement)
    surface.is_even = True
    return surface


def surface_of_image(comm: Comm, stack: Stack, placement: Placement, choices: Choices) -> Surface:
    """Make the surface of the object in a stack, in the coordinates that `placement` describes."""
    stack = stack.moved((stack.placement or Placement()).to(placement))
    surface = _even(mesh_of_image(comm, stack.values, stack.steps, stack.origin, choices), placement)
    say(surface.comm, f"made a surface of {surface.size} nodes, {surface.spacing:.3g} apart")
    return surface


def checked_sampling(n: int | None, spacing: float | None) -> tuple[int | None, float | None]:
    if n is not None and spacing is not None:
        raise InputError("give either n or spacing, not both")
    return n if n is None else whole_number("n", n, 1), spacing if spacing is None else positive("spacing", spacing)


def on_same_nodes(surface: Surface, points: Array, normals: Array) -> Surface:
    """The surface's nodes at other places, with their order, triangles and data, and with new neighbours."""
    triangles = surface.mesh.triangles
    layout = surface.mesh.layout
    nodes = Nodes(Dealt(layout, np.array(points), np.array(normals), surface.mesh.nodes.ids), triangles is not None)
    moved = wrap(Connectivity(nodes, triangles), surface.origin, surface.placement)
    moved.data = dict(surface.data)
    moved.is_even = surface.is_even
    return moved


def voxels_of(surface: Surface) -> Voxels | None:
    return surface._voxels


def input_size(surface: Surface) -> int:
    return input_size(surface.source[0]) if surface.source else surface.origin.rows.size
