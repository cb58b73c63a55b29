"""Where nodes go between two frames of a movie."""

import numpy as np

from .._types import Array
from ..geometry.frames import dots, lengths
from ..geometry.neighbours import Cloud
from ..linear.matrices import Mat, shiftable
from ..linear.solver import Block, ShiftedSolver
from ..operators.rungs import cotangent_laplacian
from ..parallel.locate import nearest_nodes
from ..parallel.world import count, reduce
from ..surface.connectivity import Connectivity
from ..surface.facets import Facets
from ..surface.interpolation import Interpolation

MOST_DISTORTION = 4.0  # of a triangle's area, against the mean, in a map that counts as regular
PULLS = 5  # towards the next frame, at each width of smoothing


class Paths:
    """Each node's displacement is Σ coefficients[node, p] s^(p+1), where s goes from 0 at `start` to 1 at `end`."""

    def __init__(self, start: float, end: float, coefficients: Array) -> None:
        self.start = start
        self.end = end
        self.coefficients = coefficients
        self.powers = np.arange(1, coefficients.shape[1] + 1)

    @classmethod
    def through(cls, start: float, end: float, displacements: dict[float, Array]) -> "Paths":
        shares = (np.array(list(displacements)) - start) / (end - start)
        inverse = np.linalg.inv(shares[:, None] ** np.arange(1, len(shares) + 1))
        return cls(start, end, np.einsum("pk,knx->npx", inverse, np.array(list(displacements.values()))))

    def displacement(self, t: float) -> Array:
        return np.asarray(((t - self.start) / (self.end - self.start)) ** self.powers @ self.coefficients)

    def velocity(self, t: float) -> Array:
        length = self.end - self.start
        return np.asarray(self.powers * ((t - self.start) / length) ** (self.powers - 1) / length @ self.coefficients)


class Matcher(Facets):
    """Finds places for a mesh's nodes on other surfaces."""

    def __init__(self, mesh: Connectivity) -> None:
        super().__init__(mesh)
        self.mesh = mesh
        self.layout = mesh.layout
        self.comm = mesh.layout.comm
        self.at_rest = self.normals_and_areas(mesh.nodes.points)[1]

    def faults(self, points: Array) -> Array:
        """Nodes whose area has collapsed or burst, on the way from rest or at the end."""
        faulty = np.zeros(len(points), bool)
        before = self.mesh.nodes.normals
        for share in (0.25, 0.5, 0.75, 1.0):
            normals, areas = self.normals_and_areas(share * points + (1 - share) * self.mesh.nodes.points)
            ratios = (
                areas / self.at_rest.clip(1e-300) * np.divide(*reduce(self.comm, [self.at_rest.sum(), areas.sum()]))
            )
            faulty |= (np.maximum(ratios, 1 / ratios.clip(1e-300)) > MOST_DISTORTION) | (dots(normals, before) < 0.5)
            before = normals
        return np.asarray(faulty & (self.at_rest > 0))

    def along_normals(self, target: Connectivity, points: Array, normals: Array) -> tuple[Array, Array]:
        """Places and normals on the target, at the ends of chords along the mean of both normals.

        That follows normal motion to second order, where the closest point would to first.
        """
        table = np.stack([target.nodes.points, target.nodes.normals], axis=1)
        guess = points
        for degree in (0, 4, 4):
            if degree:
                found = Interpolation(target, guess, np.full(target.layout.count, degree))(table)
            else:
                found = target.layout.fetch(table, nearest_nodes(target.layout, target.nodes.cloud, guess)[0])
            feet, there = found.swapaxes(0, 1)
            there = there * (np.where(dots(there, normals) < 0, -1, 1) / lengths(there))[:, None]
            mean = normals + there
            guess = points + mean * (dots(feet - points, there) / dots(mean, there))[:, None]
        return guess, there

    def smoothly(self, target: Connectivity, points: Array) -> Array:
        """Where normals cross before they reach the target: pulls towards it, smoothed ever less, that never fold."""
        mesh = self.mesh
        spacing = self.mesh.nodes.typical_spacing()

        def elements() -> Mat:
            return shiftable(self.layout, cotangent_laplacian(mesh))

        solver = ShiftedSolver(Block.of(elements(), elements), None, 1e-10, 4 * PULLS)
        width = mesh.nodes.length_scale() / 8
        points = mesh.nodes.points if count(self.comm, self.faults(points)) else points
        while width > 0.7 * spacing:
            solver.prepare(width**-2)
            for _ in range(PULLS):
                *pull, weight = (solver(part / width**2) for part in self._pulls(target, points).T)
                step = np.transpose(pull) / weight.clip(0.2)[:, None]
                for _ in range(8):
                    if not count(self.comm, faulty := self.faults(points + step)):
                        points = points + step
                        break
                    near = solver(faulty / width**2)
                    step *= np.exp(-4 * near / max(reduce(self.comm, near @ faulty) / count(self.comm, faulty), 1e-9))[
                        :, None
                    ]
            width /= 2
        solver.destroy()
        return points

    def _pulls(self, target: Connectivity, points: Array) -> Array:
        """Weighted chords between closest nodes that face the same way, seen from both sides; and the weights."""
        layout = self.layout
        theirs = target.nodes
        normals = self.normals(points) * self.mesh.outward_signs[:, None]
        table = np.stack([theirs.points, theirs.normals * target.outward_signs[:, None]], axis=1)
        feet, there = target.layout.fetch(table, nearest_nodes(target.layout, theirs.cloud, points)[0]).swapaxes(0, 1)
        pulls = (
            np.c_[dots(feet - points, there)[:, None] * there, np.ones(len(points))]
            * (dots(there, normals) > 0)[:, None]
        )
        rows = nearest_nodes(layout, Cloud(points, normals, layout.rows, layout.rows, layout.count), theirs.points)[0]
        feet, here = layout.fetch(np.stack([points, normals], axis=1), rows).swapaxes(0, 1)
        back = np.c_[dots(theirs.points - feet, here)[:, None] * here, np.ones(len(feet))]
        back *= (dots(here, table[:, 1]) > 0)[:, None] * layout.size / target.layout.size
        return np.asarray(pulls + np.stack([layout.add(rows, part) for part in back.T], axis=1))
