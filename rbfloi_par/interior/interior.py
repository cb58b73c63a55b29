"""The `Interior` class."""

import copy
import os
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError, positive, whole_number
from .._types import Array
from ..geometry.noise import uniform
from ..linear.grouped import Grouped
from ..linear.matrices import Mat, to_petsc
from ..operators.operators import degree_shares
from ..operators.quadrature import left_null_vector
from ..parallel.exchange import Layout
from ..parallel.phases import phase, release_heap
from ..parallel.pickling import Picklable
from ..parallel.world import count, largest, reduce, say, together
from ..pictures.drawing import Picture, draw
from ..pictures.frames import Series
from ..stencils.volume import stencil_size
from ..surface import Surface
from ..surface.building import Origin
from ..surface.values import local_field, local_values, point_list, read_only
from .boundary import Boundary
from .cells import Cells
from .fits import VolumeInterpolation, gradient_rows
from .ladder import VolumeLadder
from .slices import Mesh, Slice

HIGHEST_DEGREE = 6
OUTSIDE = 0.5  # spacings, by which a point may miss the volume
FAINTEST = 0.05  # of a node's mass, that its weight may fall to
UNSOUND = 0.15  # the share by which the cells may miss the volume that the surface encloses


class Interior(Picklable):
    """Nodes and operators for the volume within a closed `surface`. It takes the place of `ops` in an `Equation`.

    A piece of the surface that lies within another, as a nucleus does, bounds the volume too. The nodes are as fine as
    the surface's beside it. With depth their spacing grows to twice that, or goes to `spacing` if it is given.
    Each gets the highest degree, up to `degree`, that is stable there; `degree=1` is finite volumes.

    The local `points` begin with this rank's nodes of the surface, which `boundary` marks.
    """

    def __init__(self, surface: Surface, degree: int = 4, *, spacing: float | None = None) -> None:
        if not isinstance(surface, Surface):
            raise InputError(f"Interior needs a Surface, not {type(surface).__name__}")
        degree = whole_number("degree", degree, 1, HIGHEST_DEGREE)
        spacing = spacing if spacing is None else positive("spacing", spacing)
        self.surface = surface
        self.comm = surface.comm
        with phase("surface"):
            self.walls = Boundary(surface)  # for the package's own layers, as are `mesh`, `origin` and `domain`
            self.mesh = Cells(self.walls, spacing)
            filled = reduce(self.comm, self.mesh.cotangent[1].sum()) / self.walls.volume
        if abs(filled - 1) > UNSOUND:
            raise InputError(
                f"the nodes fill {filled:.0%} of the volume that the surface encloses: it may cross itself, or be too "
                "coarse or too noisy to tell the inside from the outside. surface.resample() gives it even nodes"
            )
        nodes = self.mesh.nodes
        self.origin = Origin.plain(nodes)
        self.size = nodes.layout.size
        self.points = read_only(nodes.points)
        self.ids = read_only(nodes.ids)
        self.boundary = read_only(self.mesh.boundary)
        self.spacing = surface.spacing
        self.adaptive = True
        self.settings: dict[str, Any] = {"spacing": spacing}
        self._use_degree(degree)

    def _use_degree(self, degree: int) -> None:
        for built in ("_rows_and_weights", "laplacian", "gradient"):
            vars(self).pop(built, None)
        self.degree = degree
        self.settings = self.settings | {"degree": degree}
        self.variants: dict[Any, Any] = {}
        self.ladder = VolumeLadder(self.mesh, self.walls.faces, degree)
        self.mesh.widen(stencil_size(degree, True))

    @property
    def domain(self) -> "Interior":
        return self

    @cached_property
    def _rows_and_weights(self) -> tuple[Grouped, Array]:
        """The ladder's own checks are local. The weights show a fault that is spread over a whole thin part."""
        while True:
            with phase("operators"):
                grouped = Grouped(self.mesh.layout, self.ladder.assemble())
                release_heap()
            with phase("quadrature"):
                weights = left_null_vector(self.mesh, grouped, self._volumes())
            if not self.ladder.lower_nearest(~(weights > FAINTEST * self.ladder.masses)):
                break
            del grouped
        if not self.ladder.settled:
            say(self.comm, "warning: the interior's Laplacian may still have a growing mode; resample, or use degree=2")
        return grouped, read_only(np.fmax(weights, FAINTEST * self.ladder.masses))

    def _volumes(self) -> Array:
        """Values that add up to each piece's volume. One that the nodes alone cut off has no surface to go by."""
        cells = self.mesh.cotangent[1] * self.walls.volume / reduce(self.comm, self.mesh.cotangent[1].sum())
        cones = np.pad(self.walls.cones, (0, len(cells) - self.mesh.skin))
        is_enclosed = abs(self.mesh.piece_sums(cones) / self.mesh.piece_sums(cells) - 1) < UNSOUND
        return np.where(is_enclosed, cones, cells)

    @property
    def grouped_laplacian(self) -> Grouped:
        """The only copy that a run needs."""
        return self._rows_and_weights[0]

    @cached_property
    def laplacian(self) -> Mat:
        """With no flux through the boundary."""
        return self.grouped_laplacian.to_petsc()

    @cached_property
    def gradient(self) -> tuple[Mat, ...]:
        """The derivatives by x, y and z."""
        degrees = self.degrees
        with phase("operators"):
            layers = gradient_rows(self.mesh, degrees)
            return tuple(to_petsc(self.comm, layers.pop(0)) for _ in range(3))

    @property
    def degrees(self) -> Array:
        """The polynomial degree of each local node's row; 1 stands for finite volumes."""
        _ = self.grouped_laplacian
        return self.ladder.degrees

    @property
    def weights(self) -> Array:
        """Quadrature weights of the local nodes. The Laplacian keeps the integral that they give."""
        return self._rows_and_weights[1]

    def integrate(self, values: Any) -> float:
        """The integral of a number, a local array or a function of the points."""
        return float(reduce(self.comm, self.weights @ local_field(self, "the integrand", values)))

    def norm(self, values: Any) -> float:
        """The L² norm over the volume."""
        return max(self.integrate(local_field(self, "the values", values) ** 2), 0.0) ** 0.5

    def interpolate(self, values: Any, points: Any) -> Array:
        """Local values, with any further axes, at this rank's (m, 3) points, which must be in the volume."""
        with together(self.comm):
            points = point_list("points", points)
            values = local_values(self, values)
        depth = outside_by(self, points)
        if outside := count(self.comm, depth):
            worst = largest(self.comm, depth)
            raise InputError(f"{outside} of the points are outside the volume, by up to {worst:.3g}")
        return VolumeInterpolation(self.mesh, self.degrees, points)(values.astype(float))

    def random(self, seed: int = 0, low: float = -1.0, high: float = 1.0) -> Array:
        """Uniform random values at the local nodes, the same for each node on any number of ranks."""
        return low + (high - low) * uniform(self.ids, whole_number("seed", seed, 0))

    def gather(self, values: Any) -> Array | None:
        """Per-node values on rank 0, and None on other ranks. The surface's nodes come first, in input order."""
        with together(self.comm):
            values = local_values(self, values)
        whole = Layout(self.comm, self.size if self.comm.rank == 0 else 0).place(self.ids, values)
        return whole if self.comm.rank == 0 else None

    def plot(
        self,
        values: Any,
        path: str | os.PathLike[str] | None = None,
        *,
        label: str = "",
        title: str = "",
        view: tuple[float, float] | None = None,
        colours: str = "viridis",
        through: Any = None,
    ) -> Picture | None:
        """As `Surface.plot`, on a slice that faces the `view`, and goes `through` a point, by default the middle."""
        values = local_field(self, "the plotted values", values)
        frame = Slice(volume_mesh(self), view, through).frame(title, values)
        return draw(self.comm, [Series.single(label, frame)], path, view, colours)

    def summary(self) -> dict[str, Any]:
        """The numbers of nodes, the volume, and the share of nodes at each degree."""
        sizes = {"nodes": self.size, "boundary_nodes": self.surface.size, "volume": self.integrate(1)}
        shares = degree_shares(self.comm, self.degrees)
        return self.settings | sizes | {"degree_shares": shares, "repairs": self.ladder.repairs}

    def __repr__(self) -> str:
        return f"<Interior of {self.size} nodes on {self.comm.size} rank{'s' * (self.comm.size > 1)}>"


def volume_mesh(interior: Interior) -> Mesh:
    return Mesh(interior.mesh.layout, interior.mesh.nodes.points, interior.mesh.tetrahedra)


def outside_by(interior: Interior, points: Array) -> Array:
    """How far each point is outside the volume, or zero if it is in it or nearly so."""
    places = interior.walls.locate(points)
    return np.where(places.depth < -OUTSIDE * places.spacing, -places.depth, 0.0)


def reference_interior(interior: Interior) -> Interior:
    """On the same nodes, two degrees higher if there is such a degree; see `operators.reference`."""
    if "reference" not in interior.variants:
        other = interior.variants["reference"] = copy.copy(interior)
        is_highest = interior.degree == HIGHEST_DEGREE
        other._use_degree(HIGHEST_DEGREE - 1 if is_highest else int(np.clip(interior.degree + 2, 4, HIGHEST_DEGREE)))
    found: Interior = interior.variants["reference"]
    return found
