"""The `Operators` class."""

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._errors import InputError
from .._types import Array
from ..linear.grouped import Grouped
from ..linear.matrices import Mat, Product, divergence, shiftable, to_petsc
from ..linear.solver import Block, ShiftedSolver
from ..parallel.indices import check_index_range
from ..parallel.phases import phase, release_heap_of_large
from ..parallel.pickling import Picklable
from ..parallel.sparse import Rows
from ..parallel.world import Comm, count, reduce, release_dropped, say, together
from ..stencils.method import HIGHEST_DEGREE, choose, tuned
from ..surface.advice import checked_faults
from ..surface.interpolation import Interpolation, near_surface
from ..surface.surface import Surface
from ..surface.values import local_field, local_scalars_or_vectors, local_values, point_list, read_only
from . import storage
from .conductivity import principal_values
from .export import export, refuse_foreign_files
from .quadrature import cell_quadrature, conserved_weights
from .rungs import cotangent_laplacian
from .surface_ladder import SurfaceLadder

RESIZING = 1.25  # of the stencils that cannot go up in degree for an estimate of the error


class Operators(Picklable):
    """Differential operators and quadrature on a surface. Each is built, collectively, when first read.

    By default each node gets the highest degree, up to `degree`, that is stable there. `adaptive=False` is the
    published method. `tolerance` (τ), `overlap` (δ), `stencil_size` (n) and `power` (m) override the rules.
    `degree=1` is linear elements. With `symmetric`, diag(`weights`) · `laplacian` is exactly symmetric, which it is
    only with those: the Laplacian is then of second order, whatever the `degree`.

    Noise, the steps of voxels and long triangles are refused if they would cost over 5%. With `rough`, the points are
    taken for the true shape.
    """

    def __init__(
        self,
        surface: Surface,
        degree: int = 4,
        *,
        adaptive: bool = True,
        tolerance: float | None = None,
        overlap: float | None = None,
        stencil_size: int | None = None,
        power: int | None = None,
        axis_rule: bool = False,
        symmetric: bool = False,
        rough: bool = False,
    ) -> None:
        if not isinstance(surface, Surface):
            raise InputError(f"Operators needs a Surface, not {type(surface).__name__}")
        with together(surface.comm):
            method = choose(degree, bool(adaptive), stencil_size, power, tolerance, overlap, axis_rule)
        if surface.size < method.size:
            raise InputError(
                f"too few nodes: degree {degree} takes stencils of {method.size}, and the surface has {surface.size}; "
                "use more nodes or a lower degree"
            )
        if surface.mesh.nodes.only_curves:
            raise InputError(
                "the mesh is too coarse to hold a field: its nodes lie along a few curves, joined by long triangles. "
                "surface.resample() (--resample) gives it even nodes"
            )
        if symmetric and not adaptive:
            raise InputError("symmetric=True does not go with adaptive=False, which is the published method")
        check_index_range(surface.comm, surface.size, len(surface.ids) * method.size)
        with phase("surface"):
            for fault in checked_faults(surface, bool(rough)):
                say(surface.comm, f"warning: {fault}")
        self.surface = surface
        self.degree = method.degree
        self.adaptive = bool(adaptive)
        self.symmetric = bool(symmetric)
        # For the package's own layers.
        self.ladder = SurfaceLadder(surface.mesh, method, self.adaptive)
        self.domain = surface
        self.grouped_laplacian: Grouped | None = None  # which stands in for the matrix until that is read
        self.has_linear_elements = self.symmetric or self.degree == 1
        self.settings: dict[str, Any] = {
            "degree": method.degree,
            "adaptive": self.adaptive,
            "tolerance": method.tolerance,
            "overlap": method.overlap,
            "stencil_size": method.size,
            "power": method.power,
            "axis_rule": method.axis_rule,
            "symmetric": self.symmetric,
        }
        if self.degree == 1:
            self.settings |= dict.fromkeys(("tolerance", "overlap", "stencil_size", "power"))
        self.variants: dict[Any, Any] = {}
        self._held: dict[str, Any] = {}  # what was built on the way to something else, or loaded

    @cached_property
    def laplacian(self) -> Mat:
        """The Laplace–Beltrami operator, with no flux through any boundary."""
        if self.grouped_laplacian is not None:
            rows = self.grouped_laplacian.unpacked()
            self.grouped_laplacian = None
            return to_petsc(self.surface.comm, rows, may_take=True)
        rows = assembled(self, 1)[0]
        with phase("operators"):
            return to_petsc(self.surface.comm, rows, may_take=True)

    @cached_property
    def gradient(self) -> tuple[Mat, ...]:
        """The x, y and z components of the surface gradient."""
        blocks = assembled(self, 3)
        with phase("operators"):
            return tuple(to_petsc(self.surface.comm, blocks.pop(0), may_take=True) for _ in range(3))

    @cached_property
    def weights(self) -> Array:
        """Quadrature weights of the local nodes. The Laplacian keeps the integral that they give."""
        if "weights" in self._held:
            return read_only(self._held["weights"])
        if self.has_linear_elements:
            return read_only(self.surface.mesh.cotangent[1].copy())
        laplacian = stored_laplacian(self) if self.ladder.conservative else None
        with phase("quadrature"):
            areas = cell_quadrature(self.surface.mesh, self.degrees, self.ladder.conservative)
            return read_only(areas if laplacian is None else conserved_weights(self.surface.mesh, laplacian, areas))

    @cached_property
    def curvatures(self) -> Array:
        """The two principal curvatures at each local node, ascending. Both are 1/R on a sphere."""
        normals = self.surface.normals * self.surface.mesh.outward_signs[:, None]
        shape = np.array([[part(axis) for axis in normals.T] for part in map(Product, self.gradient)]).T
        return read_only(np.sort(np.transpose(principal_values(normals, shape)), axis=1))

    @property
    def degrees(self) -> Array:
        """The polynomial degree of each local node's row; 1 stands for cotangent weights."""
        if "degrees" in self._held:
            return np.asarray(self._held["degrees"])
        if self.has_linear_elements:
            return np.ones(len(self.surface.ids), np.int8)
        if self.adaptive and not self.ladder.chosen:
            stored_laplacian(self)
        return self.ladder.degrees

    def divergence(self, vectors: Any) -> Array:
        """The surface divergence of a local (n, 3) array."""
        with together(self.surface.comm):
            if np.shape(vectors) != self.surface.points.shape:
                raise InputError(f"vectors must have shape {self.surface.points.shape}, not {np.shape(vectors)}")
        return divergence([Product(matrix) for matrix in self.gradient], np.transpose(vectors))

    def integrate(self, values: Any) -> float:
        """The integral of a number, a local array or a function of the points."""
        return float(reduce(self.surface.comm, self.weights @ local_field(self.surface, "the integrand", values)))

    def interpolate(self, values: Any, points: Any) -> Array:
        """Local values, with any further axes, at this rank's (m, 3) points on or near the surface."""
        with together(self.surface.comm):
            points = point_list("points", points)
            values = local_values(self.surface, values)
        return interpolation(self, points).with_missing(values.astype(float))

    def norm(self, values: Any) -> float:
        """The L² norm over the surface, of a scalar or of a vector's tangential part."""
        squares = local_scalars_or_vectors(self.surface, "the values", values) ** 2
        return max(self.integrate(squares if squares.ndim == 1 else squares.sum(axis=1)), 0.0) ** 0.5

    def summary(self) -> dict[str, Any]:
        """The parameters, the share of nodes at each degree, and the full-degree stencils' averages."""
        comm = self.surface.comm
        stored_laplacian(self)
        stencils, polynomials = self.ladder.counts()
        rows = count(comm, self.ladder.level < max(len(self.ladder.full_rungs), 1))
        return self.settings | {
            "nodes": self.surface.size,
            "degree_shares": degree_shares(comm, self.degrees),
            "nodes_per_stencil": float(rows / max(stencils, 1)),
            "mean_polynomials": float(polynomials / max(stencils, 1)),
            "repairs": self.ladder.repairs,
        }

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the Laplacian, and the gradient and weights if they have been built, for `Operators.load`.

        Any file but earlier operators is replaced only with `overwrite`.
        """
        with together(self.surface.comm):
            if self.surface.comm.rank == 0 and not overwrite:
                storage.refuse_other_file(Path(path))
        matrices = self._matrices("gradient" in vars(self))
        arrays = self._held | ({"weights": self.weights} if "weights" in vars(self) else {})
        storage.save(self.surface, self.ladder, self.settings, matrices, arrays, Path(path))

    def _matrices(self, with_gradient: bool) -> dict[str, Mat]:
        gradient = dict(zip(storage.GRADIENT, self.gradient, strict=True)) if with_gradient else {}
        return {"laplacian": self.laplacian} | gradient

    @classmethod
    def load(cls, path: str | os.PathLike[str], surface: Surface) -> "Operators":
        """Saved operators for the same surface, on any number of ranks."""
        ops = cls(surface, **storage.settings(surface, Path(path)), rough=True)
        matrices, ops._held = storage.restore(surface, ops.ladder, Path(path))
        ops.laplacian = matrices.pop("laplacian")
        if matrices:
            ops.gradient = tuple(matrices.values())
        return ops

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Gather everything on rank 0 and write it in input order: .mat for MATLAB, .npz for SciPy.

        Any file but an earlier export is replaced only with `overwrite`.
        """
        with together(self.surface.comm):
            if self.surface.comm.rank == 0 and not overwrite:
                refuse_foreign_files(Path(path))
        export(self.surface, self._matrices(True), {"weights": self.weights, "degree": self.degrees}, Path(path))

    def __repr__(self) -> str:
        return f"<Operators of degree {self.degree} on {self.surface.size} nodes>"


def degree_shares(comm: Comm, degrees: Array) -> dict[int, float]:
    """Of the nodes, from the highest degree down."""
    counts = reduce(comm, np.bincount(degrees, minlength=HIGHEST_DEGREE + 1))
    return {int(degree): float(counts[degree] / counts.sum()) for degree in np.flatnonzero(counts)[::-1]}


def shares_text(shares: dict[int, float]) -> str:
    return ", ".join(f"{share:.1%} at degree {degree}" for degree, share in shares.items())


def require_operators(ops: Any, user: str = "this") -> None:
    if not isinstance(ops, Operators):
        raise InputError(f"{user} needs Operators, not {type(ops).__name__}")


def assembled(ops: Operators, layers: int) -> list[Rows]:
    """Return new rows of the Laplacian (one layer) or of the gradient (three)."""
    comm = ops.surface.comm
    first_time = not ops.ladder.chosen
    release_dropped(comm)
    with phase("operators"):
        if layers == 1 and ops.has_linear_elements:
            return [cotangent_laplacian(ops.surface.mesh)]
        blocks = ops.ladder.assemble(layers)
    if first_time and not ops.ladder.settled:
        say(comm, "warning: the Laplacian may still have a growing mode; thin the cloud or use degree=2")
    return blocks


def stored_laplacian(ops: Operators) -> Mat | Grouped:
    """Return the matrix if it has been read, and else its grouped rows, which are smaller and quicker."""
    if ops.grouped_laplacian is None and "laplacian" not in vars(ops):
        rows = assembled(ops, 1)[0]
        with phase("operators"):
            rows.sum_duplicates()
            release_heap_of_large(rows.shape[0])
            ops.grouped_laplacian = Grouped(ops.surface.mesh.layout, rows)
            del rows
            release_heap_of_large(len(ops.surface.ids))
    return ops.grouped_laplacian or ops.laplacian


def shifted_solver(ops: Operators, pinned: Array | None, tolerance: float, solves: float) -> ShiftedSolver:
    """For (shift − Δ) u = f."""
    mesh = ops.surface.mesh
    block = Block.of(stored_laplacian(ops), lambda: shiftable(mesh.layout, cotangent_laplacian(mesh)))
    return ShiftedSolver(block, pinned, tolerance, solves)


def interpolation(ops: Operators, points: Array) -> Interpolation:
    surface = ops.surface
    return near_surface(surface.mesh, points, interpolation_degrees(ops.degrees), surface.length_scale)


def interpolation_degrees(degrees: Array) -> Array:
    """Polynomials of the tangent plane alone need two degrees more to match the stencils."""
    return np.where(degrees > 3, (degrees + 2).clip(0, 8), degrees)


def variant(ops: Operators, conservative: bool = True, **changes: Any) -> Operators:
    """The same operators with other settings, built once."""
    if all(ops.settings[name] == value for name, value in changes.items()):
        return ops
    key = (conservative, *changes.items())
    if key not in ops.variants:
        ops.variants[key] = _resized(
            Operators(ops.surface, **(ops.settings | changes), rough=True), ops.ladder.method.resizing
        )
        ops.variants[key].ladder.conservative &= conservative
    return cast(Operators, ops.variants[key])


def _resized(ops: Operators, resizing: float) -> Operators:
    ops.ladder = SurfaceLadder(ops.surface.mesh, replace(ops.ladder.method, resizing=resizing), ops.adaptive)
    return ops


def reference(ops: Operators) -> Operators:
    """Operators on the same nodes whose difference from these shows these ones' error.

    They are two degrees higher. Where a node does not allow that, its stencil has another size, and so another error.
    """
    if "reference" not in ops.variants:
        degree = 4 if ops.has_linear_elements else min(ops.degree + 2, HIGHEST_DEGREE)
        while degree > max(ops.degree, 2) and choose(degree, ops.adaptive).size > ops.surface.size:
            degree -= 1
        size = min(round(RESIZING * ops.ladder.method.size), ops.surface.size) if degree == ops.degree else None
        ops.variants["reference"] = _resized(
            Operators(ops.surface, degree, adaptive=ops.adaptive, stencil_size=size, rough=True), RESIZING
        )
    return cast(Operators, ops.variants["reference"])


def centred(ops: Operators) -> Operators:
    """Without overlap, unless the user chose one. Off-centre rows need far more hyperviscosity."""
    has_default = ops.adaptive and ops.degree > 1 and ops.settings["overlap"] == tuned(ops.degree).overlap
    return variant(ops, conservative=False, overlap=1.0, symmetric=False) if has_default else ops
